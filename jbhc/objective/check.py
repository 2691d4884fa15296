"""Autodiff against finite differences."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jbhc._util.arrays import HostVector, Scalar
from jbhc._util.errors import InputError
from jbhc.objective.differences import Derivative, Flattened, differentiate

_NUDGE = 1e-3  # how far to step off a kink, relative to the size of each leaf


class Finding(NamedTuple):
    """One comparison. `error` and `limit` are relative; the limit includes the reference's own error."""

    what: str
    leaf: str
    error: float
    limit: float

    @property
    def ok(self) -> bool:
        return bool(self.error <= self.limit)


@dataclass(frozen=True, repr=False)
class Check:
    """The outcome of a check. It is true if `ok`, and prints as a table."""

    findings: tuple[Finding, ...]
    notes: tuple[str, ...] = ()

    @property
    def failures(self) -> tuple[Finding, ...]:
        return tuple(finding for finding in self.findings if not finding.ok)

    @property
    def ok(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        width = max(len(finding.leaf) for finding in self.findings)
        rows = [
            f"  {'ok' if f.ok else 'WRONG':6}{f.what:22}{f.leaf:{width}}  error {f.error:.1e}, limit {f.limit:.1e}"
            for f in self.findings
        ]
        verdict = "All checks pass." if self.ok else f"{len(self.failures)} of {len(rows)} checks fail."
        return "\n".join([verdict, *rows, *self.notes])


def _finding(what: str, leaf: str, got: Any, want: Derivative, typical: float, tolerance: float) -> Finding:
    """`typical` stands in for the size of a derivative that is small by chance."""
    scale = max(float(np.linalg.norm(got)), float(np.linalg.norm(want.value)), typical, np.finfo(float).tiny)
    error = float(np.linalg.norm(got - want.value)) / scale
    return Finding(what, leaf, error if np.isfinite(error) else np.inf, tolerance + 3 * want.uncertainty / scale)


class _Checker:
    """The compiled derivatives of one function, and their comparison at a point."""

    def __init__(self, flat: Flattened, tolerance: float, rng: np.random.Generator) -> None:
        self.flat, self.tolerance, self.rng = flat, tolerance, rng
        self.notes: list[str] = []
        self.reverse = flat.compiled(lambda f, x: jax.value_and_grad(f)(x))
        self.forward: Callable[..., Any] | None = flat.compiled(lambda f, x, v: jax.jvp(f, (x,), (v,))[1])
        self.second = flat.compiled(lambda f, x, v: jax.jvp(jax.grad(f), (x,), (v,))[1])
        self.reverse(flat.x)
        try:
            self.forward(flat.x, flat.x)
        except TypeError as error:
            if "custom_vjp" not in str(error):
                raise
            self.forward = None
            self.second = flat.compiled(lambda f, x, v: jax.vjp(jax.grad(f), x)[1](v)[0])
            self.notes.append("Forward mode was not checked: a custom_vjp does not allow it.")

    def at(self, x: HostVector) -> tuple[list[Finding], bool]:
        """The findings at x, and whether each that failed lies on a kink."""
        findings, kinked, pairs = [], True, []
        gradient = self.reverse(x)[1]
        for leaf, where in self.flat.leaves.items():
            vector = self.flat.random(self.rng, where)
            # Half of the direction follows the gradient, so that the slope along it is never lost in noise.
            along = np.zeros_like(x)
            along[where] = np.nan_to_num(gradient[where], posinf=0, neginf=0)
            if size := np.linalg.norm(along):
                along *= np.linalg.norm(vector) / size * np.copysign(1, along @ vector)
            for direction, second_order in ((vector + along, False), (vector, True)):
                slope, bend = differentiate(self.reverse, x, direction)
                typical = float(np.linalg.norm(gradient * direction))
                got = {"gradient": (gradient[where] @ direction[where], slope, typical)}
                if self.forward:
                    got["forward mode"] = (self.forward(x, direction), slope, typical)
                if second_order:
                    pairs.append((direction, self.second(x, direction)))
                    got["Hessian product"] = (pairs[-1][1], bend, 0.0)
                for what, (value, want, floor) in got.items():
                    findings.append(_finding(what, leaf, value, want, floor, self.tolerance))
                    kinked &= findings[-1].ok or bool((slope.kink or bend.kink) and np.isfinite(value).all())
        worst = {
            (f.what, f.leaf): f for f in sorted(findings, key=lambda f: np.nan_to_num(f.error / f.limit, nan=np.inf))
        }
        findings = [worst[key] for key in dict.fromkeys((f.what, f.leaf) for f in findings)]
        return [*findings, self._symmetry(x, *map(sum, zip(*pairs, strict=True)))], kinked

    def _symmetry(self, x: HostVector, vector: Any, product: Any) -> Finding:
        other = self.flat.random(self.rng)
        back = self.second(x, other)
        typical = float(np.linalg.norm(other * product) + np.linalg.norm(vector * back)) / 2
        mirror = Derivative(vector @ back, 0.0, False)
        return _finding("Hessian symmetry", "(all)", other @ product, mirror, typical, self.tolerance)


def check_derivatives(f: Callable[[PyTree], Scalar], x: PyTree, *, tolerance: float = 1e-3, seed: int = 0) -> Check:
    """Compare f's gradient, forward-mode derivative and Hessian products with finite differences.

    Each floating-point leaf of x is checked apart, so the report says which one is wrong. The check runs
    in float64 whatever the precision of x, and picks its own step. If x sits on a kink, where no
    derivative exists, it checks at a point close by and says so.

    Args:
        f: A function from a pytree to one number, such as an `Objective`.
        x: Where to check.
        tolerance: The relative error allowed.
        seed: Of the random directions.
    """
    rng = np.random.default_rng(seed)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        flat = Flattened(f, x)
        value = flat.compiled(lambda f, x: jnp.asarray(f(x)))(flat.x)
        if value.shape or not np.isfinite(value):
            found = f"has shape {value.shape}" if value.shape else f"is {value}"
            raise InputError(f"f(x) {found}; a derivative check needs one finite number.")
        checker = _Checker(flat, tolerance, rng)
        findings, kinked = checker.at(flat.x)
        if kinked and not all(finding.ok for finding in findings):
            findings, _ = checker.at(flat.x + _NUDGE * flat.random(rng))
            checker.notes.append("x lies on a kink, so the derivatives were checked at a point close by.")
    if value.dtype != np.float64:
        checker.notes.append(
            f"f computes in {value.dtype}, which widens the limits. Give it float64 data to tighten them."
        )
    return Check(tuple(findings), tuple(checker.notes))
