"""What a correction gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Int

from jbhc.arrays import HostImage, HostSinogram, HostVector
from jbhc.curves import Curve
from jbhc.grid import Grid
from jbhc.models import Glare, Linear
from jbhc.scan import Scan


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """What a method finds.

    Attributes:
        image: In 1/mm.
        corrected: The corrected projections.
        model: The fitted forward model, from paths to measured log attenuation; None if there is none.
        curve: The correction, where it is one function of a ray's measured log attenuation.
        glare: What was removed from the measurements before the model or curve applies, if anything.
        labels: 1 for the dense material and 0 elsewhere, from the two-material methods.
        status: "converged" if all went well, also for a method with no iterations; else as in `solve`.
        warnings: Sentences on why the result might not be trusted.
        details: Figures and choices particular to the method.
        history: Each objective term's value by iteration.
        samples: Points (line integral, measured) to which the curve was fitted.
    """

    image: HostImage
    corrected: HostSinogram
    model: Any = field(default_factory=Linear)
    curve: Curve | None = None
    glare: Glare | None = None
    labels: Int[np.ndarray, "*slice y x"] | None = None
    status: str = "converged"
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    history: dict[str, HostVector] = field(default_factory=dict)
    samples: tuple[HostVector, HostVector] | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Outcome):
    """A method's `Outcome`, with what it came from and how it compares.

    Attributes:
        method: Its name.
        options: The options it ran with, defaults included.
        scan: The scan as the method saw it, with air at zero.
        grid: The image's grid.
        uncorrected: The plain FBP.
        shown_slice: The slice of a volume that the figures and pictures are of.
        figures: "before" and "after" -> cupping, unevenness, streaks and inconsistency, in per cent.
        residuals: "before" and "after" -> one plane's projections less the projections of their image.
    """

    method: str
    options: dict[str, Any]
    scan: Scan
    grid: Grid
    uncorrected: HostImage
    shown_slice: int | None
    figures: dict[str, dict[str, float]]
    residuals: dict[str, HostSinogram]

    def __repr__(self) -> str:
        return f"Result({self.method!r}, {self.status!r}, image of {self.image.shape}, warnings={self.warnings})"
