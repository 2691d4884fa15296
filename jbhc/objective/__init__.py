"""Objective terms, their sum, and checks of their derivatives."""

from jbhc.objective.check import Check, check_derivatives
from jbhc.objective.constraints import Barrier, KnownOutline, LogBarrier, NegativityPenalty, NonNegative, ScaleAnchor
from jbhc.objective.data import LeastSquares, Poisson, WeightedLeastSquares
from jbhc.objective.hessian import dense_hessian, hessian_vector_product
from jbhc.objective.neighbours import QGGMRF, LabelPrior, ThresholdCoupling
from jbhc.objective.objective import Objective
from jbhc.objective.operator_checks import check_prox, check_transpose
from jbhc.objective.taylor import taylor_remainders
from jbhc.objective.term import NonSmooth, Prediction, Squares, Term, Unknowns
from jbhc.objective.variation import Huber, SmoothTotalVariation, TotalVariation
from jbhc.objective.wavelets import Wavelet, WaveletL1, WaveletSparsity

__all__ = [
    "QGGMRF",
    "Barrier",
    "Check",
    "Huber",
    "KnownOutline",
    "LabelPrior",
    "LeastSquares",
    "LogBarrier",
    "NegativityPenalty",
    "NonNegative",
    "NonSmooth",
    "Objective",
    "Poisson",
    "Prediction",
    "ScaleAnchor",
    "SmoothTotalVariation",
    "Squares",
    "Term",
    "ThresholdCoupling",
    "TotalVariation",
    "Unknowns",
    "Wavelet",
    "WaveletL1",
    "WaveletSparsity",
    "WeightedLeastSquares",
    "check_derivatives",
    "check_prox",
    "check_transpose",
    "dense_hessian",
    "hessian_vector_product",
    "taylor_remainders",
]
