"""The fit that predicts: every term is shrunk as far as the evidence asks, and none is tested."""
