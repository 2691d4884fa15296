"""Derivative checks over every model, operator and term that the package ships, found by walking it."""

import importlib
import inspect
import pkgutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbhc
from jbhc import Geometry, Grid, Objective, Unknowns, check_derivatives, models, objective, physics
from jbhc._methods.auto import terms as auto_terms
from jbhc._methods.auto.model import BlindModel
from jbhc._methods.auto_tv.beam import BeamPrior, Expansion
from jbhc._methods.calibrate.model import ScannerModel, UsualScanner
from jbhc._radon.fbp.filtering import ViewFilter
from jbhc._radon.fbp.points import PointInverse
from jbhc._radon.operator import Operator
from jbhc.objective import NonSmooth, check_prox, check_transpose, dense_hessian
from jbhc.objective.denoisers import DenoiserPrior
from jbhc.solvers.nonsmooth.coordinate_descent import ray_derivatives

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compile")]

for module in pkgutil.walk_packages(jbhc.__path__, "jbhc."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)


def shipped(base):
    """The package's own subclasses of `base`, at any depth."""
    found = {child for direct in base.__subclasses__() for child in (direct, *shipped(direct))}
    return sorted((kind for kind in found if kind.__module__.startswith("jbhc.")), key=lambda kind: kind.__name__)


def concrete(kinds):
    return [kind for kind in kinds if not inspect.isabstract(kind)]


RNG = np.random.default_rng(0)
IMAGE = RNG.normal(0.5, 0.5, (10, 9))
MEASURED = RNG.uniform(0.1, 2, (10, 9))
PATHS = RNG.uniform(-0.05, 3, 7)  # of one material
PATH_PAIRS = RNG.uniform(0.05, 3, (2, 7))  # of two
SPECTRAL = models.MassAttenuation([0.2, 0.5, 0.3], [0.5, 1.0, 2.0])
PHOTO_COMPTON = models.PhotoCompton([0.4, 0.6], [1.1, 0.9], [2.0, 0.4], [0.5, 1.2], [0.2, 0.7])

# A new model needs a line here: an instance, and what to call it with.
MODELS = {
    "Linear": lambda: (models.Linear(), PATHS),
    "MassAttenuation": lambda: (SPECTRAL, PATHS),
    "HatSpectrum": lambda: (models.HatSpectrum(SPECTRAL.spectrum, SPECTRAL.grid), PATHS),
    "PhotonEnergy": lambda: (models.PhotonEnergy([0.4, 0.6], [[1.0, 0.4], [3.0, 0.7]]), PATH_PAIRS),
    "TwoMaterialPolynomial": lambda: (
        models.TwoMaterialPolynomial(RNG.normal(size=7), models.free_powers(3, False)),
        PATH_PAIRS,
    ),
    "SharedSpectrum": lambda: (
        models.SharedSpectrum([0.4, 0.6], [0.5, 2.0], [1.0, 2.0], [0.3, 0.8], [0.02, 0.01]),
        PATH_PAIRS,
    ),
    "Glare": lambda: (models.Glare([0.1, 0.05], [1.0, 3.0]), PATH_PAIRS),
    "Scatter": lambda: (models.Scatter([0.03, 0.01], [1.0, 3.0]), PATH_PAIRS),
    "Blur": lambda: (models.Blur(0.7), PATH_PAIRS),
    "Scanner": lambda: (
        models.Scanner(
            SPECTRAL, models.Blur(0.7), models.Glare([0.1], [2.0]), models.Scatter([0.02], [3.0]), 0.1, 0.02
        ),
        PATH_PAIRS,
    ),
    "PhotoCompton": lambda: (PHOTO_COMPTON, PATH_PAIRS),
    "RadialBasis": lambda: (
        models.RadialBasis([3.0, 3.0], RNG.random((4, 2)), RNG.random(4), [1.0, 2.0], 0.1),
        PATH_PAIRS,
    ),
}
# A new term needs a line here: its arguments.
TERMS = {
    "LeastSquares": (MEASURED,),
    "WeightedLeastSquares": (MEASURED, MEASURED),
    "Poisson": (MEASURED, 50.0),
    "NegativityPenalty": (2.0,),
    "NonNegative": (),
    "KnownOutline": (MEASURED > 1,),
    "ScaleAnchor": (2.0, 1.5),
    "LogBarrier": (0.3, 1.1),
    "QGGMRF": (2.0, 0.2),
    "LabelPrior": (2.0,),
    "ThresholdCoupling": (0.4, 0.6),
    "SmoothTotalVariation": (2.0, 0.1, 0.5),
    "DirectionalTotalVariation": (2.0, 0.1, 0.5, 25.0, 0.4),
    "RegionFlatness": ((2 * MEASURED).astype(int), MEASURED, 5),
    "Discreteness": (0.7, 0.8, 2.0),
    "BandAnchor": (np.stack([IMAGE, MEASURED]), MEASURED),
    "Huber": (2.0, 0.7),
    "TotalVariation": (0.2, 400),
    "WaveletL1": (0.2, objective.Wavelet("db2", 2)),
    "Bounds": (0.1, 0.9),
    "Composite": (objective.L21(0.3), lambda prediction: jnp.diff(prediction.image)),
    "On": ("model.spectrum", objective.L1(0.3)),
    "JointTotalVariation": (0.3, "extra", True),
    "GroupSparsity": (0.3, (3, 2)),
    "TotalGeneralisedVariation": (0.3, 1.5),
    "UndecimatedWaveletL1": (0.2, objective.Wavelet("db2", 1)),
    "WaveletSparsity": (20.0, objective.Wavelet("haar", 2)),
}
GEOMETRIES = {
    "parallel": Geometry([0, 50, 100], 9, 1.0),
    "fan": Geometry([0, 100, 230], 9, 1.5, 20, 30),
    "stack": Geometry([0, 50, 100], 9, 1.0, rows=4),
    "cone": Geometry([0, 100, 230], 9, 1.5, 20, 30, rows=4),
}


def auto_example(kind):
    """One of `auto`'s terms, whose unknowns are the line integrals of three bands and a model with everything on."""
    rng, geometry = np.random.default_rng(0), GEOMETRIES["fan"]
    measured = rng.uniform(0.5, 2, geometry.shape)
    greys, masses = np.array([0.1, 0.3, 1.0]), np.array([0.2, 0.5, 0.3])
    model = BlindModel.of_bands(jbhc.Scan(measured, geometry), greys, masses, 0.3, None).held()
    model = model.changed(**{name: rng.uniform(0.1, 0.4, value.shape) for name, value in vars(model.free).items()})
    if kind is auto_terms.Flatness:
        inverse = PointInverse.at(ViewFilter(geometry, "ramp"), *rng.uniform(-2, 2, (3, 5)))
        regions = objective.RegionFlatness(np.array([0, 1, 1, 2, 2, 0, 3, 3, 3, 3]), rng.uniform(0.5, 2, 10), 4)
        term = kind(rng.random(5), rng.random((3, 5)), measured, 1 + measured, inverse, regions)
    elif kind is auto_terms.BandBalance:
        term = kind(measured, rng.normal(size=(3, *geometry.shape)), rng.random(3))
    elif kind is auto_terms.ViewConsistency:
        term = kind(measured / 10, measured, 1 + measured, rng.normal(size=(4, *geometry.shape)))
    else:
        term = kind(np.array(2.0), rng.random(2), rng.random(2), np.array(0.6), rng.random(6))
    return term, jax.device_put(Unknowns(rng.uniform(0.05, 1, (3, *geometry.shape)), model))


class Held(eqx.Module):
    """A model's parameters alone."""

    free: eqx.Module

    def __call__(self, paths):
        return paths


def name(kind):
    return kind.__name__


@pytest.mark.parametrize("kind", [k for k in shipped(eqx.Module) if k.__module__.startswith("jbhc.models")], ids=name)
def test_model(kind):
    def f(model_and_paths):
        model, paths = model_and_paths
        return jnp.sum(jnp.sin(model(paths)))

    report = check_derivatives(f, MODELS[kind.__name__]())
    assert report.ok, report


# Denoiser priors have no value. Their derivatives are those of `unroll`, which test_splitting.py checks.
VALUED_TERMS = [kind for kind in concrete(shipped(jbhc.Term)) if not issubclass(kind, DenoiserPrior)]


@pytest.mark.parametrize("kind", [kind for kind in VALUED_TERMS if kind.__name__[0] != "_"], ids=name)
def test_term(kind):
    def f(term_and_unknowns):
        term, unknowns = term_and_unknowns
        return Objective(models.Linear(), [term])(unknowns)

    if kind.__module__ == auto_terms.__name__:  # what these hold is data, and some of it is tables
        term, unknowns = auto_example(kind)
        report = check_derivatives(Objective(models.Linear(), [term]), unknowns)
    elif kind is UsualScanner:
        term, model = kind(), ScannerModel.usual((physics.material("Al"),), 1, 100.0, 50.0)
        unknowns = Unknowns(IMAGE, Held(jax.tree.map(lambda leaf: leaf + 0.3, model.free)))
        report = check_derivatives(Objective(models.Linear(), [term]), unknowns)
    elif kind is BeamPrior:
        term = kind(PATHS, PATH_PAIRS)
        unknowns = Unknowns(IMAGE, Expansion(np.array([0.3, -0.2]), MEASURED, MEASURED, np.stack([IMAGE, MEASURED])))
        report = check_derivatives(f, (term, unknowns))
    else:
        labelled = kind in (objective.LabelPrior, objective.ThresholdCoupling)
        term = kind(*TERMS[kind.__name__])
        extra = {"tgv_slope": np.stack([MEASURED, -IMAGE])} if kind is objective.TotalGeneralisedVariation else None
        extra = np.stack([MEASURED, IMAGE]) if kind is objective.JointTotalVariation else extra
        unknowns = Unknowns(IMAGE, SPECTRAL, MEASURED > 1 if labelled else None, extra)
        report = check_derivatives(f, (term, unknowns))
    assert report.ok, report
    if isinstance(term, NonSmooth):
        report = check_prox(term, unknowns, 0.8)
        assert report.ok, report
    if isinstance(term, objective.Squares):
        total = Objective(models.Linear(), [term])
        assert total(unknowns) == pytest.approx(float(np.sum(total.residual(unknowns) ** 2)) / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "beam"),
    [
        (kind, beam)
        for kind in concrete(shipped(Operator))
        for beam in GEOMETRIES
        if kind is not jbhc.ShardedRadon or beam == "parallel"
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_operator(kind, beam):
    operator = kind(jbhc.Radon(GEOMETRIES[beam], 6)) if kind is jbhc.ShardedRadon else kind(GEOMETRIES[beam], 6)
    image = np.random.default_rng(0).random(operator.grid.shape)
    for report in check_transpose(operator, image), check_derivatives(lambda x: jnp.sin(operator(x)).sum(), image):
        assert report.ok, report


@pytest.mark.parametrize("beam", ["fan", "cone"])
def test_direct_operator_with_respect_to_geometry(beam):
    geometry = GEOMETRIES[beam].replace(angles_deg=[3, 100, 230], axis_column=4.3, mid_row=1.2 * (beam == "cone"))
    grid = Grid(6, 1.1, 4 if beam == "cone" else None)
    image = np.random.default_rng(0).random(grid.shape)
    report = check_derivatives(lambda geometry: jnp.sin(jbhc.DirectRadon(geometry, grid)(image)).sum(), geometry)
    assert report.ok and "x.axis_column" in str(report), report


def test_solving_for_line_integrals():
    def f(arguments):
        model, measured, hardening, excess = arguments
        return model.line_integrals(measured, hardening, excess).sum()

    report = check_derivatives(f, (PHOTO_COMPTON, PATH_PAIRS, 0.3, PATH_PAIRS / 9))
    assert report.ok, report


def test_gus_hessians(x64):
    """The spectrum's, printed after (17), and the image's form Phi^T W Phi + nu diag(alpha < 0)."""
    radon = jbhc.Radon(GEOMETRIES["parallel"], 5)
    rng = np.random.default_rng(1)
    image = rng.normal(0.2, 0.2, (5, 5))
    z = rng.uniform(0, 2, (3, 9))
    spectrum = np.array([0.2, 0.5, 0.3])
    grid = np.array([0.5, 1.0, 2.0])
    total = Objective(radon, [objective.LeastSquares(z), objective.NegativityPenalty(3.0)])
    phi = np.asarray(radon(np.eye(25).reshape(25, 5, 5))).reshape(25, -1).T
    a = np.exp(-np.outer(phi @ image.ravel(), grid))
    signal = a @ spectrum
    excess = -np.log(signal) - z.ravel()
    by_spectrum = dense_hessian(
        lambda i: total(Unknowns(image, models.MassAttenuation(i, grid))), jnp.asarray(spectrum)
    )
    np.testing.assert_allclose(by_spectrum, a.T @ np.diag((1 + excess) / signal**2) @ a, rtol=1e-9)

    mean = a @ (spectrum * grid) / signal
    mean_square = a @ (spectrum * grid**2) / signal
    w = mean**2 + excess * (mean**2 - mean_square)
    by_image = dense_hessian(lambda x: total(Unknowns(x, models.MassAttenuation(spectrum, grid))), jnp.asarray(image))
    np.testing.assert_allclose(by_image, phi.T @ np.diag(w) @ phi + 3 * np.diag(image.ravel() < 0), atol=1e-9)


def test_jins_44_45_and_48(x64):
    light, dense = PATH_PAIRS
    y = PATHS + 1
    w = PATHS**2
    g11, g02 = 0.3, -0.2
    model = models.TwoMaterialPolynomial([g11, g02], ((1, 1), (0, 2)))
    d, q = ray_derivatives(objective.WeightedLeastSquares(y, w), model, jnp.asarray(PATH_PAIRS.T))
    residual = y - (light + dense + g11 * light * dense + g02 * dense**2)
    slope = np.c_[1 + g11 * dense, 1 + g11 * light + 2 * g02 * dense]
    curvature = np.array([[0, g11], [g11, 2 * g02]])
    outer_product = slope[:, :, None] * slope[:, None]
    np.testing.assert_allclose(d, -(w * residual)[:, None] * slope)
    np.testing.assert_allclose(q, w[:, None, None] * (outer_product - residual[:, None, None] * curvature))

    r = (0.7 / 0.2) ** 0.8
    assert jax.grad(objective.QGGMRF(1.0, 0.2).potential)(0.7**2) == pytest.approx((1 + 0.6 * r) / (1 + r) ** 2)
