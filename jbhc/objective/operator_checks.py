"""Checks of a transpose and of a proximal operator."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jbhc._util.arrays import Image, ImageLike, Sinogram
from jbhc._util.errors import InputError
from jbhc.models import Linear
from jbhc.objective.check import Check, Finding
from jbhc.objective.objective import Objective
from jbhc.objective.term import NonSmooth, Unknowns, term_name


def check_transpose(
    operator: Callable[[Image], Sinogram],
    x: ImageLike,
    transpose: Callable[[Sinogram], Image] | None = None,
    *,
    tolerance: float = 1e-5,
    seed: int = 0,
) -> Check:
    """Check that an operator A is linear and that <A u, v> = <u, A^T v>, for random u shaped like x.

    `transpose` is `operator.T` by default.
    """
    back = transpose or getattr(operator, "T", None)
    if back is None:
        raise InputError("The operator has no `T`; give its transpose as the third argument.")
    rng = np.random.default_rng(seed)
    with jax.enable_x64(True):
        u, w = jnp.asarray(rng.normal(size=(2, *np.shape(x))))
        forward, other = operator(u), operator(w)
        bend = jnp.linalg.norm(operator(2 * u - 3 * w) - 2 * forward + 3 * other) / jnp.linalg.norm(forward)
        errors = []
        for v in (forward, jnp.asarray(rng.normal(size=forward.shape))):
            if (returned := back(v)).shape != u.shape:
                raise InputError(f"The transpose returns shape {returned.shape}, and x has {u.shape}.")
            typical = jnp.linalg.norm(forward * v) + jnp.abs(jnp.vdot(forward, v))
            errors.append(jnp.abs(jnp.vdot(forward, v) - jnp.vdot(u, returned)) / typical)
        found = {"linearity": float(bend), "transpose": float(np.max(errors))}
    return Check(tuple(Finding(what, term_name(operator), error, tolerance) for what, error in found.items()))


def check_prox(
    term: NonSmooth, x: ImageLike | Unknowns, step: float = 0.3, *, tolerance: float = 1e-4, seed: int = 0
) -> Check:
    """Check that nothing near p = term.prox(x, step) has a lower step x term(z) + 1/2 |z - x|^2.

    For a constraint the rivals are the projections of other points, and p must project onto itself.
    """
    rng, unknowns = np.random.default_rng(seed), x if isinstance(x, Unknowns) else Unknowns(x)
    with jax.enable_x64(True):
        given = jnp.asarray(unknowns.image, float)

        @eqx.filter_jit
        def prox(image: Image, step: Any) -> Image:
            return term.prox(Unknowns(image, None, unknowns.labels), step)

        @eqx.filter_jit
        def cost(image: Image) -> Any:
            value = Objective(Linear(), [term])(Unknowns(image, None, unknowns.labels))
            return step * value + jnp.sum((image - given) ** 2) / 2

        found, length = prox(given, jnp.asarray(step)), jnp.asarray(step)
        moved = float(jnp.sum((found - given) ** 2))
        size = np.sqrt((moved or float(jnp.sum(given**2))) / given.size)
        others = [prox(given, length * factor) for factor in (0.5, 0.9, 1.1, 2.0)]
        others += [given, 0 * given, *(found + size * rng.normal(size=given.shape) for _ in range(4))]
        rivals = [found + share * (other - found) for other in others for share in (1, 0.1, 0.01, -0.01, -0.1)]
        rivals = [prox(rival, length) for rival in rivals] if term.is_constraint else rivals
        scale = size**2 * given.size or 1.0
        errors = {"prox is the minimum": float(np.maximum(cost(found) - np.min([cost(z) for z in rivals]), 0)) / scale}
        if term.is_constraint:
            errors["prox is a projection"] = float(jnp.sqrt(jnp.sum((prox(found, length) - found) ** 2) / scale))
    return Check(tuple(Finding(what, term_name(term), error, tolerance) for what, error in errors.items()))
