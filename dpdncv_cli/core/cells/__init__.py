"""Cells of X that cannot be right, and what the rest of their row suggests."""
