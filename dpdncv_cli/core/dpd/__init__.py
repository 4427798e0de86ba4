"""Our estimator, for a response with errors about a line."""
