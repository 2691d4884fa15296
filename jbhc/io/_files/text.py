"""Text files in whatever encoding they were saved."""

import codecs
import re
import unicodedata
from pathlib import Path

from jbhc._util.errors import InputError

_LARGEST_BYTES = 16 * 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def decoded(path: Path) -> tuple[str, str]:
    """The text and its encoding, which give back the same bytes: UTF-8, UTF-16, UTF-32, and else Latin-1."""
    if path.stat().st_size > _LARGEST_BYTES:
        raise InputError(f"It is larger than {_LARGEST_BYTES >> 20} MiB, too large for a text file; check the path.")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding), encoding
    except UnicodeDecodeError:
        return raw.decode("latin-1"), "latin-1"


def read_text(path: Path) -> str:
    """With no byte-order mark, plain minus signs and spaces, and line feeds."""
    text, encoding = decoded(path)
    if encoding == "latin-1":
        text = text.encode(encoding).removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r\n?", "\n", text)


def simplified(name: str) -> str:
    """So that "Energy (keV)" and "energy_kev" are the same name."""
    return re.sub(r"[^a-z0-9]", "", re.sub("[µμ]", "u", name.lower()))
