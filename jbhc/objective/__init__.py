"""Objective terms, their sum, and checks of their derivatives."""

from jbhc.objective.check import Check, check_derivatives
from jbhc.objective.constraints import Barrier, LogBarrier, NegativityPenalty, NonNegative
from jbhc.objective.data import LeastSquares, Poisson, WeightedLeastSquares
from jbhc.objective.hessian import dense_hessian, hessian_vector_product
from jbhc.objective.neighbours import QGGMRF, LabelPrior, ThresholdCoupling
from jbhc.objective.objective import Objective
from jbhc.objective.term import NonSmooth, Prediction, Squares, Term, Unknowns

__all__ = [
    "QGGMRF",
    "Barrier",
    "Check",
    "LabelPrior",
    "LeastSquares",
    "LogBarrier",
    "NegativityPenalty",
    "NonNegative",
    "NonSmooth",
    "Objective",
    "Poisson",
    "Prediction",
    "Squares",
    "Term",
    "ThresholdCoupling",
    "Unknowns",
    "WeightedLeastSquares",
    "check_derivatives",
    "dense_hessian",
    "hessian_vector_product",
]
