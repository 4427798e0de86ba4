"""Where to begin, and which terms."""
