"""Jin, Bouman and Sauer's own solver for their objective, which changes one pixel at a time.

Equation numbers are those of their paper (2015).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jbhc._radon.projectors.direct import DirectRadon
from jbhc._util.arrays import Image, Scalar
from jbhc._util.errors import InputError
from jbhc.objective import QGGMRF, LabelPrior, NonNegative, Objective, ThresholdCoupling, Unknowns, WeightedLeastSquares
from jbhc.objective.neighbours import NEIGHBOURS
from jbhc.solvers.block import Part, Point, Problem, total_value
from jbhc.solvers.stationarity import Remaining
from jbhc.solvers.step import Step, Update

# Each ray's line integrals through the light and the dense material.
RayPaths = Float[Array, "ray 2"]
# From a pixel's (y, x) to the rays that cross it and their chords in it: its column of the system matrix.
MatrixColumn = Callable[[Scalar, Scalar], tuple[Int[Array, " ray"], Float[Array, " ray"]]]

_TERM_TYPES = (WeightedLeastSquares, QGGMRF, LabelPrior, ThresholdCoupling, NonNegative)


class _Terms(NamedTuple):
    """The paper's objective, (40)."""

    data: WeightedLeastSquares
    image_prior: QGGMRF
    label_prior: LabelPrior
    coupling: ThresholdCoupling
    non_negative: NonNegative


class CoordinateDescent(Step):
    """One sweep of iterative coordinate descent over the image, then one of iterated conditional modes over the labels.

    The data term is replaced by its quadratic expansion about the paths at the start of the sweep, (43). Each pixel j
    in turn then goes from its value x_j to the u >= 0 that minimises (47),

        theta_1 (u - x_j) + theta_2 (u - x_j)^2 / 2 + coupling(u, b_j) + sum_k alpha_k (u - x_k)^2.

    theta_1 and theta_2 are the expansion's first and second derivatives with respect to the pixel, b_j is its label,
    and the sum is a quadratic surrogate for the prior over its neighbours k. Each label in turn is then flipped if
    that lowers the exact objective, (58).

    Args:
        reach: The number of detector columns that one pixel's shadow can touch.
    """

    reach: int = eqx.field(static=True)

    def moves(self) -> Part:
        return "image"

    def remaining(self, problem: Problem, point: Point, state: None) -> Remaining:
        """What one more sweep would do."""
        swept = self.update(problem, point, state).point
        change = swept.unknowns.image - point.unknowns.image
        decrease = jnp.abs(total_value(problem, point) - total_value(problem, swept))
        return Remaining.of(change, point.unknowns.image, decrease)

    def init(self, problem: Problem, point: Point) -> None:
        term_types = tuple(type(term) for term in getattr(problem, "terms", ()))
        operator = getattr(problem, "operator", None)
        has_hooks = any(getattr(problem, name, None) is not None for name in ("make_image", "make_sinogram"))
        if term_types != _TERM_TYPES or not isinstance(operator, DirectRadon) or has_hooks:
            raise InputError(
                'Coordinate descent knows only the paper\'s own terms and operator; use solver="fast" with others.'
            )

    def update(self, problem: Problem, point: Point, state: None) -> Update:
        assert isinstance(problem, Objective) and isinstance(problem.operator, DirectRadon) and point.paths is not None
        terms = _Terms._make(problem.terms)
        column = problem.operator.columns(self.reach)
        model = point.unknowns.model
        paths = point.paths.reshape(2, -1).T

        image, paths = _sweep_image(terms, column, point.unknowns, paths)
        labels = _sweep_labels(terms, column, Unknowns(image, model, point.unknowns.labels), paths)
        unknowns = Unknowns(image, model, labels, point.unknowns.extra)
        return Update(Point(unknowns, problem.project(unknowns), point.barrier_scale), None)


def _ray_cost(model: Any, paths: Float[Array, "2"], measured: Scalar, weight: Scalar) -> Scalar:
    return weight * (measured - model(paths)) ** 2 / 2


def _over_rays(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function with the arguments of `_ray_cost`, for many rays and one model."""
    return jax.vmap(function, in_axes=(None, 0, 0, 0))


def ray_derivatives(
    data: WeightedLeastSquares, model: Any, paths: RayPaths
) -> tuple[RayPaths, Float[Array, "ray 2 2"]]:
    """Each ray's gradient d, (44), and Hessian Q, (45) with (46), with respect to its two paths."""
    measured = data.measured.ravel()
    weights = data.weights.ravel()
    gradient = _over_rays(jax.grad(_ray_cost, argnums=1))(model, paths, measured, weights)
    hessian = _over_rays(jax.hessian(_ray_cost, argnums=1))(model, paths, measured, weights)
    return gradient, hessian


def _neighbourhood(padded: Image, y: Scalar, x: Scalar) -> Float[Array, "3 3"]:
    """Pixel (y, x) and its neighbours, from an image with a border of one pixel."""
    return jax.lax.dynamic_slice(padded, (y, x), (3, 3))


def _sweep_image(
    terms: _Terms, column: MatrixColumn, unknowns: Unknowns, starting_paths: RayPaths
) -> tuple[Image, RayPaths]:
    """Update every pixel in turn, by (47) to (56). It returns the new image and its paths."""
    assert unknowns.labels is not None
    labels = unknowns.labels
    size = unknowns.image.shape[0]
    gradient, hessian = ray_derivatives(terms.data, unknowns.model, starting_paths)
    neighbour_weights = jnp.asarray(NEIGHBOURS, starting_paths.dtype)
    in_image = jnp.pad(jnp.ones((size, size), starting_paths.dtype), 1)
    prior = terms.image_prior
    # The potential's derivative with respect to d^2, which is the rho'(d) / 2d of (48).
    surrogate_weights = jax.grad(lambda squares: prior.potential(squares).sum())

    def update_pixel(pixel: Scalar, carry: tuple[Image, RayPaths]) -> tuple[Image, RayPaths]:
        padded_image, paths = carry
        y, x = jnp.divmod(pixel, size)
        rays, chords = column(y, x)
        neighbours = _neighbourhood(padded_image, y, x)
        old_value = neighbours[1, 1]
        material = labels[y, x].astype(jnp.int32)

        path_changes = paths[rays] - starting_paths[rays]
        ray_slopes = gradient[rays, material] + jnp.sum(hessian[rays, material] * path_changes, axis=1)
        theta_1 = chords @ ray_slopes  # (49)
        theta_2 = jnp.maximum(chords**2 @ hessian[rays, material, material], 0)  # (50); Q can be indefinite
        surrogate = surrogate_weights((old_value - neighbours) ** 2)
        alpha = prior.weight * neighbour_weights * _neighbourhood(in_image, y, x) * surrogate  # (48)
        d_1 = theta_1 - theta_2 * old_value - 2 * jnp.sum(alpha * neighbours)  # (51)
        d_2 = theta_2 + 2 * alpha.sum()  # (52)

        uncoupled_minimum = Unknowns(-d_1 / d_2, labels=labels[y, x])
        new_value = jnp.maximum(terms.coupling.prox(uncoupled_minimum, 1 / d_2), 0)  # (53), (55)
        padded_image = padded_image.at[y + 1, x + 1].set(new_value)
        paths = paths.at[rays, material].add(chords * (new_value - old_value))  # (56)
        return padded_image, paths

    padded_image, paths = jax.lax.fori_loop(0, size**2, update_pixel, (jnp.pad(unknowns.image, 1), starting_paths))
    return padded_image[1:-1, 1:-1], paths


def _sweep_labels(terms: _Terms, column: MatrixColumn, unknowns: Unknowns, paths: RayPaths) -> Bool[Array, "y x"]:
    """Flip every label in turn if that lowers the objective, by (58) and (59). It returns the new labels."""
    assert unknowns.labels is not None
    image = unknowns.image
    size = image.shape[0]
    neighbour_weights = jnp.asarray(NEIGHBOURS, paths.dtype)
    in_image = jnp.pad(jnp.ones((size, size), paths.dtype), 1)

    def ray_costs(rays: Int[Array, " ray"], paths: RayPaths) -> Float[Array, " ray"]:
        measured = terms.data.measured.ravel()[rays]
        weights = terms.data.weights.ravel()[rays]
        return _over_rays(_ray_cost)(unknowns.model, paths, measured, weights)

    def update_label(pixel: Scalar, carry: tuple[Image, RayPaths]) -> tuple[Image, RayPaths]:
        padded_labels, paths = carry
        y, x = jnp.divmod(pixel, size)
        rays, chords = column(y, x)
        neighbours = _neighbourhood(padded_labels, y, x)
        label_change = 1 - 2 * neighbours[1, 1]  # +1 from light to dense, and -1 from dense to light
        path_changes = label_change * image[y, x] * chords[:, None] * jnp.array([-1, 1])  # (59)

        # What the flip would add to each of the three terms of (58).
        data_change = jnp.sum(ray_costs(rays, paths[rays] + path_changes) - ray_costs(rays, paths[rays]))
        light_less_dense = jnp.sum(neighbour_weights * _neighbourhood(in_image, y, x) * (1 - 2 * neighbours))
        prior_change = label_change * terms.label_prior.weight * light_less_dense
        coupling_change = label_change * terms.coupling.weight * (terms.coupling.threshold - image[y, x])

        should_flip = data_change + prior_change + coupling_change < 0
        padded_labels = padded_labels.at[y + 1, x + 1].add(jnp.where(should_flip, label_change, 0))
        paths = paths.at[rays].add(jnp.where(should_flip, path_changes, 0))
        return padded_labels, paths

    padded_labels = jnp.pad(unknowns.labels.astype(image.dtype), 1)  # 0 for light and 1 for dense
    padded_labels, _ = jax.lax.fori_loop(0, size**2, update_label, (padded_labels, paths))
    return padded_labels[1:-1, 1:-1] > 0.5
