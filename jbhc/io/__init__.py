"""Files in and out."""

from jbhc.io.output import save
from jbhc.io.scans import load
from jbhc.io.tables import read_spectrum

__all__ = ["load", "read_spectrum", "save"]
