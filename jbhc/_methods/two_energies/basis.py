"""Solving each ray of two scans for its attenuation at two fixed energies, which stand for the two amounts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import ndimage

from jbhc._core.frames import Derived, Frames
from jbhc._methods._evidence.resolution import working_job
from jbhc._methods._shared.known import KnownModel, few_lines, secant_greys
from jbhc._methods.auto.correction import Correction
from jbhc._methods.base import Job, Maps
from jbhc._util.arrays import Block, Indices, NumpyImage, NumpyVector, Rays, RaysLike, VectorLike, as_float32
from jbhc._util.programs import kept_jit
from jbhc.models import Linear
from jbhc.objective import LeastSquares, Objective, SmoothTotalVariation, Unknowns
from jbhc.physics import Calibration
from jbhc.physics.calibration import attenuation_table
from jbhc.physics.materials import element
from jbhc.solvers import Solution, solve

# Plastics, minerals and structural metals lie between these two or near them.
BASIS = (6, 22)
_MIDDLE = 13  # each scan is first solved as if it were all of this element, which is where its blur is undone
_ELEMENTS = np.arange(1, 43)  # heavier ones have their K-edge within any tube's spectrum
_NEWTON_STEPS = 6  # from the middle element; copper and polyethylene then reach float32's precision
_RAYS_A_CALL = 2**16  # always so many, so that the work is compiled once

Pair = Float[Array, "2 *ray"]


class _Beam(NamedTuple):
    """One scan's few lines.

    Attributes:
        per_pair: How each line's line integral follows from the pair's.
        middle, tungsten: Attenuations at the lines: the middle element's over that at the lower energy, and in 1/mm.
    """

    weights: VectorLike
    per_pair: Float[ArrayLike, "2 line"]
    middle: VectorLike
    tungsten: VectorLike

    def log_attenuation(self, by_line: Float[Array, "ray line"], heel: Rays) -> Rays:
        """Up to a term in the heel alone. `photon_energy` would go on straight where one amount is negative."""
        return -jax.nn.logsumexp(-by_line - heel[:, None] * self.tungsten, 1, b=self.weights)


class Basis(eqx.Module):
    """A pair is a ray's line integrals, or a pixel's attenuations, at the two calibrations' mean energies.

    Attributes:
        kev: Those energies, the lower first.
        ratios: The least and the greatest that any element gives, of a pair's first to its second.
        middle: The middle element's pair, over its first.
    """

    kev: VectorLike
    beams: tuple[_Beam, ...]
    ratios: VectorLike
    middle: VectorLike

    @classmethod
    def of(cls, jobs: Sequence[Job], calibrations: Sequence[Calibration]) -> "Basis":
        kev = np.sort([calibration.mean_kev for calibration in calibrations])
        middle = element(_MIDDLE).attenuation(kev)
        beams = []
        for job, calibration in zip(jobs, calibrations, strict=True):
            weights = np.asarray(calibration.instrument.weights, float)
            table = attenuation_table([element(number) for number in (_MIDDLE, *BASIS)], calibration.kev)
            heel = float(np.abs(calibration.heel_mm(job.scan.geometry)).max())
            lines, line_weights = few_lines(weights, table, float(job.scan.sample.max()), heel)
            fields = line_weights, _per_pair(kev, calibration.kev[lines]), table[0, lines] / middle[0], table[-1, lines]
            beams.append(_Beam(*map(as_float32, fields)))
        ratios = [np.divide(*element(number).attenuation(kev)) for number in _ELEMENTS]
        return cls(kev, tuple(beams), as_float32([min(ratios), max(ratios)]), as_float32(middle / middle[0]))

    def at(self, kev: float) -> Float[np.ndarray, " 2"]:
        """What to multiply a pair by, for the attenuation at this energy."""
        return _per_pair(np.asarray(self.kev), np.array([kev]))[:, 0]

    def as_middle_element(self, job: Job, calibration: Calibration) -> Frames:
        """The scan with its stray signal, heel and blur undone, as the middle element's line integrals."""
        model, (middle,) = KnownModel.calibrated(working_job(job), calibration, [element(_MIDDLE)])
        geometry = job.scan.geometry.replace(angles_deg=np.zeros(1))
        model = model.showing(middle.attenuation(np.asarray(self.kev)[:1]))
        return Correction(geometry, model, calibration.blur_mm, (calibration.heel_mm(geometry),)).applied_to(job)

    def pairs(self, scans: Pair, heels: Pair) -> Pair:
        """By Newton's method, from what `as_middle_element` gives for each scan. The shapes are (2, ray).

        Each step starts from the nearest pair that an element could give. So noise beyond those, as in air, is solved
        for linearly, and stays finite and unbiased.
        """
        measured = [
            beam.log_attenuation(scan[:, None] * beam.middle, heel)
            for beam, scan, heel in zip(self.beams, scans, heels, strict=True)
        ]

        def residual(pairs: Pair) -> Pair:
            by_beam = zip(self.beams, heels, measured, strict=True)
            return jnp.stack([beam.log_attenuation(pairs.T @ beam.per_pair, heel) - y for beam, heel, y in by_beam])

        def newton_step(_: int, pairs: Pair) -> Pair:
            high = jnp.maximum(pairs[1], 0)
            start = jnp.stack([jnp.clip(pairs[0], self.ratios[0] * high, self.ratios[1] * high), high])
            (first, second), slope = jax.linearize(residual, start)
            (a, c), (b, d) = (slope(jnp.zeros_like(start).at[index].set(1)) for index in range(2))
            return start - jnp.stack([d * first - b * second, a * second - c * first]) / (a * d - b * c)

        return jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.outer(jnp.asarray(self.middle), scans.mean(0)))

    def elements(self, calibrations: Sequence[Calibration], depth: float) -> Float[np.ndarray, "3 element"]:
        """Atomic numbers, the ratios of their pairs, and their electron densities over the second of a pair.

        Each is solved for as a ray of it would be that reads `depth` in the first scan. That takes out the basis's own
        error. Elements whose ratio no longer rises are left out.
        """
        substances = [element(number) for number in (*_ELEMENTS, _MIDDLE)]
        tables = [attenuation_table(substances, calibration.kev)[:-1] for calibration in calibrations]
        spectra = [np.asarray(calibration.instrument.weights, float) for calibration in calibrations]
        lengths = depth / secant_greys(spectra[0], tables[0][:-1], depth)
        scans = []
        for weights, table in zip(spectra, tables, strict=True):
            measured = -np.log(np.exp(-table[:-1] * lengths[:, None]) @ weights)
            scans.append([y / secant_greys(weights, table[-1:], y)[0] for y in measured])
        in_middle = substances[-1].attenuation(np.asarray(self.kev)[0]) * np.array(scans)
        low, high = solved(self, in_middle, np.zeros_like(in_middle))
        electrons = lengths * [one.electron_density for one in substances[:-1]]
        is_rising = np.cumprod(np.diff(low / high, prepend=0) > 0).astype(bool)
        return np.array([_ELEMENTS, low / high, electrons / high])[:, is_rising]


def _per_pair(pair_kev: NumpyVector, kev: NumpyVector) -> Float[np.ndarray, "2 line"]:
    at_pair, at_lines = (np.array([element(number).attenuation(at) for number in BASIS]) for at in (pair_kev, kev))
    return np.linalg.solve(at_pair, at_lines)


@kept_jit
def _pairs(basis: Basis, scans: RaysLike, heels: RaysLike) -> Pair:
    with jax.default_matmul_precision("highest"):
        return basis.pairs(jnp.asarray(scans), jnp.asarray(heels))


def solved(basis: Basis, scans: np.ndarray, heels: np.ndarray) -> Float[np.ndarray, "2 *ray"]:
    """`Basis.pairs`, for any number of rays."""
    count = scans[0].size
    rays = np.zeros((2, 2, count + -count % _RAYS_A_CALL), np.float32)
    rays[..., :count] = np.reshape([scans, np.broadcast_to(heels, scans.shape)], (2, 2, count))
    basis = replace(basis, kev=as_float32(basis.kev))
    parts = [_pairs(basis, *part) for part in np.split(rays, rays.shape[-1] // _RAYS_A_CALL, -1)]
    return np.concatenate(parts, -1)[:, :count].reshape(scans.shape)


@dataclass(frozen=True, eq=False)
class Combined(Derived):
    """Each ray's pair times `factors`. `source` and `second` are the two scans `as_middle_element`."""

    second: Frames
    heels: Float[np.ndarray, "2 row column"]
    basis: Basis
    factors: Float[np.ndarray, " 2"]

    def read(self, views: Indices, rows: Indices) -> Block:
        scans = np.array([frames.read(views, rows) for frames in (self.source, self.second)])
        return np.tensordot(as_float32(self.factors), solved(self.basis, scans, self.heels[:, None, rows]), 1)


# From the two images of a pair to the attenuation, the atomic number and the electron density.
#
# Noise moves the two amounts in opposite ways. So a pair x is split as
#
#     x = g m + n d,
#
# where m is the part's mean pair. The guide g is the combination with the least noise, and is left alone. The rest n
# says how the material differs from the mean, and holds nearly all the noise. It is smoothed by joint total variation
# (Haber and Holtzman-Gazit 2013), which lets it jump where the guide has an edge:
#
#     minimise |z - n|^2 / 2 + w sum_j sqrt(|D z|_j^2 + k^2 |D g|_j^2 + e^2),    all in units of their own noise.

_WEIGHT = 10.0  # w; flat regions are smoothed over about three pixels
_GUIDANCE = 2.0  # k
_FLATTEST = 0.5  # e; it bounds the smoothing, and so the iterations
_GUIDE_BLUR = 1.0  # pixels, so that the guide's own noise makes no edges
_LEAST_NOISE = 1e-3  # of the mean pair's length, for scans that have none
_AIR = 0.04  # of the mean matter's grey; below it, or within the noise, there is no atomic number
_AIR_NOISE = 4.0  # standard deviations

Matrix = Float[np.ndarray, "2 2"]


@dataclass(frozen=True, eq=False)
class Chemistry(Maps):
    """Make one with `of_part`.

    Attributes:
        split: From the result's two reconstructions to the guide and the rest, each over its noise.
        joined: From those to the pair.
        at_energy: From a pair to the attenuation that the image shows.
        elements: From `Basis.elements`.
        least_guide: Below it a pixel is air.
    """

    split: Matrix
    joined: Matrix
    at_energy: NumpyVector
    elements: Float[np.ndarray, "3 element"]
    least_guide: float
    second: Frames | None = None
    names = ("image", "atomic_number", "electron_density")

    @classmethod
    def of_part(
        cls, second: Frames, factors: Matrix, mean: NumpyVector, noise: Matrix, elements: Float[np.ndarray, "3 element"]
    ) -> "Chemistry":
        """`factors` take a pair to the two reconstructions. `mean` is the part's pair, and `noise` its covariance."""
        noise = noise + (_LEAST_NOISE * np.linalg.norm(mean)) ** 2 * np.outer(mean, mean) / (mean @ mean)
        noise = noise + 1e-6 * np.trace(noise) * np.eye(2)
        channels = np.array([np.linalg.solve(noise, mean), [mean[1], -mean[0]]])
        channels /= np.sqrt(np.diag(channels @ noise @ channels.T))[:, None]
        least_guide = max(_AIR * channels[0] @ mean, _AIR_NOISE)
        split = channels @ np.linalg.inv(factors)
        return cls(split, np.linalg.inv(channels), factors[0], elements, least_guide, second)

    def smoothed(self, *planes: NumpyImage) -> tuple[NumpyImage, Solution]:
        """The guide, and the solve for the rest."""
        guide, rest = np.tensordot(self.split, planes, 1).astype(np.float32)
        smooth = ndimage.gaussian_filter(guide, _GUIDE_BLUR)
        squares = sum(np.diff(smooth, axis=axis, append=smooth.take([-1], axis)) ** 2 for axis in (0, 1))
        joint = SmoothTotalVariation(_WEIGHT, np.sqrt(_GUIDANCE**2 * squares + _FLATTEST**2))
        objective = Objective(Linear(), [LeastSquares(rest), joint])
        return guide, solve(objective, Unknowns(rest), tolerance=1e-4, patience=3, stop="plateau")

    def of_plane(self, *planes: NumpyImage) -> dict[str, NumpyImage]:
        guide, solution = self.smoothed(*planes)
        pair = np.tensordot(self.joined, [guide, np.asarray(solution.unknowns.image)], 1)
        is_matter = guide > self.least_guide
        numbers, electrons = self.of_pair(pair, is_matter)
        maps = np.tensordot(self.at_energy, pair, 1), numbers * is_matter, electrons
        return {name: plane.astype(np.float32) for name, plane in zip(self.names, maps, strict=True)}

    def of_pair(self, pair: np.ndarray, is_matter: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The atomic number and the electron density. What is not matter is given the mean matter's ratio."""
        numbers, ratios, electrons = self.elements
        low, high = pair
        usual = self.joined[0, 0] / self.joined[1, 0]
        ratio = np.where(is_matter, low / np.maximum(high, 1e-12), usual)
        return np.interp(ratio, ratios, numbers), high * np.interp(ratio, ratios, electrons)
