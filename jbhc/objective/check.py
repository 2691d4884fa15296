"""Autodiff against finite differences."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jbhc._util.arrays import NumpyVector, Scalar
from jbhc._util.errors import InputError
from jbhc._util.tracing import in_float64
from jbhc.objective.denoisers import DenoiserPrior
from jbhc.objective.differences import Check, Derivative, Finding, Flattened, differentiate
from jbhc.objective.objective import Objective
from jbhc.objective.term import term_name

# How far to step off a kink, relative to the size of each leaf. It is chosen to leave room for finite differences
# and still be near the point that was asked for.
_KINK_NUDGE = 1e-3
# How many times a finite difference's own uncertainty is added to the limit. Fewer would raise false alarms, and more
# would hide faults.
_UNCERTAINTY_MARGIN = 3
# Random directions in each leaf. One of them in twelve is so nearly across an error of 1% that it misses it.
_DIRECTIONS = 4
_LARGEST_UNSEEN = 0.01  # a difference that passes only because the finite difference is rough gets a note from here on


@in_float64
def check_derivatives(f: Callable[[PyTree], Scalar], x: PyTree, *, tolerance: float = 1e-3, seed: int = 0) -> Check:
    """Compare f's gradient, forward-mode derivative and Hessian products with finite differences.

    With g the gradient, H the Hessian, and u and v random directions, it checks that

        g . v = d/dh f(x + h v)    in reverse mode and in forward mode
        H v = d/dh g(x + h v)
        u . H v = v . H u

    Each term of an `Objective` is checked alone, and for each floating-point leaf of x apart. So a weak term cannot
    hide behind a strong one, and the report says which is wrong. A plain function is checked as a whole. The check runs
    in float64 whatever the precision of x, and picks its own step. If x sits on a kink, where no
    derivative exists, it checks at a point close by and says so.

    Args:
        f: A function from a pytree to one number, such as an `Objective`.
        x: Where to check.
        tolerance: The relative error allowed, on top of the finite differences' own.
        seed: Of the random directions.

    Returns:
        The worst finding for each derivative of each leaf, and then one for the Hessian's symmetry; term by term.

    Raises:
        InputError: x has no floating-point values; f(x) is not one finite number; or f is an `Objective` with a
            denoiser prior, which has no value to differentiate.

    Example:
        >>> import jax
        >>> from jbhc import check_derivatives
        >>> x = {"a": 1.0, "b": 2.0}
        >>> check_derivatives(lambda x: x["a"] ** 2 + x["b"] ** 3, x).ok
        True
        >>> check = check_derivatives(lambda x: x["a"] ** 2 + jax.lax.stop_gradient(x["b"] ** 3), x)
        >>> {finding.leaf for finding in check.failures}
        {"x['b']"}
    """
    for term in f.terms if isinstance(f, Objective) else ():
        if isinstance(term, DenoiserPrior):
            raise InputError(
                f"{term_name(term)} defines a fixed point and has no value, so it has no derivative to check. Leave it "
                "out, or check a function of what solvers.unroll returns."
            )
    rng = np.random.default_rng(seed)
    if not isinstance(f, Objective):
        return _checked(f, x, "f(x)", tolerance, rng)
    findings, notes = [], []
    for name, term in zip(f.names, f.terms, strict=True):
        check = _checked(f.with_terms([term]), x, f"f(x), in its term {name},", tolerance, rng)
        findings += [finding.of_term(name) for finding in check.findings]
        notes += [f"{name}: {note}" for note in check.notes]
    return Check(tuple(findings), tuple(notes))


def _checked(f: Callable[[PyTree], Scalar], x: PyTree, name: str, tolerance: float, rng: np.random.Generator) -> Check:
    with np.errstate(all="ignore"):
        flat = Flattened(f, x)
        value = flat.compiled(lambda f, x: jnp.asarray(f(x)))(flat.x)
        if value.shape or not np.isfinite(value):
            fault = f"has shape {value.shape}" if value.shape else f"is {value}"
            raise InputError(f"{name} {fault}; a derivative check needs one finite number.")

        checker = _Checker(flat, tolerance, rng)
        notes = []
        if checker.forward_mode is None:
            notes.append("Forward mode was not checked: a custom_vjp does not allow it.")

        findings, only_kinks_failed = checker.at(flat.x)
        if only_kinks_failed and not all(finding.ok for finding in findings):
            findings, _ = checker.at(flat.x + _KINK_NUDGE * flat.random_direction(rng))
            notes.append("x lies on a kink, so the derivatives were checked at a point close by.")

    if value.dtype != np.float64:
        notes.append(f"f computes in {value.dtype}, which widens the limits. Give it float64 data to tighten them.")
    loose = {finding.leaf for finding in findings if finding.ok and finding.error > _LARGEST_UNSEEN}
    if loose:
        notes.append(
            f"Finite differences are too rough to judge {', '.join(sorted(loose))} within {_LARGEST_UNSEEN:.0%}. "
            "Take out any large constant, and compute in float64."
        )
    return Check(tuple(findings), tuple(notes))


class _Comparison(NamedTuple):
    """One derivative, found both ways."""

    what: str
    autodiff: Any
    reference: Derivative
    typical_size: float  # stands in for the size of a derivative that is small by chance

    def finding(self, leaf: str, tolerance: float) -> Finding:
        autodiff_size = float(np.linalg.norm(self.autodiff))
        reference_size = float(np.linalg.norm(self.reference.value))
        scale = max(autodiff_size, reference_size, self.typical_size, np.finfo(float).tiny)
        error = float(np.linalg.norm(self.autodiff - self.reference.value)) / scale
        limit = tolerance + _UNCERTAINTY_MARGIN * self.reference.uncertainty / scale
        return Finding(self.what, leaf, error if np.isfinite(error) else np.inf, limit)


class _Probe(NamedTuple):
    """The comparisons along one direction."""

    comparisons: list[_Comparison]
    on_kink: bool


class _PointFindings(NamedTuple):
    findings: list[Finding]
    only_kinks_failed: bool  # every finite difference that disagreed was across a kink, from a finite derivative


class _Checker:
    """The compiled derivatives of one function, and their comparison at a point."""

    def __init__(self, flat: Flattened, tolerance: float, rng: np.random.Generator) -> None:
        self.flat = flat
        self.tolerance = tolerance
        self.rng = rng
        self.value_and_gradient = flat.compiled(lambda f, x: jax.value_and_grad(f)(x))
        self.forward_mode: Callable[..., Any] | None = flat.compiled(_forward_mode)
        self.hessian_product = flat.compiled(_forward_over_reverse)

        self.value_and_gradient(flat.x)  # so that what reverse mode cannot do either is raised from there
        try:
            self.forward_mode(flat.x, flat.x)
        except TypeError as error:
            if "custom_vjp" not in str(error):
                raise
            self.forward_mode = None
            self.hessian_product = flat.compiled(_reverse_over_reverse)

    def at(self, x: NumpyVector) -> _PointFindings:
        """Probe each leaf along several directions, and then check the Hessian's symmetry over all leaves."""
        _, gradient = self.value_and_gradient(x)
        findings = []
        only_kinks_failed = True
        summed_direction = np.zeros_like(x)
        summed_product = np.zeros_like(x)

        for leaf, span in self.flat.leaves.items():
            direction = self.flat.random_direction(self.rng, span)
            product = self.hessian_product(x, direction)
            summed_direction += direction
            summed_product += product

            probes = [self._probe(x, gradient, span, direction, product)]
            probes += [self._probe(x, gradient, span, other) for other in self._others(x, gradient, span, direction)]
            for probe in probes:
                for comparison in probe.comparisons:
                    finding = comparison.finding(leaf, self.tolerance)
                    findings.append(finding)
                    kink_explains_it = probe.on_kink and np.isfinite(comparison.autodiff).all()
                    if not finding.ok and not kink_explains_it:
                        only_kinks_failed = False

        symmetry = self._symmetry(x, summed_direction, summed_product)
        return _PointFindings([*_worst_of_each(findings), symmetry], only_kinks_failed)

    def _others(self, x: NumpyVector, gradient: NumpyVector, span: slice, first: NumpyVector) -> list[NumpyVector]:
        """Further directions. In the last each entry moves by its own size, so that large ones hide no small ones."""
        if span.stop - span.start == 1:
            return []
        *plain, last = (self.flat.random_direction(self.rng, span) for _ in range(_DIRECTIONS - 1))
        return [_tilted_towards_gradient(first, gradient, span), *plain, last * np.abs(x) / (np.abs(first).max() or 1)]

    def _probe(
        self,
        x: NumpyVector,
        gradient: NumpyVector,
        span: slice,
        direction: NumpyVector,
        hessian_product: NumpyVector | None = None,
    ) -> _Probe:
        """Compare the first derivatives along a direction within one leaf, and the Hessian product if it is given."""
        slope, gradient_slope = differentiate(self.value_and_gradient, x, direction)
        typical_slope = float(np.linalg.norm(gradient * direction))
        comparisons = [_Comparison("gradient", gradient[span] @ direction[span], slope, typical_slope)]
        if self.forward_mode is not None:
            comparisons.append(_Comparison("forward mode", self.forward_mode(x, direction), slope, typical_slope))
        if hessian_product is not None:
            comparisons.append(_Comparison("Hessian product", hessian_product, gradient_slope, typical_size=0.0))
        return _Probe(comparisons, on_kink=slope.kink or gradient_slope.kink)

    def _symmetry(self, x: NumpyVector, v: NumpyVector, hessian_v: NumpyVector) -> Finding:
        """u . H v against v . H u, for a new random u."""
        u = self.flat.random_direction(self.rng)
        hessian_u = self.hessian_product(x, u)
        typical_size = float(np.linalg.norm(u * hessian_v) + np.linalg.norm(v * hessian_u)) / 2
        reference = Derivative(v @ hessian_u, uncertainty=0.0, kink=False)
        return _Comparison("Hessian symmetry", u @ hessian_v, reference, typical_size).finding("(all)", self.tolerance)


def _forward_mode(f: Callable[[jax.Array], Scalar], x: jax.Array, direction: jax.Array) -> Scalar:
    _, slope = jax.jvp(f, (x,), (direction,))
    return slope


def _forward_over_reverse(f: Callable[[jax.Array], Scalar], x: jax.Array, direction: jax.Array) -> jax.Array:
    _, product = jax.jvp(jax.grad(f), (x,), (direction,))
    return product


def _reverse_over_reverse(f: Callable[[jax.Array], Scalar], x: jax.Array, direction: jax.Array) -> jax.Array:
    _, pull_back = jax.vjp(jax.grad(f), x)
    (product,) = pull_back(direction)
    return product


def _tilted_towards_gradient(direction: NumpyVector, gradient: NumpyVector, span: slice) -> NumpyVector:
    """Add as long a vector along one leaf's gradient, so that the slope along the sum is never lost in noise."""
    along_gradient = np.zeros_like(direction)
    along_gradient[span] = np.nan_to_num(gradient[span], posinf=0, neginf=0)
    length = np.linalg.norm(along_gradient)
    if length:
        sign = np.copysign(1, along_gradient @ direction)  # so that the two do not cancel
        along_gradient *= np.linalg.norm(direction) / length * sign
    return direction + along_gradient


def _worst_of_each(findings: list[Finding]) -> list[Finding]:
    """Of the findings about one derivative of one leaf, keep the one whose error is greatest for its limit."""

    def severity(finding: Finding) -> float:
        return np.nan_to_num(finding.error / finding.limit, nan=np.inf)

    worst: dict[tuple[str, str], Finding] = {}
    for finding in findings:
        subject = (finding.what, finding.leaf)
        if subject not in worst or severity(finding) >= severity(worst[subject]):
            worst[subject] = finding
    return list(worst.values())
