"""Solver steps, and the one loop that runs them.

    driver, loop, checkpoint  `solve`: when to stop, what it returns, and how it resumes. Start here
    step                      `Step`, the protocol, and `Alternate`, which chains steps
    smooth/, nonsmooth/       The steps, with one file for each algorithm
    derivatives/              Derivatives of a solve, and error bars
    block, linesearch         What steps are built from, with `numerics`
    stationarity              How far a point is from a minimum

A new step goes in a file of its own, and its name in `__all__` below. It subclasses `Step` and implements
`init(problem, point)`, which returns its state, and `update(problem, point, state)`, which makes one iteration and
returns an `Update`. The docstring of `Step` gives the rules and a whole example.
"""

from jbhc.solvers.block import Block, Point
from jbhc.solvers.derivatives.sensitivity import standard_errors
from jbhc.solvers.derivatives.unrolling import unroll
from jbhc.solvers.driver import Iteration, Solution, solve, solve_differentiably
from jbhc.solvers.nonsmooth.admm import ADMM
from jbhc.solvers.nonsmooth.labels import FlipLabels
from jbhc.solvers.nonsmooth.primal_dual import PrimalDual
from jbhc.solvers.nonsmooth.proximal import HardThresholding, ProximalGradient
from jbhc.solvers.nonsmooth.quasi_newton import BoundedQuasiNewton
from jbhc.solvers.smooth.barrier_newton import BarrierNewton
from jbhc.solvers.smooth.conjugate_gradient import ConjugateGradient, RampPreconditioner
from jbhc.solvers.smooth.levenberg_marquardt import LevenbergMarquardt
from jbhc.solvers.smooth.newton_cg import NewtonCG
from jbhc.solvers.smooth.optax_step import Optax
from jbhc.solvers.stationarity import Remaining
from jbhc.solvers.step import Alternate, Step, Update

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
