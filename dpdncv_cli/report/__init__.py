"""Results as files, terminal summaries and plots."""
