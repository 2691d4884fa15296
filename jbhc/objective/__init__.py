"""Objective terms, their sum, and checks of their derivatives."""

from jbhc.objective.check import Check, check_derivatives
from jbhc.objective.constraints import Barrier, LogBarrier, NegativityPenalty
from jbhc.objective.data import LeastSquares, Poisson, WeightedLeastSquares
from jbhc.objective.hessian import dense_hessian, hessian_vector_product
from jbhc.objective.objective import Objective
from jbhc.objective.term import Prediction, Squares, Term, Unknowns

__all__ = [
    "Barrier",
    "Check",
    "LeastSquares",
    "LogBarrier",
    "NegativityPenalty",
    "Objective",
    "Poisson",
    "Prediction",
    "Squares",
    "Term",
    "Unknowns",
    "WeightedLeastSquares",
    "check_derivatives",
    "dense_hessian",
    "hessian_vector_product",
]
