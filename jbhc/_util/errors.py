"""The exceptions that mean "your input was refused" and "your method failed"."""


class InputError(ValueError):
    """Input that jbhc cannot use. The message names the cause and the remedy.

    It is a `ValueError`, so code that catches those catches it too.

    Example:
        >>> import jbhc
        >>> try:
        ...     jbhc.Grid(size=64, pixel_size=0)
        ... except jbhc.InputError as error:
        ...     print("pixel size" in str(error))
        True
    """


class MethodError(RuntimeError):
    """A user's own method raised an exception, or returned something that is no result."""
