"""Solver steps, and the one loop that runs them.

    driver, loop, solution, checkpoint   `solve`: when to stop, what it returns, and how it resumes
    step                                 `Step`, the protocol, and `Alternate`, which chains steps
    conjugate_gradient, newton_cg        Steps for many unknowns and smooth terms; `preconditioner` speeds them up
    proximal, quasi_newton               Steps for non-smooth terms on any unknown, and for bounds alone
    admm, primal_dual                    Steps for terms g(K x); `choice` picks one for the terms added to a method
    split_problem, split_scales          What those two are built from, with `joint_prox` and `split_stationarity`
    barrier_newton, levenberg_marquardt  Steps for a few unknowns, with dense matrices and `whitening`
    labels, coordinate_descent           Steps for two-material labels
    optax_step                           Any optax optimiser as a step
    point, block, linesearch             What steps are built from, with `trees`, `rounding` and `inner_loops`
    stationarity, newton_system          How far a point is from a minimum
    implicit, unrolling                  Derivatives of a minimum, and of a fixed number of iterations
    sensitivity                          Error bars

A new step goes in a file of its own here, and its name in `__all__` below. It subclasses `Step` and implements
`init(problem, point)`, which returns its state, and `update(problem, point, state)`, which makes one iteration and
returns an `Update`. The docstring of `Step` gives the rules and a whole example.
"""

from jbhc.solvers.admm import ADMM
from jbhc.solvers.barrier_newton import BarrierNewton
from jbhc.solvers.block import Block
from jbhc.solvers.conjugate_gradient import ConjugateGradient
from jbhc.solvers.driver import Iteration, Solution, solve, solve_differentiably
from jbhc.solvers.labels import FlipLabels
from jbhc.solvers.levenberg_marquardt import LevenbergMarquardt
from jbhc.solvers.newton_cg import NewtonCG
from jbhc.solvers.optax_step import Optax
from jbhc.solvers.point import Point
from jbhc.solvers.preconditioner import RampPreconditioner
from jbhc.solvers.primal_dual import PrimalDual
from jbhc.solvers.proximal import HardThresholding, ProximalGradient
from jbhc.solvers.quasi_newton import BoundedQuasiNewton
from jbhc.solvers.sensitivity import standard_errors
from jbhc.solvers.stationarity import Remaining
from jbhc.solvers.step import Alternate, Step, Update
from jbhc.solvers.unrolling import unroll

__all__ = [
    "ADMM",
    "Alternate",
    "BarrierNewton",
    "Block",
    "BoundedQuasiNewton",
    "ConjugateGradient",
    "FlipLabels",
    "HardThresholding",
    "Iteration",
    "LevenbergMarquardt",
    "NewtonCG",
    "Optax",
    "Point",
    "PrimalDual",
    "ProximalGradient",
    "RampPreconditioner",
    "Remaining",
    "Solution",
    "Step",
    "Update",
    "solve",
    "solve_differentiably",
    "standard_errors",
    "unroll",
]
