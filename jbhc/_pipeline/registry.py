"""Finding a method by its name: built in, registered, or installed with an entry point. Nothing here imports JAX.

An entry point is loaded only when its method is asked for, so a broken one harms no other method.
"""

from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import EntryPoint, distributions
from typing import Any, TypeVar

from jbhc._pipeline.catalogue import METHODS, Method
from jbhc._pipeline.own_record import defined_by, own_record
from jbhc._util.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

_GROUP = "jbhc.methods"

_registered: dict[str, Method] = {}


def register(function: Function, name: str | None = None) -> Function:
    """Let `jbhc.correct` find a method of one's own by name, in this process. It can be used as a decorator.

    Args:
        function: It takes a `Job`, and then its options as keywords. One named `custom` is given a `Customisation`.
            It returns an image, corrected projections, a curve, a `Solution` or an `Outcome`.
        name: In small letters, digits and hyphens. By default it is the function's, with hyphens for underscores.

    Returns:
        The function itself.

    Raises:
        InputError: If the function cannot be called so, or the name is unfit or another method's. A function that is
            defined again, as in a notebook, takes the place of its earlier self.

    Example:
        >>> from jbhc import methods
        >>> @methods.register
        ... def add_square(job, bend=0.1):
        ...     return job.measured + bend * job.measured**2
        >>> methods.register(add_square, "fbp")
        Traceback (most recent call last):
        jbhc._util.errors.InputError: The name fbp is jbhc's own; give your method another.
    """
    record = own_record(function, name)
    earlier = _registered.get(record.name)
    if earlier and earlier.function is not function and not _is_redefinition(function, earlier.function):
        raise InputError(f"The name {record.name} is taken by {_origin(earlier.function)}; give your method another.")
    _registered[record.name] = record
    return function


def method_for(method: str | Callable[..., Any]) -> Method:
    """The record of a name, or of a function. A function that was registered goes by that name."""
    if isinstance(method, str):
        return METHODS.get(method) or _own_method_named(method)
    registered = [record for record in _registered.values() if record.function is method]
    return registered[0] if registered else own_record(method)


def installed() -> dict[str, list[EntryPoint]]:
    """The entry points under each name, none of them loaded."""
    by_name: dict[str, list[EntryPoint]] = {}
    for distribution in distributions():
        with suppress(TypeError, ValueError):  # its list is malformed, at which `entry_points()` would give up on all
            for entry in distribution.entry_points.select(group=_GROUP):
                entries = by_name.setdefault(entry.name, [])
                if entry.value not in [other.value for other in entries]:  # a folder can be on the path twice
                    entries.append(entry)
    return by_name


def provider(entry: EntryPoint) -> str:
    """The name of the distribution that declares it."""
    return entry.dist.name if entry.dist else entry.module


def _own_method_named(name: str) -> Method:
    entries = installed()
    claims = {f"{entry.value} of the package {provider(entry)}": _loaded(entry) for entry in entries.get(name, [])}
    if name in _registered:
        claims[_origin(_registered[name].function)] = _registered[name].function
    if not claims:
        names = dict.fromkeys([*METHODS, *_registered, *entries])
        raise InputError(f"There is no method {name!r}; choose from {', '.join(names)}.")
    function, *others = claims.values()
    if any(other is not function for other in others):  # a package may both declare and register one function
        raise InputError(f"The name {name} is claimed by {' and by '.join(claims)}; remove or rename one.")
    return own_record(function, name)


def _loaded(entry: EntryPoint) -> Any:
    try:
        return entry.load()
    except (Exception, SystemExit) as error:
        raise InputError(
            f"The method {entry.name} cannot be loaded from {entry.value} ({type(error).__name__}: {error}); "
            f"mend or reinstall the package {provider(entry)}."
        ) from error


def _origin(function: Callable[..., Any]) -> str:
    definition = defined_by(function)
    return f"{definition.__module__}.{definition.__qualname__}"


def _is_redefinition(new: Callable[..., Any], old: Callable[..., Any]) -> bool:
    """Lambdas, partials and callable objects share their origin with others that are not the same method."""
    is_named_function = defined_by(new) is new and new.__name__ != "<lambda>"
    return is_named_function and _origin(new) == _origin(old)
