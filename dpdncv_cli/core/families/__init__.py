"""What one row costs: the error laws, and how their spread differs between rows."""
