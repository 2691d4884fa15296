"""A scan with its truth, and how much of the beam-hardening artifact an image of it has left."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import ndimage

from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._util.arrays import ImageLike, NumpyImage, NumpyMask, NumpyVector
from jbhc._util.errors import InputError

_SMOOTHING = 1 / 128  # of the image's width: three pixels of 384, which hides noise and leaves streaks
_FIELD = 0.97  # of the field of view's radius; at its rim every reconstruction rings
_AROUND_FLAW = 64  # the flaw is measured against a margin of the image's width over this
_HOST = 0.7  # of the host's full share; a pixel with more is not on its edge


def least_squares(columns: Float[ArrayLike, "column *value"] | list[np.ndarray], values: ArrayLike) -> NumpyVector:
    matrix = np.asarray(columns)
    return np.linalg.lstsq(matrix.reshape(len(matrix), -1).T, np.ravel(values))[0]


@dataclass(frozen=True, eq=False, repr=False)
class Specimen:
    """A scan of a part, from `specimen`, and what is needed to score an image of it.

    The images here are filtered back-projections of the part's full scan, whichever scan a method is given.

    Attributes:
        scan: What a method is given.
        grid: On which it must reconstruct.
        materials: The image of each material's exact chords. The first is the host, and holds the flaw.
        flaw: The image of the flaw alone; zeros if the host is too thin for one.
        best: Corrected with the true spectrum and chords.
        plain: Not corrected.
    """

    scan: Scan
    grid: Grid
    materials: Float[np.ndarray, "material y x"]
    flaw: NumpyImage
    best: NumpyImage
    plain: NumpyImage

    def __repr__(self) -> str:
        return f"Specimen({self.scan.name!r}, {self.scan.geometry.views} views, {self.grid.size} pixels a side)"

    @property
    def host(self) -> NumpyMask:
        """The pixels of the main material."""
        return self.materials[0] > _HOST * np.quantile(self.materials[0], 0.999)

    def artifact(self, image: ImageLike) -> NumpyImage:
        """What no mix of the materials' images explains, once all are smoothed, over the host's grey level.

        Each material may have any grey, since a blind method fixes none. So may the image's own Laplacian, which
        allows for a sharper or a softer reconstruction.

        Args:
            image: On the `grid`.

        Returns:
            An image that is 0 where nothing is wrong.

        Raises:
            InputError: If the image has another shape, is not finite, or shows no host.
        """
        if np.shape(image) != self.grid.shape or not np.isfinite(image).all():
            raise InputError(f"The image must be finite, and of shape {self.grid.shape}; it has {np.shape(image)}.")
        smooth = self._smoothed(np.asarray(image))
        twins = [*map(self._smoothed, self.materials), ndimage.laplace(smooth)]
        levels = least_squares(twins, smooth)
        if levels[0] == 0 or np.vdot(smooth, self.best) <= 0:
            raise InputError("The image shows nothing of the part.")
        return (smooth - np.tensordot(levels, twins, 1)) / abs(levels[0])

    def share_left(self, image: ImageLike) -> float:
        """In per cent: 0 is as good as `best`, and 100 is as bad as `plain`. With v the variance of the `artifact`,

            100 sqrt((v(image) - v(best)) / (v(plain) - v(best)))

        Args:
            image: On the `grid`.

        Returns:
            That share. Noise and streaks from few views count too, so it may exceed 100.
        """
        before, floor = self._variances
        return float(100 * np.sqrt(max(self.artifact(image).var() - floor, 0) / (before - floor)))

    def flaw_kept(self, image: ImageLike) -> float:
        """The contrast of the flaw, which is a patch of the host that is 8% less dense.

        Args:
            image: On the `grid`.

        Returns:
            In per cent of what `best` shows; NaN if there is no flaw.
        """
        flaw = self._smoothed(self.flaw)
        if not flaw.any():
            return np.nan
        near = ndimage.binary_dilation(flaw < flaw.min() / 3, iterations=max(1, self.grid.size // _AROUND_FLAW))
        x, y = np.broadcast_arrays(self.grid.x(), self.grid.y())
        flaw_and_plane = [flaw[near], np.ones(near.sum()), x[near], y[near]]
        shown, best = (1 + least_squares(flaw_and_plane, self.artifact(one)[near])[0] for one in (image, self.best))
        return float(100 * shown / best)

    @cached_property
    def _variances(self) -> tuple[float, float]:
        before, floor = (float(self.artifact(image).var()) for image in (self.plain, self.best))
        if not before > floor:
            raise InputError(f"{self.scan.name} shows no hardening above its noise and aliasing; give more columns.")
        return before, floor

    def _smoothed(self, image: NumpyImage) -> NumpyImage:
        field = self.grid.disc(_FIELD * self.scan.geometry.field_radius)
        return ndimage.gaussian_filter(image * field, _SMOOTHING * self.grid.size) * field
