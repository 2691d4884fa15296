"""Jin, Bouman and Sauer's own solver for their objective: one pixel at a time, (47) to (59)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbhc._radon.direct import DirectRadon
from jbhc._util.arrays import Image, Scalar
from jbhc._util.errors import InputError
from jbhc.objective import QGGMRF, LabelPrior, NonNegative, Objective, ThresholdCoupling, Unknowns, WeightedLeastSquares
from jbhc.objective.neighbours import NEIGHBOURS
from jbhc.solvers import Step
from jbhc.solvers.point import Point, Problem
from jbhc.solvers.step import Update

_TERMS = (WeightedLeastSquares, QGGMRF, LabelPrior, ThresholdCoupling, NonNegative)
RayPaths = Float[Array, "ray 2"]


def ray_cost(model: Any, paths: Float[Array, "2"], measured: Scalar, weight: Scalar) -> Scalar:
    return weight * (measured - model(paths)) ** 2 / 2


def ray_derivatives(
    data: WeightedLeastSquares, model: Any, paths: RayPaths
) -> tuple[RayPaths, Float[Array, "ray 2 2"]]:
    """Each ray's gradient d, (44), and Hessian Q, (45) with (46), by autodiff."""
    rays = model, paths, data.measured.ravel(), data.weights.ravel()
    gradient, hessian = (jax.vmap(derive(ray_cost, 1), (None, 0, 0, 0))(*rays) for derive in (jax.grad, jax.hessian))
    return gradient, hessian


def _around(padded: Image, y: Scalar, x: Scalar) -> Float[Array, "3 3"]:
    return jax.lax.dynamic_slice(padded, (y, x), (3, 3))


class CoordinateDescent(Step):
    """One sweep of ICD over the image and one of ICM over the labels.

    `reach` is the number of detector columns that one pixel's shadow can touch.
    """

    reach: int = eqx.field(static=True)

    def init(self, problem: Problem, point: Point) -> None:
        terms, operator = getattr(problem, "terms", ()), getattr(problem, "operator", None)
        if tuple(map(type, terms)) != _TERMS or not isinstance(operator, DirectRadon):
            raise InputError(
                'Coordinate descent knows only the paper\'s own terms and operator; use solver="fast" with others.'
            )

    def update(self, problem: Problem, point: Point, state: None) -> Update:
        assert isinstance(problem, Objective) and isinstance(problem.operator, DirectRadon) and point.paths is not None
        terms: Any = problem.terms
        radon, model, size = problem.operator, point.unknowns.model, point.unknowns.image.shape[0]
        data, prior, label_prior, coupling, _ = terms
        expansion = point.paths.reshape(2, -1).T
        gradient, hessian = ray_derivatives(data, model, expansion)
        inside, column = jnp.pad(jnp.ones((size, size), expansion.dtype), 1), radon.columns(self.reach)
        cliques = jnp.asarray(NEIGHBOURS, expansion.dtype)

        def update_pixel(pixel: Scalar, carry: tuple[Image, RayPaths]) -> tuple[Image, RayPaths]:
            (image, paths), (y, x) = carry, jnp.divmod(pixel, size)
            (rays, chords), near, dense = column(y, x), _around(image, y, x), point.unknowns.labels[y, x]
            own, old = dense.astype(jnp.int32), near[1, 1]
            theta_1 = chords @ (
                gradient[rays, own] + jnp.sum(hessian[rays, own] * (paths[rays] - expansion[rays]), 1)
            )  # (49)
            theta_2 = jnp.maximum(chords**2 @ hessian[rays, own, own], 0)  # (50); Q can be indefinite
            surrogate = jax.grad(lambda squares: prior.potential(squares).sum())((old - near) ** 2)  # (48)
            alpha = prior.weight * cliques * _around(inside, y, x) * surrogate
            d_1, d_2 = theta_1 - theta_2 * old - 2 * jnp.sum(alpha * near), theta_2 + 2 * alpha.sum()  # (51), (52)
            new = jnp.maximum(coupling.prox(Unknowns(-d_1 / d_2, labels=dense), 1 / d_2), 0)  # (53), (55)
            return image.at[y + 1, x + 1].set(new), paths.at[rays, own].add(chords * (new - old))  # (56)

        image, paths = jax.lax.fori_loop(0, size**2, update_pixel, (jnp.pad(point.unknowns.image, 1), expansion))
        image = image[1:-1, 1:-1]
        cost = jax.vmap(ray_cost, (None, 0, 0, 0))

        def update_label(pixel: Scalar, carry: tuple[Image, RayPaths]) -> tuple[Image, RayPaths]:
            (labels, paths), (y, x) = carry, jnp.divmod(pixel, size)
            (rays, chords), near = column(y, x), _around(labels, y, x)
            flip, rest = 1 - 2 * near[1, 1], (data.measured.ravel()[rays], data.weights.ravel()[rays])
            moved = flip * image[y, x] * chords[:, None] * jnp.array([-1, 1])  # (59)
            change = jnp.sum(cost(model, paths[rays] + moved, *rest) - cost(model, paths[rays], *rest))  # (58)
            change += flip * label_prior.weight * jnp.sum(cliques * _around(inside, y, x) * (1 - 2 * near))
            change += flip * coupling.weight * (coupling.threshold - image[y, x])
            return labels.at[y + 1, x + 1].add(flip * (change < 0)), paths.at[rays].add(moved * (change < 0))

        labels = jnp.pad(point.unknowns.labels.astype(image.dtype), 1)
        labels, _ = jax.lax.fori_loop(0, size**2, update_label, (labels, paths))
        unknowns = Unknowns(image, model, labels[1:-1, 1:-1] > 0.5)
        return Update(Point(unknowns, problem.project(unknowns), point.barrier_scale), None)
