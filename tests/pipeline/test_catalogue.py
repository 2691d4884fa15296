"""A method's record agrees with its function and with the manual."""

import inspect
import re
from pathlib import Path

import pytest

from jbhc._methods._shared.customisation import Customisation
from jbhc._pipeline.catalogue import METHODS
from jbhc._pipeline.options import CUSTOMISATION
from jbhc.cli.arguments import parsed


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_record_lists_the_options_of_its_function(method):
    parameters = inspect.signature(method.function).parameters
    assert set(parameters) - {"job", "custom"} == {option.name for option in method.own_options}
    assert ("custom" in parameters) == method.model_based


def test_the_shared_options_are_the_fields_of_a_customisation():
    assert [option.name for option in CUSTOMISATION] == list(vars(Customisation()))


def test_the_manual_lists_each_methods_options():
    page = (Path(__file__).parents[2] / "docs/methods.md").read_text(encoding="utf-8")
    table = page.partition("| Method | Options |")[2].partition("\n\n")[0]
    listed = {}
    for methods, options in re.findall(r"^\| (`.*?) \| (.*) \|$", table, re.MULTILINE):
        listed |= {key: set(re.findall(r"`(\w+)`", options)) for key in re.findall(r"`([\w-]+)`", methods)}
    expected = {name: {option.name for option in method.own_options} for name, method in METHODS.items()}
    assert listed == {name: options for name, options in expected.items() if options}


@pytest.mark.parametrize(
    ("released", "alias"),
    [
        ("--axis-column 3", "--centre-of-rotation 3"),
        ("--axis-column 3", "--center-of-rotation 3"),
        ("--roll 1", "--detector-tilt 1"),
        ("--no-find-axis", "--no-find-centre-of-rotation"),
        ("--no-find-sense", "--no-find-rotation-direction"),
    ],
)
def test_the_fields_name_for_a_flag_means_the_same(released, alias):
    assert (
        parsed(["info", "scan", *alias.split()])
        == parsed(["info", "scan", *released.split()])
        != parsed(["info", "scan"])
    )
