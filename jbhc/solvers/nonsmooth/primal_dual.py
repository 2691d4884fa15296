"""A primal-dual step, for any number of non-smooth terms g(K x)."""

from typing import NamedTuple

import equinox as eqx

from jbhc._util.errors import InputError
from jbhc.solvers.block import Part, Point, Problem, joined
from jbhc.solvers.nonsmooth.joint_prox import (
    Iterate,
    Shift,
    advance,
    first_iterate,
    probe_estimate,
    shift_between,
    shifted,
)
from jbhc.solvers.nonsmooth.splitting import Scales, SplitProblem, measure_scales
from jbhc.solvers.stationarity import Preconditioner, Remaining
from jbhc.solvers.step import Step, Update


class _State(NamedTuple):
    scales: Scales
    iterate: Iterate
    infeasibility: Shift  # from the point that was returned to the algorithm's own


class PrimalDual(Step):
    """Primal-dual steps on f(x) + sum_i g_i(K_i x): the iteration of Loris and Verhoeven (2011), nested and sped up.

    f is the smooth terms, which need not be convex or quadratic. The others are `Composite`, `NonSmooth` and the like.
    With S a metric, s the step length and g* the conjugate of g, an iteration from the extrapolated point v is

        y_i <- prox_(c_i g_i*)(y_i + c_i K_i (v - s S (grad f(v) + K^T y))),    `dual_iterations` times
        x <- v - s S (grad f(v) + K^T y).

    The first line finds the prox of all the g_i together, so a fixed point is a minimum of the whole objective. S and
    the c_i come from power iterations at the start. A step that is too long for f is not taken, and s is halved. v has
    the momentum of `ProximalGradient`, which restarts when it leads uphill. The objective may rise on the way.

    An iteration costs one projection and one back-projection, and one more projection if the image has `NonSmooth`
    constraints, onto which the image that is returned is projected. A K that uses the line integrals is projected in
    every dual iteration, so `ADMM` suits that better.

    Args:
        part: The dotted name of what is changed, or several, such as ("image", "extra.sparse").
        preconditioner: A symmetric, positive linear map of the image, such as a `RampPreconditioner`. It changes the
            way and not the minimum, except that pixels which it masks out are frozen.
        dual_iterations: More make each iteration's prox more exact, and changing it recompiles.
        accelerate: False leaves out all momentum. That is slower, and is the form for which convergence is proved.

    Raises:
        InputError: If `dual_iterations` is below 1. In a solve, if a K is not linear or a term is a denoiser prior.

    Example:
        >>> import numpy as np
        >>> from jbhc import Objective, Unknowns, objective, solvers
        >>> edge = np.array([[0.0, 0.0, 1.0, 1.0]])
        >>> terms = [objective.LeastSquares(edge), objective.TotalVariation(0.2), objective.Bounds(upper=0.8)]
        >>> solution = solvers.solve(Objective(lambda image: image, terms), Unknowns(0 * edge), solvers.PrimalDual())
        >>> solution.status, np.allclose(solution.unknowns.image, [[0.1, 0.1, 0.8, 0.8]], atol=1e-3)
        ('converged', True)
    """

    part: Part = eqx.field(static=True, default="image")
    preconditioner: Preconditioner = None
    dual_iterations: int = eqx.field(static=True, default=10)
    accelerate: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        if self.dual_iterations < 1:
            raise InputError("dual_iterations must be at least 1.")

    def init(self, problem: Problem, point: Point) -> _State:
        split = SplitProblem(problem, point, self.part)
        split.require_linear()
        if split.denoisers:
            raise InputError(f"PrimalDual needs a true prox, which {' and '.join(split.denoisers)} lacks; use ADMM.")
        iterate = first_iterate(split)
        return _State(measure_scales(split, self.preconditioner), iterate, infeasibility=iterate.change)

    def update(self, problem: Problem, point: Point, state: _State) -> Update:
        split = SplitProblem(problem, point, self.part)
        if split.has_constraints:
            point = shifted(split, point, 1.0, state.infeasibility)
        point, iterate = advance(
            split, state.scales, self.preconditioner, point, state.iterate, self.dual_iterations, self.accelerate
        )
        feasible = split.feasible(point)
        new_state = _State(state.scales, iterate, shift_between(split, feasible, point))
        return Update(feasible, new_state, failed=iterate.rejected)

    def remaining(self, problem: Problem, point: Point, state: _State) -> Remaining:
        return self._remaining_with((), problem, point, state)

    def _remaining_with(self, smooth_part: Part, problem: Problem, point: Point, state: _State) -> Remaining:
        together = SplitProblem(problem, point, joined(self.part, smooth_part))
        return probe_estimate(together, self.preconditioner, state.iterate.duals)
