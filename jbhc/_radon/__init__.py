"""Linear projection operators and their direct inverse."""
