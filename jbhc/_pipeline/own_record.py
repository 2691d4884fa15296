"""The record of a user's own method, read from its function's signature. Nothing here imports JAX."""

import ast
import inspect
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from jbhc._pipeline import options
from jbhc._pipeline.catalogue import APPLY, CALIBRATED, METHODS, TWO_ENERGIES, Method
from jbhc._pipeline.options import CUSTOMISATION, Option
from jbhc._util.errors import InputError

# A name stands in the list of `--methods`, and names a file even where capitals make no difference.
_NAME = r"[a-z0-9][a-z0-9_.-]*"
RESERVED_NAMES = (*METHODS, APPLY.name, CALIBRATED.name, TWO_ENERGIES.name, "none")

# `correct` keeps these keywords for itself, so they would never reach a method.
_SHARED_KEYWORDS = ("scan", "method", "size", "pixel_size", "slices", "window", "preparation", "progress", "checkpoint")
# The command reads these from tables, for any method that takes them.
_TABLE_OPTIONS = {option.name: option for option in (options.SPECTRUM, options.WEDGE)}
_FLAG_TYPES = {kind.__name__: kind for kind in (bool, int, float, str, Path)}


def own_record(function: Callable[..., Any], name: str | None = None) -> Method:
    """A method of this name, or else of the function's with hyphens for underscores.

    Nothing is known of what it needs, so it is given the whole volume and its result is checked by `auto`'s evidence.

    Raises:
        InputError: If the name is taken or unfit, or the function cannot be called as a method is.
    """
    if isinstance(function, type) or not callable(function):
        raise InputError(f"{function!r} is not a method; give a method's name, or a function of a Job.")
    definition = defined_by(function)
    name = definition.__name__.strip("<>_").replace("_", "-").lower() if name is None else name
    _check_name(name)

    parameters = _parameters_after_job(function, name)
    model_based = parameters.pop("custom", None) is not None
    taken = [*_SHARED_KEYWORDS, *(option.name for option in CUSTOMISATION if model_based)]
    clashes = [keyword for keyword in parameters if keyword in taken]
    if clashes:
        raise InputError(
            f"The method {name} has the argument {clashes[0]}, which jbhc.correct takes for itself; rename it."
        )

    summary = (inspect.getdoc(definition) or "").partition("\n")[0]
    return Method(
        name,
        summary,
        own_options=tuple(map(_option, parameters.values())),
        model_based=model_based,
        projects_its_image=True,
        needs_second_opinion=True,
        own_function=function,
    )


def defined_by(function: Callable[..., Any]) -> Any:
    """The function or class whose source says what a callable does."""
    if isinstance(function, partial):
        return defined_by(function.func)
    return function if hasattr(function, "__qualname__") else type(function)


def _check_name(name: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(_NAME, name):
        raise InputError(f"{name!r} cannot name a method; use small letters, digits and hyphens.")
    if name in RESERVED_NAMES:
        raise InputError(f"The name {name} is jbhc's own; give your method another.")


def _parameters_after_job(function: Callable[..., Any], name: str) -> dict[str, inspect.Parameter]:
    """Those that have a name; `*args` and `**kwargs` make no option."""
    parameters = list(inspect.signature(function).parameters.values())
    takes_job = parameters and parameters[0].kind < inspect.Parameter.KEYWORD_ONLY
    if not takes_job or any(entry.kind == entry.POSITIONAL_ONLY for entry in parameters[1:]):
        raise InputError(f"The method {name} must take a job and then keywords, as in def method(job, weight=1.0).")
    return {
        entry.name: entry for entry in parameters[1:] if entry.kind not in (entry.VAR_POSITIONAL, entry.VAR_KEYWORD)
    }


def _option(parameter: inspect.Parameter) -> Option:
    if parameter.name in _TABLE_OPTIONS:
        return _TABLE_OPTIONS[parameter.name]
    text = "(required)" if parameter.default is parameter.empty else f"(default: {parameter.default})"
    kind = _flag_type(parameter)
    if kind is bool:
        return Option(parameter.name, text)
    return Option(parameter.name, text, "VALUE", kind or _literal)


def _flag_type(parameter: inspect.Parameter) -> type | None:
    """From the annotation, which may be text and may allow None; or else from the default."""
    annotation = getattr(parameter.annotation, "__name__", str(parameter.annotation))
    annotated = _FLAG_TYPES.get(annotation.removesuffix(" | None").rpartition(".")[2])
    if annotated:
        return annotated
    # A default of 1 does not say that 0.5 is wrong, so int is not among these.
    return next((kind for kind in (bool, float, str, Path) if isinstance(parameter.default, kind)), None)


def _literal(text: str) -> Any:
    """A number, tuple or other literal of Python's, or else the text itself."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
