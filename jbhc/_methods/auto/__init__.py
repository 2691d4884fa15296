"""`auto`: the default method, which finds its own model."""
