"""The user's own terms in `auto`: what they see, and the fit that honours them.

`auto` solves for a model and not for pixels, so the terms are shown the image as a function of the model:

    d = sum_b a_b p_b + g (y - model) - (the same at the start)
    image = s (u + FBP(d))

u is the image under the model that the fit starts from. d is the change of the corrected projections, to first order
and on the coarse scan; p_b are the bands' paths, and terms.py has the other symbols. s is the matching scale, so the
image is on the result's scale and cannot shrink to dodge a penalty.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jbhc._core.grid import Grid
from jbhc._methods.auto.model import BandModel
from jbhc._methods.auto.rounds import Round
from jbhc._methods.auto.stage import Places
from jbhc._methods.auto.terms import Flatness
from jbhc._methods.base import Job
from jbhc._radon.points import PointInverse
from jbhc._radon.reconstruction import reconstruct
from jbhc._util.arrays import HostMask, HostVector, ImageLike, Scalar, Sinogram, SinogramLike
from jbhc._util.errors import InputError
from jbhc.models import Linear
from jbhc.objective import NonSmooth, Objective, Prediction, Unknowns
from jbhc.objective.term import TermLike, term_name
from jbhc.solvers import BarrierNewton, solve

ParameterVector = Float[Array, " parameter"]

# The Hessian holds a few copies of the image for each of the model's 28 parameters, each 16 MiB at this size.
_MOST_VOXELS = 2048**2

# As in a round's own fit, it can be rough, since the next round starts anew. Newton's steps are shorter at first.
_STEPS = 12
_TOLERANCE = 2e-3
_PATIENCE = 2


class Refit(NamedTuple):
    """`values` are those of the user's terms at the model, by name."""

    model: BandModel
    values: dict[str, float]


@dataclass(frozen=True, eq=False)
class UserTerms:
    """Smooth terms on the image of a job. With none, `refit` changes nothing."""

    job: Job
    terms: Sequence[TermLike]

    def __post_init__(self) -> None:
        if not isinstance(self.terms, list | tuple):
            raise InputError("terms is a list, as in terms=[MyTerm(0.1)].")
        for term in self.terms:
            if isinstance(term, NonSmooth):
                raise InputError(
                    f"auto fits a model and not pixels, so it needs smooth terms, which {term_name(term)} is not. "
                    "Use a smooth penalty, or a method that solves for the image, such as mac-tv or mbir-bhc."
                )
        if self.terms and math.prod(self.job.grid.shape) > _MOST_VOXELS:
            raise InputError(
                f"With terms, auto holds many copies of the image, and {self.job.grid.shape} is too large for that. "
                f"Ask for a smaller size or fewer slices, of at most {_MOST_VOXELS} voxels."
            )

    def refit(self, this_round: Round, model: BandModel) -> Refit:
        """From a round's best model, minimise its objective plus the terms.

        The terms need not be sums of squares, so this takes Newton steps. They have no say in the choice between
        rival models, which goes by ratios of costs that a constant in a term would change.
        """
        if not self.terms:
            return Refit(model, {})
        own = this_round.objective(model)
        view = _View.of(this_round, own, model, self.job)
        total = _Total(_Outputs(own, view, Unknowns(this_round.paths, model)), Objective(Linear(), self.terms))
        start, unravel = ravel_pytree(model.free)
        for name, value in _user_values(total, start).items():
            if value.shape:
                raise InputError(f"The term {name} returned shape {value.shape}; a term returns one number.")
            if not np.isfinite(value):
                raise InputError(f"The term {name} is not finite on auto's image, which has negative pixels too.")
        found = solve(
            total,
            start,
            BarrierNewton(),
            max_iterations=_STEPS,
            tolerance=_TOLERANCE,
            patience=_PATIENCE,
            stop="plateau",
        ).unknowns
        values = _user_values(total, found)
        return Refit(replace(model, free=unravel(found)), {name: float(value) for name, value in values.items()})


class _View(eqx.Module):
    """From a prediction of `auto`'s own objective to the one that the user's terms are given.

    Attributes:
        image: u, on the result's grid.
        corrected, measured: The coarse scan's rays, as corrected at the start and as measured.
        flatness: It holds y and g.
        first_rays: What d is counted from.
        inverse: FBP at the points of a lattice over the result's grid, about as coarse as the coarse scan.
        lattice: Its shape.
        in_field: Where FBP gives a value.
    """

    image: ImageLike
    corrected: SinogramLike
    measured: SinogramLike
    flatness: Flatness
    first_rays: Sinogram
    inverse: PointInverse
    lattice: tuple[int, ...] = eqx.field(static=True)
    in_field: HostMask

    @classmethod
    def of(cls, this_round: Round, own: Objective, model: BandModel, job: Job) -> "_View":
        stage = this_round.stage
        grid = job.grid
        corrected = this_round.correction(model).sinogram
        (flatness,) = (term for term in own.terms if isinstance(term, Flatness))
        lattice, places = _lattice(grid, stage.coarse.grid.pixel_size)
        return cls(
            image=reconstruct(stage.job.scan.changed(sinogram=corrected), grid, job.window),
            corrected=stage.coarse_rays(corrected),
            measured=stage.coarse_rays(stage.job.measured),
            flatness=flatness,
            first_rays=_linearised_rays(flatness, own, Unknowns(this_round.paths, model)),
            inverse=PointInverse.at(stage.coarse_filter, *places),
            lattice=lattice,
            in_field=np.hypot(grid.x(), grid.y()) <= job.scan.geometry.field_radius,
        )

    def __call__(self, own: Objective, unknowns: Unknowns) -> Prediction:
        change = _linearised_rays(self.flatness, own, unknowns) - self.first_rays
        corrected = self.corrected + change
        scale = jnp.sum(corrected * self.measured) / jnp.sum(corrected**2)
        image_change = jax.image.resize(self.inverse(change).reshape(self.lattice), self.image.shape, "linear")
        return replace(
            own.predict(unknowns),
            image=scale * (self.image + self.in_field * image_change),
            model=unknowns.model.primary().model,
            paths=scale * corrected,
        )


@eqx.filter_jit
def _linearised_rays(flatness: Flatness, own: Objective, unknowns: Unknowns) -> Sinogram:
    """sum_b a_b p_b + g (y - model)."""
    prediction = own.predict(unknowns)
    bands = jnp.tensordot(1 + prediction.model.free.strengths, prediction.paths, 1)
    return bands + flatness.gain * (flatness.measured - prediction.sinogram)


def _lattice(grid: Grid, spacing: float) -> tuple[tuple[int, ...], Places]:
    """The shape and the centres of cells that tile the grid, about so many mm apart and no finer than its pixels."""
    coarseness = max(1.0, spacing / grid.pixel_size)

    def centres(pixels: int) -> HostVector:
        cells = math.ceil(pixels / coarseness)
        return ((np.arange(cells) + 0.5) / cells - 0.5) * pixels * grid.pixel_size

    across = centres(grid.size)
    z, y, x = np.meshgrid(grid.z_centre - centres(grid.slices or 1), -across, across, indexing="ij")
    return x.shape[-len(grid.shape) :], Places(x.ravel(), y.ravel(), z.ravel())


class _Outputs(eqx.Module):
    """From the model's free parameters to the residuals of `auto`'s own objective, and the user's prediction."""

    own: Objective
    view: _View
    start: Unknowns

    def __call__(self, parameters: ParameterVector) -> tuple[Float[Array, " residual"], Prediction]:
        _, unravel = ravel_pytree(self.start.model.free)
        unknowns = Unknowns(self.start.image, replace(self.start.model, free=unravel(parameters)))
        return self.own.residual(unknowns), self.view(self.own, unknowns)


@jax.custom_jvp
def _without_curvature(outputs: _Outputs, parameters: ParameterVector) -> PyTree:
    """`outputs(parameters)`, whose second derivative is taken as 0.

    A Newton step through it is a Gauss-Newton step, which needs one Jacobian and no derivative of that.
    """
    return outputs(parameters)


@_without_curvature.defjvp
def _by_fixed_jacobian(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    outputs, parameters = primals
    _, direction = tangents
    outputs, here = jax.lax.stop_gradient((outputs, parameters))
    jacobians, values = jax.jacfwd(lambda x: (outputs(x),) * 2, has_aux=True)(here)
    values = jax.tree.map(lambda value, jacobian: value + jacobian @ (parameters - here), values, jacobians)
    return values, jax.tree.map(lambda jacobian: jacobian @ direction, jacobians)


class _Total(eqx.Module):
    """`auto`'s own objective plus the user's terms, as a function of the model's free parameters."""

    outputs: _Outputs
    user: Objective

    def user_values(self, prediction: Prediction) -> dict[str, Scalar]:
        named_terms = zip(self.user.names, self.user.terms, strict=True)
        return {name: jnp.asarray(term(prediction)) for name, term in named_terms}

    def __call__(self, parameters: ParameterVector) -> Scalar:
        residual, prediction = _without_curvature(self.outputs, parameters)
        return jnp.sum(residual**2) / 2 + sum(self.user_values(prediction).values())


@eqx.filter_jit
def _user_values(total: _Total, parameters: ParameterVector) -> dict[str, Scalar]:
    _, prediction = total.outputs(parameters)
    return total.user_values(prediction)
