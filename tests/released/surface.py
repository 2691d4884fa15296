"""Lists what jbhc offers to programs. Run it at a release, to store the list that later ones must still honour:

python tests/released/surface.py > tests/released/COMMIT.json
"""

import dataclasses
import inspect
import json
import re
from pathlib import Path

import jbhc

ROOT = Path(jbhc.__file__).parent.parent


def parameters(function):
    """In order, as "name", "name=default", or with "*" before one that only a keyword can give."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    listed = []
    for parameter in found:
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        text = "*" * (parameter.kind == parameter.KEYWORD_ONLY) + parameter.name
        if parameter.default is not parameter.empty:
            is_plain = isinstance(parameter.default, bool | int | float | str | None)
            text += f"={parameter.default!r}" if is_plain else "=..."
        listed.append(text)
    return listed


def members(kind):
    """Those that jbhc defines, with no underscore."""
    own_bases = [base for base in kind.__mro__ if base.__module__.startswith("jbhc")]
    found = {name: [] for base in own_bases for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        found |= {field.name: [] for field in dataclasses.fields(kind)}
    found |= {name: parameters(getattr(kind, name)) for name in found if inspect.isroutine(getattr(kind, name, None))}
    return {name: listed for name, listed in sorted(found.items()) if not name.startswith("_")}


def names(module=jbhc):
    """Each public name, and each member of a public class, with its parameters."""
    found = {}
    for name in module.__all__:
        value, dotted = getattr(module, name), f"{module.__name__}.{name}"
        found[dotted] = parameters(value) if callable(value) else []
        if inspect.ismodule(value):
            found |= names(value)
        elif inspect.isclass(value):
            found |= {f"{dotted}.{member}": listed for member, listed in members(value).items()}
    return found


def flags(parser):
    """By command."""
    (commands,) = (action.choices for action in parser._actions if action.dest == "command")
    return {name: sorted(command._option_string_actions) for name, command in commands.items()}


def examples():
    """The Python of each page of the manual."""
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    found = {
        page.name: re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL) for page in pages
    }
    return {name: blocks for name, blocks in found.items() if blocks}


def surface():
    from jbhc._pipeline.catalogue import METHODS
    from jbhc.cli.arguments import _parser

    options = {name: sorted(option.name for option in method.options) for name, method in METHODS.items()}
    return {"names": names(), "flags": flags(_parser()), "options": options, "examples": examples()}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
