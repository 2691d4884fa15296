"""Steps between a scan as it was read and a scan that a method can use."""

from jbhc.prepare.air import air_level
from jbhc.prepare.axis import find_axis

__all__ = ["air_level", "find_axis"]
