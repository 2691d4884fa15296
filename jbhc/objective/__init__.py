"""What a solver minimises: the terms, their sum, and checks of their derivatives.

term             What a term sees, and the kinds of term. Read this first
objective        The sum of terms over one shared prediction
data             Data terms
constraints      Terms that keep the unknowns physical
variation        Priors on the image's gradient
neighbours       Priors on neighbouring pixels and on material labels
wavelets         A wavelet transform, and sparsity in it
hessian          Second derivatives
check            Autodiff against finite differences
operator_checks  Checks of an adjoint and of a proximal operator
taylor           Taylor remainders
findings         What a check returns
differences      The finite differences behind the checks

A new term is a function of a `Prediction`, or a subclass of `Term`, `Squares`, `NonSmooth` or `Barrier`, and can live
outside the package. One that ships goes in the file of its kind, with an example in test_every_derivative.py.
"""

from jbhc.objective.check import check_derivatives
from jbhc.objective.constraints import Barrier, KnownOutline, LogBarrier, NegativityPenalty, NonNegative, ScaleAnchor
from jbhc.objective.data import LeastSquares, Poisson, WeightedLeastSquares
from jbhc.objective.findings import Check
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
