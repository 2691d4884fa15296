"""Where the parts of a scan in several parts are, as their settings tell it."""

from pathlib import Path
from typing import NamedTuple

from jbhc._util.errors import InputError
from jbhc.io._files.ini import Section

# It is chosen far above any real scan's, so that a damaged count is refused before a list of that length is made.
_MOST_PARTS = 200


class LonePartWarning(str):
    """That a part is read by itself. Its type lets it be withdrawn when all are read."""


class PartEntry(NamedTuple):
    """One part.

    Attributes:
        name: As the user is told it.
        settings: Its settings file; None if the part is missing.
        height: As in `Parts`; None if the settings do not say. Which way is up is inferred.
        number: Which part of that file it is, from 1, if the file describes several.
    """

    name: str
    settings: Path | None
    height: float | None
    number: int | None = None


class Layout(NamedTuple):
    """All the parts that a scan should have, in the order in which they were scanned."""

    name: str
    entries: list[PartEntry]
    warnings: tuple[str, ...] = ()

    @property
    def present(self) -> list[PartEntry]:
        return [entry for entry in self.entries if entry.settings]

    @property
    def heights(self) -> list[float] | None:
        """None unless each part has one of its own."""
        heights = [entry.height for entry in self.entries if entry.height is not None]
        return heights if len(set(heights)) == len(self.entries) else None

    def missing(self) -> str:
        """A clause that names the parts that are not there; empty if all are."""
        names = [f"{number} ({entry.name})" for number, entry in enumerate(self.entries, 1) if not entry.settings]
        if not names:
            return ""
        subject = f"part {names[0]} is" if len(names) == 1 else f"parts {', '.join(names)} are"
        return f"Of its {len(self.entries)} parts, {subject} missing"


def part_count(section: Section, key: str) -> int:
    """The number of parts that a key states; 1 if it is absent or 0."""
    count = section.number(key, 1)
    if count % 1 or not 0 <= count <= _MOST_PARTS:
        raise InputError(f"`{key}` is {count:g}, but it must be a whole number up to {_MOST_PARTS}; correct that line.")
    return max(1, int(count))
