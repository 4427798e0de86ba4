"""Choosing λ and α."""
