"""The public names document themselves, and their examples run."""

import doctest
import importlib
import inspect
import pkgutil

import pytest

import jbhc

PACKAGES = [jbhc, *(value for name in jbhc.__all__ if inspect.ismodule(value := getattr(jbhc, name)))]
PUBLIC = {f"{package.__name__}.{name}": getattr(package, name) for package in PACKAGES for name in package.__all__}
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(jbhc.__path__, "jbhc.")
    if found.name != "jbhc.__main__"
]
EXAMPLES = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_gives_what_it_shows(example, tmp_path, monkeypatch, quick_compile):
    monkeypatch.chdir(tmp_path)
    example.globs = {"__name__": __name__}  # so that it must import what a user must
    assert doctest.DocTestRunner().run(example).failed == 0


def test_public_functions_give_their_arguments_and_what_they_return():
    lacking = []
    for name, value in PUBLIC.items():
        if not callable(value) or inspect.isclass(value):
            continue
        text, signature = inspect.getdoc(value) or "", inspect.signature(value)
        if signature.return_annotation is not None and "Returns:" not in text:
            lacking.append(f"{name}: Returns")
        lacking += [
            f"{name}: {argument}" for argument in signature.parameters if argument not in text.partition("Args:")[2]
        ]
    assert lacking == []


def test_public_classes_have_a_docstring_of_their_own():
    assert [name for name, value in PUBLIC.items() if inspect.isclass(value) and not vars(value).get("__doc__")] == []
