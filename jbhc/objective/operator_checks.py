"""Checks of an adjoint and of a proximal operator."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jbhc._util.arrays import Image, ImageLike, Scalar, Sinogram
from jbhc._util.errors import InputError
from jbhc._util.tracing import in_float64
from jbhc.models import Linear
from jbhc.objective.differences import Check, Finding
from jbhc.objective.objective import Objective
from jbhc.objective.penalties import Penalty
from jbhc.objective.term import NonSmooth, Unknowns, term_name

# The rivals of a prox lie on lines from it to other images. These values are chosen: more rivals find more faults
# and take longer.

# Some of those images are the prox at these multiples of the step, which exposes a step or weight that is misscaled.
_STEP_FACTORS = (0.5, 0.9, 1.1, 2.0)
# This many more are random.
_RANDOM_DIRECTIONS = 4
# How far along each line the rivals lie: far and near, and on both sides.
_SHARES_OF_THE_WAY = (1, 0.1, 0.01, -0.01, -0.1)


@in_float64
def check_transpose(
    operator: Callable[[Image], Sinogram],
    x: ImageLike,
    transpose: Callable[[Sinogram], Image] | None = None,
    *,
    tolerance: float = 1e-5,
    seed: int = 0,
) -> Check:
    """Check that an operator A is linear, and that A^T is its adjoint.

        A (2 u - 3 w) = 2 A u - 3 A w,    <A u, v> = <u, A^T v>

    u and w are random images in float64. v is first A u, and then a random sinogram.

    Args:
        operator: A, such as a `Radon`.
        x: An image that A accepts. Only its shape is used.
        transpose: A^T, the adjoint or back-projection; `operator.T` by default.
        tolerance: The relative error allowed.
        seed: Of the random arrays.

    Returns:
        The two findings "linearity" and "transpose".

    Raises:
        InputError: There is no adjoint, or it does not return the shape of x.
    """
    adjoint = transpose or getattr(operator, "T", None)
    if adjoint is None:
        raise InputError("The operator has no `T`; give its transpose as the third argument.")

    rng = np.random.default_rng(seed)
    u, w = jnp.asarray(rng.normal(size=(2, *np.shape(x))))
    projected_u = operator(u)
    projected_w = operator(w)
    nonlinear_part = operator(2 * u - 3 * w) - 2 * projected_u + 3 * projected_w
    linearity_error = float(jnp.linalg.norm(nonlinear_part) / jnp.linalg.norm(projected_u))

    random_sinogram = jnp.asarray(rng.normal(size=projected_u.shape))
    adjoint_errors = [_adjoint_error(adjoint, u, projected_u, v) for v in (projected_u, random_sinogram)]
    adjoint_error = float(np.max(adjoint_errors))

    name = term_name(operator)
    linearity = Finding("linearity", name, linearity_error, tolerance)
    adjointness = Finding("transpose", name, adjoint_error, tolerance)
    return Check((linearity, adjointness))


def _adjoint_error(adjoint: Callable[[Sinogram], Image], u: Image, projected_u: Sinogram, v: Sinogram) -> Scalar:
    """|<A u, v> - <u, A^T v>|, relative to a size that is not small even if <A u, v> is so by chance."""
    back_projected_v = adjoint(v)
    if back_projected_v.shape != u.shape:
        raise InputError(f"The transpose returns shape {back_projected_v.shape}, and x has {u.shape}.")
    sinogram_product = jnp.vdot(projected_u, v)
    image_product = jnp.vdot(u, back_projected_v)
    typical_size = jnp.linalg.norm(projected_u * v) + jnp.abs(sinogram_product)
    return jnp.abs(sinogram_product - image_product) / typical_size


@in_float64
def check_prox(
    term: NonSmooth | Penalty, x: ImageLike | Unknowns, step: float = 0.3, *, tolerance: float = 1e-4, seed: int = 0
) -> Check:
    """Check that no rival z near p = term.prox(x, step) has a lower cost than p.

        cost(z) = step term(z) + 1/2 |z - x|^2

    For a constraint the rivals are the projections of other points, and p must project onto itself. It runs in
    float64 whatever the precision of x.

    Args:
        term: The `NonSmooth` term or the `Penalty` whose prox is checked.
        x: The image, or a penalty's array, to which the prox is applied; `Unknowns` if the term needs labels or
            `extra`.
        step: The prox's step, one number.
        tolerance: The error allowed, relative to how far the prox moved x.
        seed: Of the random rivals.

    Returns:
        The finding "prox is the minimum" and, for a constraint, "prox is a projection".

    Raises:
        InputError: The term has no prox; it is not a constraint and gives no value; or it needs labels and x has none.
    """
    if not isinstance(term, Penalty) and not hasattr(term, "prox"):
        raise InputError(f"{term_name(term)} has no prox of its own. For a Composite, check its penalty on an array.")
    rng = np.random.default_rng(seed)
    unknowns = x if isinstance(x, Unknowns) else Unknowns(x)
    start = jnp.asarray(unknowns.image, float)
    step_array = jnp.asarray(step)  # so that other steps do not recompile

    def with_image(image: Image) -> Unknowns:
        return Unknowns(image, labels=unknowns.labels, extra=unknowns.extra)

    @eqx.filter_jit
    def prox(image: Image, step: Any) -> Image:
        if isinstance(term, Penalty):
            return term.prox(image, step)
        return term.prox(with_image(image), step)

    @eqx.filter_jit
    def cost(image: Image) -> Any:
        value = term(image) if isinstance(term, Penalty) else Objective(Linear(), [term])(with_image(image))
        return step * value + jnp.sum((image - start) ** 2) / 2

    # Sizes are relative to how far the prox moved the image or, if it did not, to the image itself.
    result = prox(start, step_array)
    squared_move = float(jnp.sum((result - start) ** 2)) or float(jnp.sum(start**2))
    move_per_pixel = np.sqrt(squared_move / start.size)
    squared_scale = move_per_pixel**2 * start.size or 1.0

    at_other_steps = [prox(start, step_array * factor) for factor in _STEP_FACTORS]
    at_random = [result + move_per_pixel * rng.normal(size=start.shape) for _ in range(_RANDOM_DIRECTIONS)]
    targets = [*at_other_steps, start, 0 * start, *at_random]
    rivals = [result + share * (target - result) for target in targets for share in _SHARES_OF_THE_WAY]
    if term.is_constraint:
        rivals = [prox(rival, step_array) for rival in rivals]

    excess_cost = np.maximum(cost(result) - np.min([cost(rival) for rival in rivals]), 0)
    errors = {"prox is the minimum": float(excess_cost) / squared_scale}
    if term.is_constraint:
        squared_second_move = jnp.sum((prox(result, step_array) - result) ** 2)
        errors["prox is a projection"] = float(jnp.sqrt(squared_second_move / squared_scale))
    return Check(tuple(Finding(what, term_name(term), error, tolerance) for what, error in errors.items()))
