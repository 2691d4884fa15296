"""Files in and out."""

from jbhc.io.frames import correct_frames
from jbhc.io.output import save
from jbhc.io.scans import load
from jbhc.io.tables import read_spectrum, read_wedges

__all__ = ["correct_frames", "load", "read_spectrum", "read_wedges", "save"]
