"""What a researcher may change in any model-based method, and the solve that honours it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jbhc._methods.base import Job
from jbhc._util.arrays import Image, Sinogram
from jbhc._util.errors import InputError
from jbhc.objective import Composite, NonSmooth, Objective, On, Unknowns
from jbhc.objective.composite import SplitTerm
from jbhc.objective.denoisers import DenoiserPrior
from jbhc.objective.term import Paths, TermLike
from jbhc.solvers import ADMM, Alternate, ConjugateGradient, Optax, PrimalDual, ProximalGradient, Solution, Step, solve
from jbhc.solvers.driver import Callback
from jbhc.solvers.numerics import depends_on
from jbhc.solvers.step import preconditioner_of


@dataclass(frozen=True)
class Customisation:
    """Options of `correct` that every model-based method takes.

    A method of one's own takes them too, if it has an argument named `custom`. It honours them by making its objective
    with `custom.objective`, starting from `custom.model` if there is one, and solving with `custom.solve`.

    Attributes:
        terms: A list of terms to add to the method's objective.
        model: In place of the method's starting model. Its floating-point leaves are fitted.
        operator: In place of the Radon operator: any linear map from the image to line integrals.
        steps: For the parts "image", "model", "labels" and "extra": a `Step` or an optax optimiser in place of
            the method's own, or None to freeze that part.
        max_iterations: The most iterations of each solve.
        tolerance: A solve ends when the objective moves by less than this share an iteration. With a step from `steps`
            the point must also be stationary, as in `solve`. Each method has its own default.
        callback: Called with an `Iteration` after each one. Returning True stops the solve.
        extra: The start of further unknowns: any pytree, as in `Unknowns`. They are fitted by conjugate gradients,
            by proximal steps if a term is `On` them, or by the image's splitting step if a `Composite` acts on them.
            They come back as `Result.extra`.
        make_image: As in `Objective`. A method that takes proximal steps on the image refuses it.
        make_sinogram: As in `Objective`. What it adds to the model's log attenuation is taken out of the corrected
            projections.
    """

    terms: Sequence[TermLike] = ()
    model: Any = None
    operator: Callable[[Image], Sinogram] | None = None
    steps: Mapping[str, Any] = field(default_factory=dict)
    max_iterations: int = 1500
    tolerance: float | None = None
    callback: Callback | None = None
    extra: PyTree = None
    make_image: Callable[[Unknowns], Image] | None = None
    make_sinogram: Callable[[Paths, Unknowns], Sinogram] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.terms, list | tuple):
            raise InputError("terms is a list, as in terms=[MyTerm(0.1)].")
        if self.extra is not None and not (self.terms or self.make_image or self.make_sinogram):
            raise InputError("Nothing would use extra; give make_sinogram, make_image or a term that does.")

    def objective(self, operator: Callable[[Image], Sinogram], terms: Sequence[TermLike]) -> Objective:
        """A method's objective, with the user's changes.

        Args:
            operator: The method's projector, such as `job.radon`. The user's takes its place.
            terms: The method's own. The user's follow them.

        Returns:
            The objective, with the user's `make_image` and `make_sinogram`.
        """
        return Objective(
            operator if self.operator is None else self.operator,
            [*terms, *self.terms],
            make_image=self.make_image,
            make_sinogram=self.make_sinogram,
        )

    def image(self, unknowns: Unknowns) -> Image:
        """The image that the unknowns stand for.

        Args:
            unknowns: Such as a solution's.

        Returns:
            What the user's `make_image` makes of them, or else their own image.
        """
        return unknowns.image if self.make_image is None else self.make_image(unknowns)

    def solve(
        self, job: Job, objective: Objective, start: Unknowns, steps: Mapping[str, Step], *, tolerance: float
    ) -> Solution:
        """Alternate a method's steps, with the user's changes.

        Args:
            job: It says whether to show progress, and where to keep checkpoints.
            objective: What to minimise.
            start: Where to begin. If it has no `extra`, it gets the user's.
            steps: The method's own, in the order in which they run, each under the name of the part that it moves.
            tolerance: The method's default.

        Returns:
            As `jbhc.solve` does. Unless the user gave a step, it stops as with `stop="plateau"`.

        Raises:
            InputError: If the user's steps name a part that the method does not have, or freeze every part.
        """
        if start.extra is None:
            start = Unknowns(start.image, start.model, start.labels, self.extra)
        suitable_steps = self._suited_to_problem(steps, objective, start)
        # The methods' own steps choose their own lengths, so they level off only near a minimum. A user's may not.
        has_user_step = any(step is not None for step in self.steps.values())
        has_splitting_step = isinstance(suitable_steps.get("image"), ADMM | PrimalDual)  # nor may these
        return solve(
            objective,
            start,
            Alternate(*self._with_user_steps(suitable_steps)),
            max_iterations=self.max_iterations,
            tolerance=tolerance if self.tolerance is None else self.tolerance,
            stop="stationary" if has_user_step or has_splitting_step else "plateau",
            callback=self.callback,
            progress=job.progress,
            checkpoint=job.checkpoint,
        )

    def _suited_to_problem(
        self, method_steps: Mapping[str, Step], objective: Objective, start: Unknowns
    ) -> dict[str, Step]:
        """The method's steps, adapted to the unknowns and to the user's terms."""
        steps = dict(method_steps)
        if not _has_parameters(start.model):
            steps.pop("model", None)
        if self.extra is not None and _has_parameters(start.extra):
            has_prox = any(isinstance(term, On) and term.part.partition(".")[0] == "extra" for term in self.terms)
            steps.setdefault("extra", ProximalGradient(part="extra") if has_prox else ConjugateGradient("extra"))

        if "image" in steps:
            steps["image"] = step_for_terms(steps["image"], self.terms)

        # Conjugate gradients cannot move what a term g(Kx) acts on, so the image's splitting step moves that too.
        image_step = steps.get("image")
        extra_is_ours = "extra" in steps and "extra" not in method_steps and not {"image", "extra"} & set(self.steps)
        if isinstance(image_step, ADMM | PrimalDual) and extra_is_ours and _composite_acts_on_extra(objective, start):
            steps["image"] = replace(image_step, part=("image", "extra"))
            del steps["extra"]
        return steps

    def _with_user_steps(self, method_steps: Mapping[str, Step]) -> list[Step]:
        """The steps to run: the user's in place of the method's, and none for a frozen part."""
        unknown_parts = set(self.steps) - set(method_steps)
        if unknown_parts:
            raise InputError(
                f"steps names {', '.join(sorted(unknown_parts))}, "
                f"but this method's parts are {', '.join(method_steps)}."
            )
        steps = []
        for name, method_step in method_steps.items():
            step = self.steps.get(name, method_step)
            if step is None:
                continue
            if not isinstance(step, Step):
                # An optax optimiser moves what the method's step would have, such as only the model's spectrum.
                step = Optax(step, getattr(method_step, "part", name))
            steps.append(step)
        if not steps:
            raise InputError("Every part is frozen, so there is nothing to solve for.")
        return steps


def _composite_acts_on_extra(objective: Objective, start: Unknowns) -> bool:
    transforms = [term.transform for term in objective.terms if isinstance(term, Composite)]
    arrays, constants = eqx.partition(start.extra, eqx.is_inexact_array)

    def transformed(extra: PyTree) -> PyTree:
        prediction = objective.predict(Unknowns(start.image, start.model, start.labels, eqx.combine(extra, constants)))
        return [transform(prediction) for transform in transforms]

    return bool(transforms) and depends_on(transformed, arrays)


def _has_parameters(tree: PyTree) -> bool:
    return any(eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(tree))


# Which step on the image can handle the terms that are added to a method.


def step_for_terms(step: Step, added_terms: Sequence[TermLike]) -> Step:
    """A method's step on the image, or one in its place if that cannot use the added terms.

    Any step but these two is what makes its method, and stays. It refuses by name a term that it cannot use.
    """
    if not isinstance(step, ConjugateGradient | ProximalGradient):
        return step
    if any(isinstance(term, DenoiserPrior) for term in added_terms):
        return ADMM("image", preconditioner_of(step))
    if any(isinstance(term, SplitTerm) and not isinstance(term, On) for term in added_terms):
        return PrimalDual("image", preconditioner_of(step))
    if any(isinstance(term, NonSmooth) or (isinstance(term, On) and term.part == "image") for term in added_terms):
        return ProximalGradient()  # with no scaling, which suits only some proxes
    return step
