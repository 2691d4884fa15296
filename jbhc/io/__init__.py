"""Files in and out: one module a format."""

from jbhc.io.curve_frames import correct_frames
from jbhc.io.loading import load
from jbhc.io.tables import read_spectrum, read_wedges

__all__ = ["correct_frames", "load", "read_spectrum", "read_wedges"]
