"""Solver steps, and the one loop that runs them.

    driver, loop, solution, checkpoint   `solve`: when to stop, what it returns, and how it resumes
    step                                 `Step`, the protocol, and `Alternate`, which chains steps
    conjugate_gradient, newton_cg        Steps for many unknowns and smooth terms; `preconditioner` speeds them up
    proximal                             Steps on the image for non-smooth terms
    barrier_newton, levenberg_marquardt  Steps for a few unknowns, with dense matrices
    labels, coordinate_descent           Steps for two-material labels
    optax_step                           Any optax optimiser as a step
    point, block, linesearch             What steps are built from, with `trees` and `rounding`
    sensitivity                          Derivatives of a minimum, and error bars

A new step goes in a file of its own here, and its name in `__all__` below. It subclasses `Step` and implements
`init(problem, point)`, which returns its state, and `update(problem, point, state)`, which makes one iteration and
returns an `Update`. The docstring of `Step` gives the rules and a whole example.
"""

from jbhc.solvers.barrier_newton import BarrierNewton
from jbhc.solvers.conjugate_gradient import ConjugateGradient
from jbhc.solvers.driver import Iteration, Solution, solve
from jbhc.solvers.labels import FlipLabels
from jbhc.solvers.levenberg_marquardt import LevenbergMarquardt
from jbhc.solvers.newton_cg import NewtonCG
from jbhc.solvers.optax_step import Optax
from jbhc.solvers.preconditioner import RampPreconditioner
from jbhc.solvers.proximal import HardThresholding, ProximalGradient
from jbhc.solvers.sensitivity import solve_differentiably, standard_errors
from jbhc.solvers.step import Alternate, Step

__all__ = [
    "Alternate",
    "BarrierNewton",
    "ConjugateGradient",
    "FlipLabels",
    "HardThresholding",
    "Iteration",
    "LevenbergMarquardt",
    "NewtonCG",
    "Optax",
    "ProximalGradient",
    "RampPreconditioner",
    "Solution",
    "Step",
    "solve",
    "solve_differentiably",
    "standard_errors",
]
