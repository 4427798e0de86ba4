"""All that depends on the law of the response."""
