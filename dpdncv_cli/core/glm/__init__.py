"""Our estimator, for a binary or count response."""
