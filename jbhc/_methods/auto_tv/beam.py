"""The forward model of one round of `auto-tv`: `auto`'s model, to first order about the last round's fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jbhc._methods.auto.model import HALOS, BlindModel, Halos
from jbhc._methods.auto.terms import UsualPhysics
from jbhc._methods.auto_tv.scales import Scales
from jbhc._methods.auto_tv.state import MOST_FITTED_RAYS, State
from jbhc._util.arrays import NumpySinogram, Sinogram
from jbhc._util.programs import kept_jit
from jbhc.objective import Prediction, Squares

Vector = Float[Array, " parameter"]
Flags = Bool[np.ndarray, " parameter"]
BandPaths = Float[np.ndarray, "band view *row column"]

_TRACE = 1e-3  # of the thickest ray; so much of the part's mean mixture gives a ray in air a mixture too
_MOST_STRAY = 4.5  # 9% of the signal in each halo, so that most of it stays primary
_STRAY_WEIGHT = 0.6  # less than in `auto`, since a fit with stray signal must also beat one without
_MOST_CHANGE = 1.5  # of a parameter in one round; the expansion is linear only in the strengths, and fails beyond
_LEAST_SLOPE = 0.05  # below it a ray is noise
_TOLL_STEP = 0.1  # s, the share by which the toll alone would lower the attenuation in one round


class Expansion(eqx.Module):
    """Log attenuation to first order in the line integrals T and in the model's parameters: y = y_0 + s T + J z.

    Attributes:
        offsets: z, which is fitted. It is the change of the parameters, in a basis in which all are equally stiff.
    """

    offsets: Vector
    intercepts: Sinogram
    slopes: Sinogram
    jacobian: Float[Array, "parameter view *row column"]

    def __call__(self, paths: Sinogram) -> Sinogram:
        return self.intercepts + self.slopes * paths + jnp.tensordot(self.offsets, self.jacobian, 1)


class BeamPrior(Squares):
    """`auto`'s prior on the parameters, and a cost on how far one round moves them; to first order in z."""

    at_start: Float[Array, " residual"]
    jacobian: Float[Array, "parameter residual"]

    def residual(self, prediction: Prediction) -> Float[Array, " residual"]:
        return self.at_start + prediction.model.offsets @ self.jacobian


class PriorWeights(NamedTuple):
    """Those of a `BeamPrior`. The `toll` is the cost of a unit rise in the log of all attenuation."""

    physics: float
    change: float
    toll: float = 0.0


@dataclass(frozen=True, eq=False)
class Linearised:
    """What a round fits, the term that holds it, and the way back to a `BlindModel`."""

    expansion: Expansion
    prior: BeamPrior
    start: BlindModel
    basis: Float[np.ndarray, "parameter offset"]

    @property
    def is_fitted(self) -> bool:
        return self.basis.size > 0

    def model_at(self, offsets: Vector) -> BlindModel:
        if not self.is_fitted:
            return self.start
        _, unravel = ravel_pytree(self.start.free)
        change = unravel((self.basis @ np.asarray(offsets)).astype(np.float32))
        trusted = jax.tree.map(lambda leaf: np.clip(leaf, -_MOST_CHANGE, _MOST_CHANGE), change)
        free = jax.tree.map(jnp.add, self.start.free, replace(trusted, strengths=change.strengths))
        return replace(self.start, free=free).changed(stray=np.clip(free.stray, 0, _MOST_STRAY))


@dataclass(frozen=True, eq=False)
class Beam:
    """A `BlindModel` of one line integral a ray, T, with each ray's mixture held fixed: y = model(shares T).

    The shares come from the last round's image, so a round needs one projection an iteration and not one a band.

    Attributes:
        paths: T at the start of the round.
        halos: Those of the measurements.
        has_stray: Whether veiling glare, scatter and the level of air are fitted.
    """

    model: BlindModel
    physics: UsualPhysics
    shares: BandPaths
    paths: NumpySinogram
    halos: Halos
    has_stray: bool

    @classmethod
    def of(cls, state: State, model: BlindModel, paths: NumpySinogram, band_paths: BandPaths, typical: float) -> "Beam":
        """For a model whose bands have these line integrals. `typical` is the part's grey."""
        masses = np.asarray(model.masses).reshape(-1, *[1] * paths.ndim)
        amounts = np.maximum(band_paths, 0) + _TRACE * paths.max() * masses
        amounts /= amounts.sum(0)
        model = model.changed(several=state.level is None, usual_air=0)
        physics = UsualPhysics.of(np.asarray(model.greys), typical, 1.0)
        physics = replace(physics, stray_weight=np.float32(_STRAY_WEIGHT), stray_offsets=np.ones(HALOS, np.float32))
        return cls(model, physics, amounts, paths, model.halos(state.job.measured), state.has_stray)

    @cached_property
    def _tangent(self) -> tuple[NumpySinogram, NumpySinogram]:
        return jax.device_get(_values_and_slopes(self.model, self.halos, self.shares, self.paths))

    @property
    def values(self) -> NumpySinogram:
        """y."""
        return self._tangent[0]

    @property
    def slopes(self) -> NumpySinogram:
        """Of y against T."""
        return np.maximum(self._tangent[1], _LEAST_SLOPE)

    def linearised(self, scales: Scales, weights: PriorWeights) -> Linearised:
        """Its offsets start where they fit the present image best. With too many rays it has none."""
        values = self.values
        ray_jacobian, prior_at_start, prior_jacobian = self._to_first_order(weights)
        ray_hessian = np.zeros((len(ray_jacobian),) * 2)
        ray_downhill = np.zeros(len(ray_jacobian))
        for view, residual in enumerate(scales.job.measured - values):  # in float64, so one view at a time
            by_ray = ray_jacobian[:, view].reshape(len(ray_jacobian), residual.size).astype(float)
            weighted = by_ray * scales.weights[view].ravel()
            ray_hessian += weighted @ by_ray.T
            ray_downhill += weighted @ residual.ravel()

        # A parameter that is held feels the prior alone. So is a halo that is at 0 and would fall below.
        is_free, is_at_bound = self._free_and_at_bound(len(ray_jacobian))
        for _ in range(HALOS + 1):
            hessian = prior_jacobian @ prior_jacobian.T + ray_hessian * np.outer(is_free, is_free)
            downhill = is_free * ray_downhill - prior_jacobian @ prior_at_start
            would_cross = is_free & is_at_bound & (np.linalg.solve(hessian, downhill) < 0)
            if not would_cross.any():
                break
            is_free &= ~would_cross

        # In this basis the Hessian is the identity times that of the preconditioned image, so one step suits both.
        basis = np.sqrt(scales.curvature) * np.linalg.inv(np.linalg.cholesky(hessian)).T
        offsets = downhill @ basis / scales.curvature
        jacobian = np.tensordot((is_free * basis.T).astype(np.float32), ray_jacobian, 1)

        def on_device(*arrays: np.ndarray) -> list[Array]:
            return jax.device_put([np.asarray(array, np.float32) for array in arrays])

        expansion = Expansion(*on_device(offsets, values - self.slopes * self.paths, self.slopes, jacobian))
        return Linearised(expansion, BeamPrior(*on_device(prior_at_start, basis.T @ prior_jacobian)), self.model, basis)

    def _free_and_at_bound(self, count: int) -> tuple[Flags, Flags]:
        """For each of the `count` parameters that are fitted, which is all or none."""
        ones = jax.tree.map(np.ones_like, self.model.free)
        zeros = jax.tree.map(np.zeros_like, self.model.free)
        is_free = replace(ones, precorrection=0.0, air=ones.air * self.has_stray, stray=ones.stray * self.has_stray)
        is_at_bound = replace(zeros, stray=np.asarray(self.model.free.stray) <= 0)
        return np.hstack(jax.tree.leaves(is_free))[:count] > 0, np.hstack(jax.tree.leaves(is_at_bound))[:count] > 0

    def _to_first_order(self, weights: PriorWeights) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Jacobian of y, the prior's residuals, and their Jacobian. The parameter is the first axis."""
        values = self.values
        if values.size > MOST_FITTED_RAYS:
            return np.zeros((0, *values.shape), np.float32), np.zeros(0), np.zeros((0, 0))
        jacobians = _jacobians(self.model, self.physics, self.halos, self.shares, self.paths)
        ray_jacobian, physics, physics_jacobian = jax.device_get(jacobians)
        count = len(ray_jacobian)

        # With g the relative rise of y, the toll's residual r makes r^2 / 2 = toll (g + g^2 / (2 s)) and a constant.
        rises = ray_jacobian.reshape(count, -1) @ values.ravel() / np.sum(values**2) * self._free_and_at_bound(count)[0]
        at_start = np.r_[np.sqrt(weights.physics) * physics, np.zeros(count), np.sqrt(weights.toll * _TOLL_STEP)]
        jacobian = np.c_[
            np.sqrt(weights.physics) * physics_jacobian,
            np.sqrt(weights.change) * np.eye(count),
            np.sqrt(weights.toll / _TOLL_STEP) * rises,
        ]
        return ray_jacobian, at_start, jacobian


@kept_jit
def _values_and_slopes(
    model: BlindModel, halos: Halos, shares: BandPaths, paths: NumpySinogram
) -> tuple[Sinogram, Sinogram]:
    return jax.jvp(lambda paths: model(shares * paths, halos), (paths,), (jnp.ones_like(paths),))


@kept_jit
def _jacobians(
    model: BlindModel, physics: UsualPhysics, halos: Halos, shares: BandPaths, paths: NumpySinogram
) -> tuple[Array, Array, Array]:
    """That of y, the prior's residuals, and theirs. The parameter is the first axis."""
    parameters, unravel = ravel_pytree(model.free)

    def sinogram_and_prior(parameters: Vector) -> tuple[Sinogram, Array]:
        moved = replace(model, free=unravel(parameters))
        return moved(shares * paths, halos), physics.of_model(moved)

    def along(direction: Vector) -> tuple[Sinogram, Array]:
        return jax.jvp(sinogram_and_prior, (parameters,), (direction,))[1]

    ray_jacobian, prior_jacobian = jax.lax.map(along, jnp.eye(len(parameters), dtype=parameters.dtype))
    return ray_jacobian, physics.of_model(model), prior_jacobian
