"""Counting and indexing."""

from numbers import Integral
from typing import TypeVar

from jbhc._util.arrays import Indices
from jbhc._util.errors import InputError

Counts = TypeVar("Counts", int, Indices)


def divide_up(count: Counts, divisor: int) -> Counts:
    """count / divisor, rounded up."""
    return -(-count // divisor)


def checked_run(chosen: slice, count: int, *, name: str, within: str, example: str) -> range:
    """The indices that a user's slice picks out of `count`.

    Args:
        chosen: Its ends may be None or negative, as in Python.
        count: How many there are to choose from.
        name, within, example: For the messages: what is counted, whose they are, and a slice that would do.

    Raises:
        InputError: If `chosen` is not a slice of whole numbers, has a step, picks nothing, or goes beyond an end.
    """
    if not isinstance(chosen, slice):
        raise InputError(f"The {name} are {chosen}; give a slice, as in {example}.")
    if not all(part is None or isinstance(part, Integral) for part in (chosen.start, chosen.stop, chosen.step)):
        raise InputError(f"The {name} are {chosen}; give whole numbers, as in {example}.")
    inside = all(end is None or -count <= end <= count for end in (chosen.start, chosen.stop))
    if chosen.step not in (None, 1) or not inside or not range(count)[chosen]:
        raise InputError(f"The {name} {chosen.start}:{chosen.stop} are not a run within {within} 0:{count}.")
    return range(count)[chosen]
