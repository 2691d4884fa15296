"""What a user's own term sees in `auto`, which solves for a model and not for pixels.

    image = s (u + FBP(change))

u is the image under the model that the fit starts from, and `change` is that of the corrected projections, as a
`Response` gives it. s is the matching scale, so the image is on the result's scale and cannot shrink to dodge a term.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jbhc._core.grid import Grid
from jbhc._methods._evidence.resolution import coarse_job
from jbhc._methods.auto.terms import Response
from jbhc._methods.base import Job
from jbhc._radon.fbp.points import PointInverse
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc._util.arrays import ImageLike, NumpyMask, NumpySinogram, NumpyVector, Scalar, Sinogram, SinogramLike
from jbhc._util.errors import InputError
from jbhc.objective import NonSmooth, Prediction, Term
from jbhc.objective.term import TermLike, term_name

# The Hessian holds a few copies of the image for each of the model's 29 parameters, each 16 MiB at this size.
_MOST_VOXELS = 2048**2


def check_terms(job: Job, terms: Sequence[TermLike]) -> None:
    if not isinstance(terms, list | tuple):
        raise InputError("terms is a list, as in terms=[MyTerm(0.1)].")
    for term in terms:
        if isinstance(term, type) or not callable(term):
            raise InputError(f"{term!r} is not a term; give an instance of a Term, or a function.")
        if isinstance(term, NonSmooth):
            raise InputError(
                f"auto fits a model and not pixels, so it needs smooth terms, which {term_name(term)} is not. "
                "Use a smooth penalty, or a method that solves for the image, such as mac-tv or mbir-bhc."
            )
    if terms and math.prod(job.grid.shape) > _MOST_VOXELS:
        raise InputError(
            f"With terms, auto holds many copies of the image, and {job.grid.shape} is too large for that. "
            f"Ask for a smaller size or fewer slices, of at most {_MOST_VOXELS} voxels."
        )


def on_the_image(
    terms: Sequence[TermLike], whole: Job, job: Job, response: Response, corrected: NumpySinogram
) -> list[Term]:
    """The terms, for the objective of a round on `job`. They see an image on the grid of `whole`."""
    if not terms:
        return []
    grid = whole.grid
    lattice, places = _lattice(grid, response.grid.pixel_size)
    view = _View(
        image=reconstruct(job.scan.changed(sinogram=corrected), grid, whole.window),
        corrected=response.corrected,
        measured=coarse_job(job).measured,
        first=response.first,
        gain=response.gain,
        inverse=PointInverse.at(response.filter, *places),
        lattice=lattice,
        in_field=np.hypot(grid.x(), grid.y()) <= whole.scan.geometry.field_radius,
    )
    return [_OnImage(term, view) for term in terms]


class _View(eqx.Module):
    """From a prediction of `auto`'s own objective to the one that the user's terms are given.

    Attributes:
        image: u, on the result's grid.
        corrected, measured: The coarse scan's rays, as corrected at the start and as measured.
        first, gain: As in `Response`.
        inverse: FBP at the points of a lattice over the result's grid, about as coarse as the coarse scan.
        lattice: Its shape.
        in_field: Where FBP gives a value.
    """

    image: ImageLike
    corrected: SinogramLike
    measured: SinogramLike
    first: Sinogram
    gain: Sinogram
    inverse: PointInverse
    lattice: tuple[int, ...] = eqx.field(static=True)
    in_field: NumpyMask

    def __call__(self, prediction: Prediction) -> Prediction:
        by_strengths = jnp.tensordot(prediction.model.free.strengths, prediction.paths, 1)
        change = by_strengths + self.gain * (self.first - prediction.sinogram)
        corrected = self.corrected + change
        scale = jnp.sum(corrected * self.measured) / jnp.sum(corrected**2)
        image_change = jax.image.resize(self.inverse(change).reshape(self.lattice), self.image.shape, "linear")
        return replace(
            prediction,
            image=scale * (self.image + self.in_field * image_change),
            model=prediction.model.scanner(self.first.shape[-1]).beam,
            paths=scale * corrected,
        )


class _OnImage(Term):
    term: TermLike
    view: _View

    @property
    def __name__(self) -> str:
        return term_name(self.term)

    def __call__(self, prediction: Prediction) -> Scalar:
        return self.term(self.view(prediction))


def _lattice(grid: Grid, spacing: float) -> tuple[tuple[int, ...], tuple[NumpyVector, NumpyVector, NumpyVector]]:
    """The shape and the centres of cells that tile the grid, about so many mm apart and no finer than its pixels."""
    coarseness = max(1.0, spacing / grid.pixel_size)

    def centres(pixels: int) -> NumpyVector:
        cells = math.ceil(pixels / coarseness)
        return ((np.arange(cells) + 0.5) / cells - 0.5) * pixels * grid.pixel_size

    across = centres(grid.size)
    z, y, x = np.meshgrid(grid.z_centre - centres(grid.slices or 1), -across, across, indexing="ij")
    return x.shape[-len(grid.shape) :], (x.ravel(), y.ravel(), z.ravel())
