"""Solving each ray of two scans for its attenuation at two fixed energies, which stand for the two amounts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbhc._core.frames import Derived, Frames
from jbhc._methods._evidence.resolution import working_job
from jbhc._methods._shared.known import KnownModel, few_lines, secant_greys
from jbhc._methods.auto.correction import Correction
from jbhc._methods.base import Job
from jbhc._util.arrays import Block, HostVector, Indices, Rays, RaysLike, VectorLike, as_float32
from jbhc._util.programs import kept_jit
from jbhc.physics import Calibration
from jbhc.physics.calibration import attenuation_table
from jbhc.physics.materials import element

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


def _per_pair(pair_kev: HostVector, kev: HostVector) -> Float[np.ndarray, "2 line"]:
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
