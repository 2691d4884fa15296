"""Which step on the image can handle the terms that are added to a method."""

from collections.abc import Sequence

from jbhc.objective import NonSmooth, On
from jbhc.objective.composite import SplitTerm
from jbhc.objective.denoisers import DenoiserPrior
from jbhc.objective.term import TermLike
from jbhc.solvers.admm import ADMM
from jbhc.solvers.conjugate_gradient import ConjugateGradient
from jbhc.solvers.primal_dual import PrimalDual
from jbhc.solvers.proximal import ProximalGradient
from jbhc.solvers.step import Step, preconditioner_of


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
