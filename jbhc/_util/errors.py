"""The one exception that means "your input was refused"."""


class InputError(ValueError):
    """Input that jbhc cannot use. The message names the cause and the remedy."""
