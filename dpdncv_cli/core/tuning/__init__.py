"""Choosing a point of a path."""
