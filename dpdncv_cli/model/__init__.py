"""The model: how it is made from a fit, its file, and prediction."""
