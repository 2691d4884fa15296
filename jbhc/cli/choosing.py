"""The methods that a command names: by name, as `module:function`, or as `file.py:function`.

Nothing here imports JAX, though a user's module may.
"""

import sys
from functools import partial
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import NoReturn

from jbhc._pipeline.catalogue import METHODS, Method
from jbhc._pipeline.own_record import RESERVED_NAMES
from jbhc._pipeline.registry import installed, method_for, provider
from jbhc._util.errors import InputError


def chosen_methods(texts: list[str]) -> list[Method]:
    """Each once, in order. Two functions of one name are refused, since the name is also that of their files."""
    methods: dict[str, Method] = {}
    for text in dict.fromkeys(texts):
        method = _method_at(text) if ":" in text else _method_named(text, is_one_of_several=len(texts) > 1)
        earlier = methods.setdefault(method.name, method)
        if earlier.own_function is not method.own_function:
            raise InputError(f"Two of the methods are named {method.name}; rename one of them.")
    return list(methods.values())


def listing() -> str:
    """For `--help`. No installed method is loaded."""
    lines = {method.name: method.summary for method in METHODS.values()}
    for name, entries in installed().items():
        if name not in RESERVED_NAMES:
            lines[name] = f"from the package {' and '.join(map(provider, entries))}"
    lines["FILE.py:NAME"] = "a function of your own, or MODULE:NAME; name it with --help to see its options"
    return "methods:\n" + "\n".join(f"  {name:15} {summary}" for name, summary in lines.items())


def clash_warnings(methods: list[Method]) -> list[str]:
    """A package cannot replace a built-in method, and whoever asks for that name is told so."""
    entries = installed()
    return [
        f"The package {provider(entry)} also names a method {method.name}. That one is refused; jbhc's own is used."
        for method in methods
        if not method.is_own
        for entry in entries.get(method.name, [])
    ]


def _method_named(name: str, is_one_of_several: bool) -> Method:
    """Among several, an installed method that cannot be used refuses only when its turn comes, so the rest run."""
    try:
        return method_for(name)
    except InputError as error:
        if not is_one_of_several or name not in installed():
            raise
        return Method(name, "", own_function=partial(_refuse, error))


def _refuse(error: InputError, job: object) -> NoReturn:
    raise error


def _method_at(text: str) -> Method:
    place, _, name = text.rpartition(":")
    is_file = place.endswith(".py")
    if is_file and not Path(place).is_file():
        raise InputError(f"{place}: There is no such file; check the path.")
    try:
        module = _module_in_file(Path(place).resolve()) if is_file else import_module(place)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{place}: It cannot be imported ({type(error).__name__}: {error}). "
            "Give FILE.py:FUNCTION, or MODULE:FUNCTION for a module that Python can import."
        ) from error
    function = getattr(module, name, None)
    if not callable(function):
        raise InputError(f"{place}: It has no function {name!r}; check the name.")
    return method_for(function)


def _module_in_file(path: Path) -> ModuleType:
    """Run the file once, and let it import its neighbours as a script can."""
    name = str(path.with_suffix(""))  # no installed module has such a name
    if name in sys.modules:
        return sys.modules[name]
    spec = spec_from_file_location(name, path)
    assert spec and spec.loader
    module = module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    sys.modules[name] = module  # dataclasses look for their module there
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module
