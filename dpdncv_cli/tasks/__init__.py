"""Running many fits: in turn, on local cores, or on a cluster."""
