"""Robust fits for the descent to begin from."""
