"""The one exception that means "your input was refused"."""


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
