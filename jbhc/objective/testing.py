"""All the checks that suit a term, a penalty, a model or an operator, in one line of a test."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jbhc._util.errors import InputError
from jbhc.models import Linear
from jbhc.objective.check import check_derivatives
from jbhc.objective.composite import SplitTerm
from jbhc.objective.differences import Check, Finding
from jbhc.objective.objective import Objective, with_own_unknowns
from jbhc.objective.operator_checks import check_prox, check_transpose
from jbhc.objective.penalties import Penalty
from jbhc.objective.term import NonSmooth, Term, Unknowns, term_name

_SAME = 1e-3  # of a result, in float32; compiling may reorder its sums, and change nothing else


def assert_sound(
    thing: Any, at: ArrayLike | Unknowns, operator: Callable[[Any], Any] | None = None, *, seed: int = 0
) -> Check:
    """Run every check that suits something of your own, and fail as a test does.

    | What is given | What is checked, besides that `jit` and `vmap` give the same as a plain call |
    | --- | --- |
    | An `Objective` or a `Term` | `check_derivatives`, and `check_prox` of any prox that it has |
    | A function of a `Prediction`, at `Unknowns` | `check_derivatives` |
    | A `Penalty` | `check_prox` |
    | An operator that has a `T` | `check_transpose` and `check_derivatives` |
    | A model, or any other function of an array | `check_derivatives`, by the array and by the model's own arrays |

    Args:
        thing: One of those.
        at: Where to check: `Unknowns` or an image for a term, and else the array that it takes.
        operator: For a term that uses the line integrals or the sinogram. By default they are the image itself.
        seed: Of the random directions.

    Returns:
        All the findings, if they pass.

    Raises:
        AssertionError: With the table of findings, if any fails.
        InputError: If `thing` cannot be called, or gives nothing finite there.

    Example:
        >>> import numpy as np
        >>> from jbhc import objective
        >>> objective.assert_sound(objective.Huber(1.0, 0.3), np.random.default_rng(0).random((6, 6))).ok
        True
    """
    __tracebackhide__ = True  # so that pytest shows the caller's line
    if isinstance(thing, type) or not callable(thing):
        raise InputError(f"{thing!r} cannot be checked; give an instance of a term, a model or an operator.")
    if isinstance(thing, Objective | Term) or isinstance(at, Unknowns):
        objective = thing if isinstance(thing, Objective) else Objective(operator or Linear(), [thing])
        checks = _of_objective(objective, at if isinstance(at, Unknowns) else Unknowns(at), seed)
    elif isinstance(thing, Penalty):
        values = jnp.asarray(at)
        checks = [check_prox(thing, near, seed=seed) for near in _at_and_around(values, seed)]
        checks.append(_transformed(lambda z: thing.prox(z, jnp.array(0.3)), values, thing))
    else:
        checks = _of_function(thing, jnp.asarray(at), seed)

    check = Check(sum((one.findings for one in checks), ()), sum((one.notes for one in checks), ()))
    if not check.ok:
        raise AssertionError(str(check))
    return check


def _of_objective(objective: Objective, unknowns: Unknowns, seed: int) -> list[Check]:
    unknowns = with_own_unknowns(objective, unknowns)
    checks = [check_derivatives(objective, unknowns, seed=seed), _transformed(objective, unknowns, objective)]
    prediction = objective.predict(unknowns)
    for term in objective.terms:
        if isinstance(term, NonSmooth):
            for near in _at_and_around(prediction.image, seed):
                checks.append(check_prox(term, Unknowns(near, labels=unknowns.labels, extra=unknowns.extra), seed=seed))
        for penalty, transform in term.splits() if isinstance(term, SplitTerm) else ():
            checks += [check_prox(penalty, near, seed=seed) for near in _at_and_around(transform(prediction), seed)]
    return checks


def _at_and_around(values: Array, seed: int) -> list[Array]:
    """At zeros, or at values of one sign, a wrong prox can be right. So it is also tried with as much noise added."""
    size = float(jnp.abs(values).max()) or 1.0
    return [values, values + size * np.random.default_rng(seed).standard_normal(values.shape, np.float32)]


def _of_function(function: Any, values: Array, seed: int) -> list[Check]:
    """Its results are summed with random weights, so that no two errors cancel."""
    weights = np.random.default_rng(seed).normal(size=np.shape(function(values)))
    checks = [_transformed(function, values, function)]
    if hasattr(function, "T"):
        checks.append(check_transpose(function, values, seed=seed))
        return [*checks, check_derivatives(lambda x: jnp.sum(weights * function(x)), values, seed=seed)]
    arguments = {"model": function, "input": values}
    return [*checks, check_derivatives(lambda x: jnp.sum(weights * x["model"](x["input"])), arguments, seed=seed)]


def _transformed(function: Callable[[PyTree], Array], x: PyTree, named: Any) -> Check:
    """Under `vmap` the function gets x and a copy that is a tenth larger."""
    arrays, rest = eqx.partition(x, eqx.is_inexact_array)

    def of_arrays(arrays: PyTree) -> Array:
        return function(eqx.combine(arrays, rest))

    larger = jax.tree.map(lambda leaf: 1.1 * leaf, arrays)
    plain = np.array([of_arrays(arrays), of_arrays(larger)], float)
    results = {
        "same under jit": [jax.jit(of_arrays)(one) for one in (arrays, larger)],
        "same under vmap": jax.jit(jax.vmap(of_arrays))(jax.tree.map(lambda *both: jnp.stack(both), arrays, larger)),
    }
    is_finite = np.isfinite(plain)
    size = np.linalg.norm(plain[is_finite]) or 1.0
    errors = {
        what: float(np.linalg.norm((np.array(found) - plain)[is_finite]) / size) for what, found in results.items()
    }
    return Check(tuple(Finding(what, term_name(named), error, _SAME) for what, error in errors.items()))
