"""What every method is given, a `Job`, and what it returns, an `Outcome`."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int, PyTree
from scipy import ndimage

from jbhc._core.curves import Curve
from jbhc._core.frames import Frames, Mapped
from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid, grid_for
from jbhc._core.scan import Scan
from jbhc._methods._shared.resampling import resampled
from jbhc._radon.coverage import depth_in_cone
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc._radon.operator import Operator
from jbhc._radon.projectors.fast import fastest_operator
from jbhc._segmentation.regions import Space
from jbhc._util.arrays import NumpyImage, NumpySinogram, NumpyVector, SinogramLike
from jbhc.models import Glare, Linear, Scanner, Scatter
from jbhc.models.stray import less_stray
from jbhc.prepare.air import noise_level
from jbhc.prepare.reduction import reduced, survey

FINISHED = "finished"  # the status of a method that does not say whether it converged

_SPARE_SLICES = 4  # beyond the outermost rays, for the reach of the projector's interpolation

_FIELD = 0.97  # of the field of view's radius; FBP brightens the rim beyond
_CLEAR_RAY = 0.002  # of the thickest ray; it allows for the error in the level of air
_CLEAR_MARGIN = 3  # cells, all of which must be clear as well
_CLEAR_VIEWS = 0.03  # of the views; fewer may be clear by chance


@dataclass(frozen=True)
class Job:
    """What a method is given: a prepared scan, and the grid to reconstruct it on.

    `measured`, `radon` and `plain` are of the whole scan. A method that should run on volumes larger than memory
    uses `survey` and `scan.sample` in their place, and returns a curve or the frames of `add_correction`.

    Attributes:
        scan: After preparation.
        grid: The image's.
        window, progress, checkpoint: As in `correct`. Pass the last two on to `solve`.
        operators: Those that this job and the jobs derived from it have planned, so that none is planned twice.
    """

    scan: Scan
    grid: Grid
    window: str = "ramp"
    progress: bool = False
    checkpoint: Path | None = None
    operators: list[Operator] = field(default_factory=list, repr=False, compare=False)

    @property
    def measured(self) -> NumpySinogram:
        """The log attenuation, (view, column) or (view, row, column). It is read-only, as other methods share it."""
        view = self.scan.sinogram.view()
        view.flags.writeable = False
        return view

    @cached_property
    def radon(self) -> Operator:
        """The projector from the grid to the scan's rays."""
        for operator in self.operators:
            if operator.grid == self.grid and eqx.tree_equal(operator.geometry, self.scan.geometry):
                return operator
        operator = fastest_operator(self.scan.geometry, self.grid)
        self.operators.append(operator)
        return operator

    @cached_property
    def plain(self) -> NumpyImage:
        """The uncorrected FBP in 1/mm, from which most methods start."""
        return self.reconstruct(self.measured)

    @cached_property
    def space(self) -> Space:
        """What the rays alone show of each pixel, as `segment` takes it: where the field is, and what is surely air."""
        grid = self.grid
        field = np.broadcast_to(grid.disc(_FIELD * self.scan.geometry.field_radius), grid.shape)
        seen = field
        if grid.slices:
            radii = np.hypot(grid.x(), grid.y())
            seen = field & np.array([depth_in_cone(self.scan.geometry, radii, z) >= 0 for z in grid.z()])

        # Where this back-projection is positive, over that share of the views are clear.
        clear_views = self.radon.T(_clear_rays(self.scan).astype(np.float32) - np.float32(_CLEAR_VIEWS))
        return Space(field, seen, outside=seen & (np.asarray(clear_views) > 0))

    def reconstruct(self, sinogram: SinogramLike) -> NumpyImage:
        """The FBP of other projections in this geometry, or of each in a stack of them."""
        if sinogram.ndim > len(self.scan.geometry.shape):
            return np.array([self.reconstruct(one) for one in sinogram])
        return reconstruct(self.scan.changed(sinogram=sinogram), self.grid, self.window)

    def with_sinogram(self, sinogram: NumpySinogram) -> "Job":
        """The same job with other projections, such as precorrected ones."""
        return replace(self, scan=self.scan.changed(sinogram=sinogram))

    @cached_property
    def survey(self) -> "Job":
        """The job itself if it is small, and else one of all the part, binned and with fewer views."""
        scan = survey(self.scan)
        if scan is self.scan:
            return self
        return replace(self, scan=scan, grid=with_crossed_slices(grid_for(scan.geometry), scan.geometry))

    def reduced(self, columns: int, views: int, finest_pixel: float = 0.0) -> "Job":
        """A job of at most so many columns and views, whose grid holds the whole field of view."""
        scan = reduced(self.scan, columns, views)
        pixel_size = max(scan.geometry.axis_pitch, finest_pixel)
        size = int(np.ceil(2 * scan.geometry.field_radius / pixel_size))
        grid = with_crossed_slices(grid_for(scan.geometry, size, pixel_size), scan.geometry)
        return replace(self, scan=scan, grid=grid, window="shepp-logan")

    def without_stray(self, glare: Glare | None, scatter: Scatter | None) -> Scan:
        """The scan less veiling glare and scatter, whose widths are in its own detector's cells.

        Stray signal is smooth, so it is worked out on the survey and interpolated.
        """
        models = [model for model in (glare, scatter) if model]
        if not models:
            return self.scan
        coarse = self.survey.scan.geometry
        fine = self.scan.geometry
        binning = coarse.detector_pitch / fine.detector_pitch
        coarse_stray = np.sum([model.binned(binning).stray(self.survey.measured) for model in models], 0)
        stray = resampled(coarse_stray, coarse, fine)
        remove = partial(less_stray, glare.share if glare else 0.0)
        return self.scan.changed(sinogram=Mapped(self.scan.frames, remove, (stray,))).held()


def _clear_rays(scan: Scan) -> Bool[np.ndarray, "view *row column"]:
    """Those that read zero within the noise, as all around them do."""
    reading = np.abs(ndimage.uniform_filter1d(scan.sinogram, 3))
    reads_zero = reading < max(2 * noise_level(scan.sinogram), _CLEAR_RAY * scan.peak)
    return ndimage.minimum_filter(reads_zero, 2 * _CLEAR_MARGIN + 1, axes=range(1, reads_zero.ndim))


def with_crossed_slices(grid: Grid, geometry: Geometry) -> Grid:
    """The grid with just the slices that rays cross. In a cone those go beyond the detector's own height."""
    if grid.slices is None:
        return grid
    # A ray at height z on the axis runs from z (1 - spread) to z (1 + spread) within the grid.
    spread = grid.radius * geometry.convergence
    added_at_each_end = int(grid.slices * spread / 2 + 2)
    tall = replace(grid, slices=grid.slices + 2 * added_at_each_end)

    heights = np.outer(geometry.row_positions()[[0, -1]], [1 - spread, 1 + spread])
    margin = _SPARE_SLICES * grid.pixel_size
    crossed = np.flatnonzero((tall.z() > heights.min() - margin) & (tall.z() < heights.max() + margin))
    return tall.cut(slice(int(crossed[0]), int(crossed[-1]) + 1))


class Maps(abc.ABC):
    """Further images, such as the density, that follow from a result's reconstruction one slice at a time.

    Attributes:
        names: Of the images, as their files and the attributes of a `Result` are called. With "image" among them, that
            takes the place of the reconstruction.
        second: Further projections, whose reconstruction is needed too.
    """

    names: tuple[str, ...]
    second: Frames | None = None

    @abc.abstractmethod
    def of_plane(self, *planes: NumpyImage) -> dict[str, NumpyImage]:
        """From one slice of the reconstruction, and of that of `second` if there is one."""

    def of(self, *images: NumpyImage) -> dict[str, NumpyImage]:
        """Likewise, from planes or slabs."""
        if images[0].ndim == 2:
            return self.of_plane(*images)
        maps = {name: np.empty(images[0].shape, np.float32) for name in self.names}
        for index, planes in enumerate(zip(*images, strict=True)):
            for name, plane in self.of_plane(*planes).items():
                maps[name][index] = plane
        return maps


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """What a method reports, besides its projections and image. `Outcome` and `Result` share these fields.

    Attributes:
        model: The fitted forward model, from paths to measured log attenuation; None if there is none.
        curve: The correction, where it is one function of a ray's measured log attenuation.
        glare, scatter: What was removed from the measurements before the model or curve applies, if anything.
        scanner: From `auto`, `auto-tv`, `apply` and a calibration: the model, the stray signal and the blur, as one
            `models.Scanner`.
        bands: From `auto` on several materials: the "greys" in 1/mm into which it cut the image, and their "hardening".
        maps: From a calibrated correction: how the density and the like follow from the image.
        make_layer: For several materials, what makes a `Result`'s `correction`.
        labels: 1 for the dense material and 0 elsewhere, from the two-material methods.
        status: "converged" if all went well, also for a method with no iterations; else as in `solve`. It is
            "finished" for a method of one's own that did not say.
        verdict: From `auto`, `apply` and a calibrated correction, and else None: "corrected" if little of the artifact
            is left, "partly corrected" if a warning says what remains, or "unchanged" if the image is plain FBP.
        warnings: Sentences on why the result might not be trusted.
        details: Measurements and choices particular to the method.
        history: Each objective term's value by iteration.
        samples: Points (line integral, measured) to which the curve was fitted.
        extra: The further unknowns that began as the option `extra`, as fitted. They are on the solver's scale.
    """

    model: Any = field(default_factory=Linear)
    curve: Curve | None = None
    glare: Glare | None = None
    scatter: Scatter | None = None
    scanner: Scanner | None = None
    labels: Int[np.ndarray, "*slice y x"] | None = None
    status: str = "converged"
    verdict: str | None = None
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    history: dict[str, NumpyVector] = field(default_factory=dict)
    samples: tuple[NumpyVector, NumpyVector] | None = None
    extra: PyTree = None
    bands: dict[str, NumpyVector] | None = None
    maps: Maps | None = None
    make_layer: Callable[[], Any] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome(Findings):
    """What a method returns, if it has more to say than one array. Give one or more of the first three.

    Attributes:
        image: In 1/mm, of the grid's shape. By default it is the FBP of the corrected projections.
        corrected: Log attenuation, of the scan's shape. By default it is the curve's, or else as measured.
        curve: A `TableCurve` or `PolynomialCurve`, which is stored so that `jbhc apply` can use it again.
        status: That of the method's `Solution`, or "converged" if it has no iterations. By default it is "finished",
            which claims neither.
        model, glare, scatter, labels, warnings, details, history, samples, extra: They become those of the `Result`.
    """

    corrected: NumpySinogram | Frames | None = None
    image: NumpyImage | None = None
    status: str = FINISHED
