"""From a fit to a model."""
