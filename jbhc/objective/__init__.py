"""What a solver minimises: the terms, their sum, and checks of their derivatives.

term             What a term sees, and the kinds of term. Read this first
objective        The sum of terms over one shared prediction
data             Data terms
constraints      Terms that keep the unknowns physical
variation        Priors on the image's gradient
composite        Terms g(K x), whose g is one of the `penalties`; `generalised_variation` is such a term
any_unknown      Penalties on any unknown, joint total variation, and a dictionary
piecewise        Priors for a few uniform materials, seen from few directions
denoisers        Denoisers as priors
neighbours       Priors on neighbouring pixels and on material labels
wavelets         Wavelet transforms, and sparsity in them
hessian          Second derivatives, and Taylor remainders
check            Autodiff against finite differences
operator_checks  Checks of an adjoint and of a proximal operator
testing          All the checks that suit a term, a model or an operator, in one line
differences      What a check returns, and the finite differences behind it

A new term is a function of a `Prediction`, a `Composite`, or a subclass of `Term`, `Squares`, `NonSmooth` or `Barrier`,
and can live outside the package. One that ships goes in the file of its kind, with its name in `__all__` and an
example in test_every_derivative.py.
"""

from jbhc.objective.any_unknown import ConvolutionalDictionary, JointTotalVariation, On
from jbhc.objective.check import check_derivatives
from jbhc.objective.composite import Composite, GroupSparsity
from jbhc.objective.constraints import (
    Barrier,
    Bounds,
    KnownOutline,
    LogBarrier,
    NegativityPenalty,
    NonNegative,
    ScaleAnchor,
)
from jbhc.objective.data import LeastSquares, Poisson, WeightedLeastSquares
from jbhc.objective.denoisers import RED, PlugAndPlay
from jbhc.objective.differences import Check
from jbhc.objective.generalised_variation import TotalGeneralisedVariation
from jbhc.objective.hessian import dense_hessian, hessian_vector_product, taylor_remainders
from jbhc.objective.neighbours import QGGMRF, LabelPrior, ThresholdCoupling
from jbhc.objective.objective import Objective
from jbhc.objective.operator_checks import check_prox, check_transpose
from jbhc.objective.penalties import L0, L1, L21, Ball, Box, Nuclear, Penalty
from jbhc.objective.piecewise import DirectionalTotalVariation, Discreteness, RegionFlatness
from jbhc.objective.term import NonSmooth, Prediction, Squares, Term, Unknowns
from jbhc.objective.testing import assert_sound
from jbhc.objective.variation import Huber, SmoothTotalVariation, TotalVariation
from jbhc.objective.wavelets import UndecimatedWaveletL1, Wavelet, WaveletL1, WaveletSparsity

__all__ = [
    "L0",
    "L1",
    "L21",
    "QGGMRF",
    "RED",
    "Ball",
    "Barrier",
    "Bounds",
    "Box",
    "Check",
    "Composite",
    "ConvolutionalDictionary",
    "DirectionalTotalVariation",
    "Discreteness",
    "GroupSparsity",
    "Huber",
    "JointTotalVariation",
    "KnownOutline",
    "LabelPrior",
    "LeastSquares",
    "LogBarrier",
    "NegativityPenalty",
    "NonNegative",
    "NonSmooth",
    "Nuclear",
    "Objective",
    "On",
    "Penalty",
    "PlugAndPlay",
    "Poisson",
    "Prediction",
    "RegionFlatness",
    "ScaleAnchor",
    "SmoothTotalVariation",
    "Squares",
    "Term",
    "ThresholdCoupling",
    "TotalGeneralisedVariation",
    "TotalVariation",
    "UndecimatedWaveletL1",
    "Unknowns",
    "Wavelet",
    "WaveletL1",
    "WaveletSparsity",
    "WeightedLeastSquares",
    "assert_sound",
    "check_derivatives",
    "check_prox",
    "check_transpose",
    "dense_hessian",
    "hessian_vector_product",
    "taylor_remainders",
]
