"""Built-in context modules."""
