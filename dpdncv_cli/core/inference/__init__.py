"""What a fit says beyond its estimates."""
