"""What a correction gives back."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jbhc import metrics
from jbhc.arrays import HostImage, HostMask, HostSinogram, HostVector
from jbhc.curves import Curve
from jbhc.frames import Frames
from jbhc.grid import Grid
from jbhc.limits import check_fits
from jbhc.models import Glare, Linear, Scatter
from jbhc.reconstruction import reconstruct
from jbhc.scan import Scan


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """What a method reports, besides its projections and image.

    Attributes:
        model: The fitted forward model, from paths to measured log attenuation; None if there is none.
        curve: The correction, where it is one function of a ray's measured log attenuation.
        glare, scatter: What was removed from the measurements before the model or curve applies, if anything.
        labels: 1 for the dense material and 0 elsewhere, from the two-material methods.
        status: "converged" if all went well, also for a method with no iterations; else as in `solve`.
        verdict: From `auto`, and else None: "corrected" if little of the artifact is left, "partly corrected" if the
            image is better than plain FBP and a warning says what remains, or "unchanged" if it is plain FBP.
        warnings: Sentences on why the result might not be trusted.
        details: Figures and choices particular to the method.
        history: Each objective term's value by iteration.
        samples: Points (line integral, measured) to which the curve was fitted.
    """

    model: Any = field(default_factory=Linear)
    curve: Curve | None = None
    glare: Glare | None = None
    scatter: Scatter | None = None
    labels: Int[np.ndarray, "*slice y x"] | None = None
    status: str = "converged"
    verdict: str | None = None
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    history: dict[str, HostVector] = field(default_factory=dict)
    samples: tuple[HostVector, HostVector] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome(Findings):
    """What a method returns. With no `image`, that is the FBP of the `corrected` projections."""

    corrected: HostSinogram | Frames
    image: HostImage | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Findings):
    """A method's `Findings` and image, with what they came from and how they compare.

    For a volume, `image`, `uncorrected` and `corrected` are worked out when first used. `jbhc.save` writes them
    part by part, without holding them.

    Attributes:
        method: Its name.
        options: The options it ran with, defaults included.
        scan: The scan as the method saw it, prepared.
        corrected_scan: That scan with the corrected projections.
        grid: The image's grid.
        shown_slice: The slice of a volume that the figures and pictures are of.
        planes: "before" and "after" -> that slice.
        figures: "before" and "after" -> cupping, unevenness, streaks and inconsistency, in per cent.
        residuals: "before" and "after" -> one plane's projections less the projections of their image.
        solved_image: The image, from a method that solves for it; None where it is an FBP.
    """

    method: str
    options: dict[str, Any]
    scan: Scan
    corrected_scan: Scan
    grid: Grid
    shown_slice: int | None
    planes: dict[str, Float[np.ndarray, "y x"]]
    figures: dict[str, dict[str, float]]
    residuals: dict[str, HostSinogram]
    solved_image: HostImage | None

    @cached_property
    def regions(self) -> tuple[HostMask, HostMask]:
        """Where in `planes` the figures are measured: the host, and all matter."""
        return metrics.regions(self.planes["after"])

    def _reconstructed(self, scan: Scan, stage: str) -> HostImage:
        if self.grid.slices is None:
            return self.planes[stage]
        check_fits("The image", self.grid.shape, "write it with jbhc.save, or ask for some slices")
        return reconstruct(scan, self.grid, self.options["window"])

    @cached_property
    def image(self) -> HostImage:
        """In 1/mm."""
        return self._reconstructed(self.corrected_scan, "after") if self.solved_image is None else self.solved_image

    @cached_property
    def uncorrected(self) -> HostImage:
        """The plain FBP."""
        return self._reconstructed(self.scan, "before")

    @property
    def corrected(self) -> HostSinogram:
        """The corrected projections."""
        return self.corrected_scan.sinogram

    def __repr__(self) -> str:
        verdict = f", {self.verdict!r}" if self.verdict else ""
        return (
            f"Result({self.method!r}, {self.status!r}{verdict}, image of {self.grid.shape}, warnings={self.warnings})"
        )
