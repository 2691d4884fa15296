"""Scanners' settings files, which are nearly INI files."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jbhc._util.errors import InputError
from jbhc.io._files.text import decoded, read_text, simplified

_OFF = ("", "0", "off", "no", "false", "none")


class Section:
    """Keys are matched whatever their case, spaces and punctuation."""

    def __init__(self, name: str, values: Mapping[str, list[str]]) -> None:
        self.name, self.values = name, values

    def __contains__(self, key: str) -> bool:
        return any(self.values.get(simplified(key), ()))

    def text(self, key: str, default: str | None = None) -> str:
        found = self.values.get(simplified(key))
        if not found:
            if default is None:
                raise InputError(f"It has no `{key}` under [{self.name}]; give the scanner's file, whole and unedited.")
            return default
        if len(set(found)) > 1:
            raise InputError(f"`{key}` is given twice under [{self.name}], as {' and '.join(found[:2])}; keep one.")
        return found[0]

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and key not in self:
            return default
        text = self.text(key)
        if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text) or not np.isfinite(
            value := float(text.replace(",", "."))
        ):
            raise InputError(f"`{key}` is {text[:40]!r}, which is not a number; correct that line.")
        return value

    def positive(self, key: str) -> float:
        if not (value := self.number(key)) > 0:
            raise InputError(f"`{key}` is {value:g}, but it must be positive; correct that line.")
        return value

    def count(self, key: str) -> int:
        if (value := self.positive(key)) % 1 or not self.text(key).lstrip("+").isdigit():
            raise InputError(f"`{key}` is {self.text(key)}, but it must be a whole number; correct that line.")
        return int(value)

    def is_on(self, key: str) -> bool:
        return self.text(key, "").lower() not in _OFF and not re.fullmatch(r"0*[.,]0*", self.text(key))


class Settings:
    def __init__(self, path: Path) -> None:
        self.sections: dict[str, dict[str, list[str]]] = {}
        values: dict[str, list[str]] = {}
        for line in map(str.strip, read_text(path).split("\n")):
            if heading := re.fullmatch(r"\[([^\]=]*)\]\s*([;#].*)?", line):
                values = self.sections.setdefault(simplified(heading[1]), {})
            elif "=" in line and not line.startswith((";", "#")):
                key, value = line.split("=", 1)
                values.setdefault(simplified(key), []).append(value.strip().strip('"'))

    def __getitem__(self, name: str) -> Section:
        """Empty if the file has no such section."""
        return Section(name, self.sections.get(simplified(name), {}))

    def require(self, name: str, scanner: str) -> Section:
        if not self[name].values:
            raise InputError(f"It has no [{name}] section of key=value lines, so it is not a {scanner} settings file.")
        return self[name]


def edited(path: Path, changes: Mapping[str, str]) -> bytes:
    """The file with other values for some keys, wherever they stand, and all else as it was."""
    text, encoding = decoded(path)
    wanted = {simplified(key): value for key, value in changes.items()}

    def replaced(line: re.Match[str]) -> str:
        return f"{line[1]}={wanted.get(simplified(line[1]), line[2])}"

    return re.sub(r"([^\r\n=]*)=([^\r\n]*)", replaced, text).encode(encoding)
