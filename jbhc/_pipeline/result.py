"""What a correction gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbhc import metrics
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._methods._shared.scanner_frames import ByCurve, Layer
from jbhc._methods._shared.statistics import open_beam_counts
from jbhc._methods.base import Findings
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc._util.arrays import NumpyImage, NumpyMask, NumpySinogram, Sinogram, SinogramLike
from jbhc._util.errors import InputError
from jbhc._util.limits import check_fits
from jbhc.models import Linear, Scanner


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Findings):
    """A corrected image, with what it came from and how it compares with plain FBP. `jbhc.correct` makes it.

    Read `status`, `verdict` and `warnings` before the image. They are inherited, as are `model`, `curve`, `glare`,
    `scatter`, `scanner`, `labels`, `details`, `history`, `samples` and `extra`.

    For a volume, `image`, `uncorrected` and `corrected` are worked out when first used, and raise `InputError` if they
    do not fit in memory. `jbhc.save` writes them part by part, without holding them.

    Attributes:
        method: Its name.
        options: The options it ran with, defaults included.
        scan: The scan as the method saw it, prepared.
        corrected_scan: That scan with the corrected projections.
        grid: The image's grid.
        shown_slice: The slice of a volume that the metrics and pictures are of.
        planes: "before" and "after" -> that slice, (y, x) in 1/mm.
        figures: "before" and "after" -> the metrics "cupping", "unevenness" (non-uniformity), "streaks" and
            "inconsistency", in per cent.
        residuals: "before" and "after" -> one plane's projections less the projections of their image, (view, column).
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
    residuals: dict[str, NumpySinogram]
    solved_image: NumpyImage | None

    @cached_property
    def image(self) -> NumpyImage:
        """The corrected image, (y, x) or (slice, y, x), in 1/mm."""
        if self.solved_image is not None:
            return self.solved_image
        if self.maps and "image" in self.maps.names:
            return self._mapped["image"]
        return self._reconstructed(self.corrected_scan, "after")

    @property
    def density(self) -> NumpyImage | None:
        """In g/cm^3, from a calibration with named materials; else None."""
        return self._map("density")

    @property
    def atomic_number(self) -> NumpyImage | None:
        """The effective one, from two energies; else None. It is 0 in air."""
        return self._map("atomic_number")

    @property
    def electron_density(self) -> NumpyImage | None:
        """Relative to water's, from two energies; else None."""
        return self._map("electron_density")

    def _map(self, name: str) -> NumpyImage | None:
        return self._mapped[name] if self.maps and name in self.maps.names else None

    @cached_property
    def _mapped(self) -> dict[str, NumpyImage]:
        assert self.maps
        if self.maps.second is None:
            return self.maps.of(self.image)
        check_fits("The images", (2 + len(self.maps.names), *self.grid.shape), "write them with jbhc.save")
        second = reconstruct(self.corrected_scan.changed(sinogram=self.maps.second), self.grid, self.options["window"])
        return self.maps.of(self._reconstructed(self.corrected_scan, "after"), second)

    @cached_property
    def uncorrected(self) -> NumpyImage:
        """The plain FBP, of the same shape and unit."""
        return self._reconstructed(self.scan, "before")

    @property
    def corrected(self) -> NumpySinogram:
        """The corrected projections, (view, column) or (view, row, column), as log attenuation."""
        return self.corrected_scan.sinogram

    @cached_property
    def correction(self) -> Callable[[SinogramLike], Sinogram]:
        """The fitted correction as a pytree that maps a prepared sinogram to a corrected one, as a layer does.

        JAX can differentiate it by the sinogram and by its own numbers. Starved rays are not filled in. For several
        materials it holds what each ray of this scan is made of, so it suits this part in this pose alone.

        Raises:
            InputError: If the method has neither a `curve` nor `auto`'s model of several materials.
        """
        if self.make_layer:
            return self.make_layer()
        counts = jnp.asarray(open_beam_counts(self.scan), "float32")
        if self.curve:
            scanner = self.scanner or Scanner(glare=self.glare, scatter=self.scatter)
            return Layer(replace(scanner, beam=None), ByCurve.of(self.curve), (), counts)
        if self.corrected_scan is self.scan:
            return Layer(Scanner(None), Linear(), (), counts)
        raise InputError(f"The correction of {self.method} is no function of the rays alone; use that of auto.")

    @cached_property
    def regions(self) -> tuple[NumpyMask, NumpyMask]:
        """Where in `planes` the metrics are measured: the host, and all matter."""
        return metrics.regions(self.planes["after"])

    def _reconstructed(self, scan: Scan, stage: str) -> NumpyImage:
        if self.grid.slices is None:
            return self.planes[stage]
        check_fits("The image", self.grid.shape, "write it with jbhc.save, or ask for some slices")
        return reconstruct(scan, self.grid, self.options["window"])

    def __repr__(self) -> str:
        verdict = f", {self.verdict!r}" if self.verdict else ""
        return (
            f"Result({self.method!r}, {self.status!r}{verdict}, image of {self.grid.shape}, warnings={self.warnings})"
        )
