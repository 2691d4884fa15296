"""What a researcher may change in any model-based method, and the solve that honours it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax

from jbhc._methods.base import Job
from jbhc._util.arrays import Image, Sinogram
from jbhc._util.errors import InputError
from jbhc.objective import NonSmooth, Objective, Unknowns
from jbhc.objective.term import TermLike
from jbhc.solvers import Alternate, ConjugateGradient, Optax, ProximalGradient, Solution, Step, solve
from jbhc.solvers.driver import Callback


@dataclass(frozen=True)
class Customisation:
    """Options of `correct` that every model-based method takes.

    Attributes:
        terms: Added to the method's objective.
        model: In place of the method's starting model. Its floating-point leaves are fitted.
        operator: In place of the Radon operator: any linear map from the image to line integrals.
        steps: For the parts "image", "model" and "labels": a `Step` or an optax optimiser in place of the
            method's own, or None to freeze that part.
        max_iterations, tolerance, callback: As in `solve`; each method has its own default tolerance.
    """

    terms: Sequence[TermLike] = ()
    model: Any = None
    operator: Callable[[Image], Sinogram] | None = None
    steps: Mapping[str, Any] = field(default_factory=dict)
    max_iterations: int = 1500
    tolerance: float | None = None
    callback: Callback | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.terms, list | tuple):
            raise InputError("terms is a list, as in terms=[MyTerm(0.1)].")

    def objective(self, operator: Callable[[Image], Sinogram], terms: Sequence[TermLike]) -> Objective:
        return Objective(operator if self.operator is None else self.operator, [*terms, *self.terms])

    def solve(
        self, objective: Objective, start: Unknowns, own: Mapping[str, Step], tolerance: float, job: Job
    ) -> Solution:
        """Run a method's own steps, each under the name of its part, with the user's changes."""
        steps: dict[str, Any] = dict(own)
        if not any(map(eqx.is_inexact_array, jax.tree.leaves(start.model))):
            steps.pop("model", None)  # it has nothing to fit
        if any(isinstance(term, NonSmooth) for term in self.terms) and isinstance(
            steps.get("image"), ConjugateGradient | ProximalGradient
        ):
            steps["image"] = ProximalGradient()
        if unknown := set(self.steps) - set(steps):
            raise InputError(
                f"steps names {', '.join(sorted(unknown))}, but this method's parts are {', '.join(steps)}."
            )
        for name, step in self.steps.items():
            part = getattr(steps[name], "part", name)
            steps[name] = step if step is None or isinstance(step, Step) else Optax(step, part)
        active = [step for step in steps.values() if step is not None]
        if not active:
            raise InputError("Every part is frozen, so there is nothing to solve for.")
        return solve(
            objective,
            start,
            Alternate(*active),
            max_iterations=self.max_iterations,
            tolerance=tolerance if self.tolerance is None else self.tolerance,
            callback=self.callback,
            progress=job.progress,
            checkpoint=job.checkpoint,
        )
