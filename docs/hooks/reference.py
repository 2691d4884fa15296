"""The Markdown of the reference pages, made from the package itself. Nothing here needs MkDocs."""

import inspect
import os
import re
import subprocess
import sys
from functools import cache
from types import ModuleType

import jbhc
from jbhc._pipeline.catalogue import METHODS, Method

PACKAGES = [jbhc, *(value for name in jbhc.__all__ if inspect.ismodule(value := getattr(jbhc, name)))]
COMMANDS = ("correct", "info", "compare", "apply", "calibrate", "bench", "demo")

_METHODS_INTRODUCTION = """# The built-in methods

A method is run by its name, and its options are keywords of [`jbhc.correct`][jbhc.correct], as in
`jbhc.correct(scan, "mac-tv", strength=2)`. What it returns becomes part of the [`Result`][jbhc.Result].
[Methods](../methods.md) says which to choose. Numbers in brackets are the equations of the method's paper.
"""


@cache
def public_names() -> dict[str, object]:
    """Every class, function and constant in an `__all__`, by its public path."""
    return {path: value for package in PACKAGES for path, value in _names_in(package).items()}


def linked(markdown: str) -> str:
    """With each `Class`, `package.name` and `jbhc.name` linked to its entry, except in code, headings and links."""

    def link(match: re.Match[str]) -> str:
        path = _paths_by_spelling().get(match["name"])
        return f"[{match[0]}][{path}]" if path else match[0]

    skipped = r"```[\s\S]*?```|^#.*|^ *(?:>>>|\.\.\.) .*|\[[^\]`]*`[^\]]*\][(\[]"
    return re.sub(rf"{skipped}|`(?P<name>[\w.]+)(?:\([^`]*\))?`|`[^`]*`", link, markdown, flags=re.MULTILINE)


@cache
def _paths_by_spelling() -> dict[str, str]:
    paths: dict[str, str] = {}
    for path in public_names():
        name = path.rpartition(".")[2]
        for spelling in (path, path.removeprefix("jbhc."), name):
            if "." in spelling or name[0].isupper():  # a bare `history` or `material` is seldom the function
                paths.setdefault(spelling, path)
    return paths


def api_pages() -> dict[str, str]:
    """Each generated page's Markdown, by its path in the site."""
    pages = {_page_of(package): _package_page(package) for package in PACKAGES}
    pages["api/built-in-methods.md"] = "\n".join([_METHODS_INTRODUCTION, *map(_method_entry, METHODS.values())])
    return pages


def package_table() -> str:
    rows = [f"| [`{package.__name__}`]({_page_of(package)}) | {_summary(package)} |" for package in PACKAGES]
    rows.insert(1, "| [The built-in methods](api/built-in-methods.md) | Each method's objective and options. |")
    return "\n".join(["| Page | What it covers |", "| --- | --- |", *rows])


def command_help() -> str:
    sections = [f"```text\n{_help()}```\n"]
    sections += [f"## jbhc {command}\n\n```text\n{_help(command)}```\n" for command in COMMANDS]
    return "\n".join(sections)


def _help(*command: str) -> str:
    arguments = [sys.executable, "-m", "jbhc", *command, "--help"]
    plain = os.environ | {"COLUMNS": "100", "NO_COLOR": "1"}
    return subprocess.run(arguments, env=plain, check=True, capture_output=True, text=True).stdout


def _names_in(package: ModuleType) -> dict[str, object]:
    values = {f"{package.__name__}.{name}": getattr(package, name) for name in sorted(package.__all__, key=str.lower)}
    return {path: value for path, value in values.items() if not inspect.ismodule(value)}


def _page_of(package: ModuleType) -> str:
    return f"api/{package.__name__.rpartition('.')[2]}.md"


def _summary(value: object) -> str:
    """The first paragraph of a docstring, on one line. The rest of a package's is a map of its files."""
    return " ".join((inspect.getdoc(value) or "").partition("\n\n")[0].split())


def _package_page(package: ModuleType) -> str:
    names = _names_in(package)
    lines = [f"# {package.__name__}", "", _summary(package), "", "| Name | Summary |", "| --- | --- |"]
    for path, value in names.items():
        summary = _summary(value).replace("|", "&#124;") if callable(value) else f"`{value!r}`"
        lines.append(f"| [`{path.rpartition('.')[2]}`](#{path}) | {summary} |")
    return "\n".join([*lines, "", *(_entry(path, value) for path, value in names.items())])


def _entry(path: str, value: object) -> str:
    name = path.rpartition(".")[2]
    if not callable(value):
        return f"::: {path}\n    options: {{show_if_no_docstring: true, toc_label: '{name}'}}\n"
    # A name that `jbhc` takes from a public package is described once, on the page of `jbhc`.
    if path != f"jbhc.{name}" and name in jbhc.__all__ and getattr(jbhc, name) is value:
        heading = f'## `{path}` {{ id="{path}" data-toc-label="{name}" }}'
        return f"{heading}\n\nThis is [`jbhc.{name}`][jbhc.{name}].\n"
    return f"::: {path}\n    options: {{toc_label: '{name}'}}\n"


def _method_entry(method: Method) -> str:
    function = method.function
    module = function.__module__
    bare = "show_root_heading: false, show_root_toc_entry: false"
    lines = [f"## {method.name}\n"]
    if module.endswith(function.__name__):  # a method in one file, whose docstring gives the equations
        lines.append(f"::: {module}\n    options: {{{bare}, members: false}}\n")
    else:
        lines.append(f"[How `{method.name}` works](../methods.md#how-{method.name}-works) describes this method.\n")

    options = [
        option for option in inspect.signature(function).parameters.values() if option.kind == option.KEYWORD_ONLY
    ]
    keywords = [
        f"{option.name}={'...' if option.default is option.empty else repr(option.default)}" for option in options
    ]
    call = ", ".join(["scan", repr(method.name), *keywords]).replace("'", '"')
    lines.append(f"```python\njbhc.correct({call})\n```\n")
    lines.append(
        f"::: {module}.{function.__name__}\n    options: {{{bare}, show_signature: false, separate_signature: false}}\n"
    )
    if method.model_based:
        lines.append("It also takes the options in [`Customisation`][jbhc.methods.Customisation].\n")
    return "\n".join(lines)
