"""Solver steps, and the loop that runs them."""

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
