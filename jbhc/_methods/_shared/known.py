"""Correcting a scan whose scanner and materials are known, so that only where each material lies is to be found.

It is `auto`'s loop with nothing fitted. Calibrated corrections, `apply` and the calibration itself all run it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage, optimize, special

from jbhc._core.scan import SHADOW, Scan
from jbhc._methods.auto.correction import Correction, local_line
from jbhc._methods.auto.rounds import Estimate, alternate, settled
from jbhc._methods.base import Job
from jbhc._segmentation.levels import grouped
from jbhc._segmentation.segmentation import Segmentation
from jbhc._util.arrays import NumpySinogram, NumpyVector, Rays, RaysLike, VectorLike
from jbhc.models import Scanner
from jbhc.models.inversion import root
from jbhc.physics import Calibration, Material
from jbhc.physics.calibration import attenuation_table
from jbhc.physics.tube import with_heel
from jbhc.prepare.air import Sides

Table = Float[np.ndarray, "material_and_tungsten bin"]

_NEWTON_STEPS = 6  # from the measured value, which the materials' greys are chosen to lie near
_ONE_MATERIAL_ROUNDS = 2  # the first image only shows the second which rays to fill
_OUTSIDE_BLUR = 4.0  # cells; what lies outside the field is known only from what the image leaves of the rays
_LEAST_SHARE = 0.03  # of the image's sum; the darkest material that has so much stands for what thin rays hold

# Matter that was not expected. These are chosen to pass streaks and the edges of simulated parts of many kinds.
_SAME_MATERIAL = 0.15  # of log grey
_LEAST_AREA = 30  # flat pixels
_LEAST_STRANGE_SHARE = 0.005  # of the flat matter's area, unless it is denser than all that was expected
_SPECK = 1.6  # times the densest grey; what is so bright is noticed even if it is too thin to be flat

# A spectrum of few lines.
_TRIAL_RAYS = 400
_LINE_TOLERANCE = 3e-4  # of log attenuation, which is less than a calibration is good for
_LINES_AT_ONCE = 4  # their number is rounded up to a multiple of this, so that few programs are compiled
_REACH_MARGIN = 1.5  # times the thickest ray, which stray signal makes read less than it is


class MixedBeam(eqx.Module):
    """Beer's law for known materials, solved for rays whose mixture is known.

    Lengths are counted in grey times mm. Of a ray's whole line integral t, material m > 0 has h_m t + e_m, and the
    first material has the rest.

    Attributes:
        attenuation: Each material's at each line, over its grey. The last row is tungsten's, in 1/mm.
        outputs: What each material is to show in the image, over its grey.
    """

    weights: VectorLike
    attenuation: Float[Array | np.ndarray, "material_and_tungsten line"]
    outputs: VectorLike

    def __call__(self, amounts: Float[Array, "material *ray"], heel: RaysLike) -> Rays:
        return with_heel(amounts, heel, self.weights, self.attenuation[:-1], self.attenuation[-1])

    def line_integrals(self, measured: Rays, heel: RaysLike, *mixture: RaysLike) -> Rays:
        """`mixture` is h_1, e_1, h_2, e_2 and so on."""

        def amounts(total: Rays) -> Float[Array, "material *ray"]:
            others = [slope * total + excess for slope, excess in zip(mixture[::2], mixture[1::2], strict=True)]
            return jnp.stack([total - sum(others), *others])

        total = root(lambda total: self(amounts(total), heel) - measured, measured, _NEWTON_STEPS)
        return jnp.tensordot(self.outputs, amounts(total), 1)


def secant_greys(weights: NumpyVector, attenuation: Float[np.ndarray, "material bin"], depth: float) -> NumpyVector:
    """Each material's mean attenuation along a ray of it that reads `depth`, in 1/mm.

    On this scale a material keeps about its grey even while its rays are solved as another's, so a wrong first guess
    mends itself.
    """
    greys = attenuation @ weights
    for _ in range(30):  # each step leaves under half of the error, unless the curve is flatter than any real one
        greys = greys * -special.logsumexp(-attenuation * (depth / greys)[:, None], 1, b=weights) / depth
    return greys


def kept_apart(greys: VectorLike) -> NumpyVector:
    """Rising greys, no two of which are equal."""
    return np.asarray(greys, float) * (1 + 1e-4 * np.arange(len(greys)))


def typical_depth(scan: Scan) -> float:
    """The mean log attenuation of the rays, each counted by its own."""
    shadow = np.maximum(scan.sample, 0)
    return max(float(np.sum(shadow**2) / (shadow.sum() + 1e-30)), 1e-3)


def few_lines(weights: NumpyVector, table: Table, deepest: float, heel: float) -> tuple[np.ndarray, NumpyVector]:
    """The indices and weights of a few lines that transmit as the whole spectrum does.

    They do for any mixture of the table's materials up to the log attenuation `deepest`, and up to `heel` mm of
    tungsten either way. Non-negative least squares picks some, and then those that are least missed are dropped.
    """
    rng = np.random.default_rng(0)
    count = len(table) - 1
    depths = _REACH_MARGIN * max(deepest, 0.1) * np.linspace(0, 1, _TRIAL_RAYS) ** 2
    thickest = depths[-1] / secant_greys(weights, table[:-1], depths[-1])
    lengths = rng.dirichlet(np.full(count, 0.3), _TRIAL_RAYS) * thickest * (depths / depths[-1])[:, None]
    transmission = np.exp(-np.c_[lengths, rng.uniform(-heel, heel, _TRIAL_RAYS)] @ table)
    relative = transmission / (transmission @ weights)[:, None]
    sizes = np.linalg.norm(relative, axis=0) + 1e-100

    def fitted(lines: np.ndarray) -> tuple[float, np.ndarray, NumpyVector]:
        columns = relative[:, lines] / sizes[lines]
        found = optimize.nnls(columns, np.ones(_TRIAL_RAYS), maxiter=100 * len(lines))[0]
        return float(np.abs(columns @ found - 1).max()), lines[found > 0], (found / sizes[lines])[found > 0]

    _, lines, found = fitted(np.flatnonzero(weights > 1e-7))
    while len(lines) > 1:
        trials = (fitted(np.delete(lines, index)) for index in range(len(lines)))
        error, *fewer = min(trials, key=lambda trial: trial[0])
        if error > _LINE_TOLERANCE:
            break
        lines, found = fewer
    spare = -len(lines) % _LINES_AT_ONCE
    return np.pad(lines, (0, spare), mode="edge"), np.pad(found / found.sum(), (0, spare))


def with_air_level(scanner: Scanner, job: Job) -> Scanner:
    """Preparation brings air to zero, although stray signal moves it. This puts that back.

    The scanner's widths are in the cells of the job's detector.
    """
    scan = job.scan
    if scan.steps.get("air_level") is None or not scanner.has_stray:
        return scanner
    direct = np.asarray(replace(scanner, beam=None, blur=None, air=0.0).direct(job.measured))
    before, after = (
        Sides.of(rays).bounding_the_field(scan.geometry).strips.mean(-1) for rays in (job.measured, direct)
    )
    is_air = before <= max(np.quantile(before, 0.1), SHADOW * scan.peak / 5)
    return replace(scanner, air=float(np.median((after - before)[is_air])))


@dataclass(frozen=True, eq=False)
class KnownModel:
    """A scanner, and materials of known grey.

    Attributes:
        stages: The scanner, on a detector of `columns` cells. Its beam has `line_integrals`, as a `MixedBeam` or a
            `PhotoCompton` has, which takes the `heel` if there is one, and then a slope and an excess for each row of
            `shares`.
        greys: In 1/mm, rising.
        shares: How much of each material's line integral counts towards each row.
        heel: From a geometry to the tungsten that its cells' rays cross.
    """

    stages: Scanner
    columns: int
    blur_mm: float
    greys: NumpyVector
    shares: Float[np.ndarray, "row material"]
    heel: Any = None

    @classmethod
    def calibrated(
        cls, job: Job, calibration: Calibration, materials: Sequence[Material]
    ) -> tuple["KnownModel", list[Material]]:
        """For the scan of a reduced job; and the materials in the order of their greys."""
        geometry = job.scan.geometry
        weights = np.asarray(calibration.instrument.weights, float)
        table = attenuation_table(materials, calibration.kev)
        greys = secant_greys(weights, table[:-1], typical_depth(job.scan))
        order = np.argsort(greys)
        greys = kept_apart(greys[order])
        table = table[np.r_[order, -1]]

        heel = float(np.abs(calibration.heel_mm(geometry)).max())
        lines, line_weights = few_lines(weights, table, float(job.scan.sample.max()), heel)
        per_grey = table[:, lines] / np.r_[greys, 1][:, None]
        beam = MixedBeam(*(values.astype(np.float32) for values in (line_weights, per_grey, np.ones(len(greys)))))
        stages = with_air_level(replace(calibration.scanner(geometry), beam=beam, blur=None), job)
        model = cls(stages, geometry.columns, calibration.blur_mm, greys, np.eye(len(greys))[1:], calibration.heel_mm)
        return model, [materials[index] for index in order]

    @property
    def several(self) -> bool:
        return len(self.greys) > 1

    def scanner(self, columns: float) -> Scanner:
        return self.stages.binned(self.columns / float(columns))

    def showing(self, values: NumpyVector) -> "KnownModel":
        """The same, if each material is to have this value in the image. The beam must be a `MixedBeam`."""
        beam = replace(self.stages.beam, outputs=(values / self.greys).astype(np.float32))
        return replace(self, stages=replace(self.stages, beam=beam))

    def estimate(self, whole: Job) -> tuple[Estimate, bool]:
        """The correction of a job's scan, and whether its rounds settled."""
        start = replace(Estimate.uncorrected(whole), blur_mm=self.blur_mm)
        if self.several:
            return settled(start, self.round)
        *_, last = islice(alternate(start, self.round), _ONE_MATERIAL_ROUNDS)
        return last, True

    def round(self, last: Estimate, segmentation: Segmentation) -> Estimate:
        """Solve each ray for the materials that this segmentation puts along it."""
        job = last.job
        geometry = job.scan.geometry
        mixture = [np.broadcast_to(self.heel(geometry), geometry.shape)] if self.heel else []
        if len(self.shares):
            amounts = self.amounts(last, segmentation)
            total = amounts.sum(0)
            lightest = np.argmax(amounts.reshape(len(amounts), -1).sum(1) > _LEAST_SHARE * total.sum())
            for shares in self.shares.astype(np.float32):
                bounds = np.array([shares.min(), shares.max(), shares[lightest]])
                mixture += jax.device_get(
                    local_line(*map(jnp.asarray, (total, np.tensordot(shares, amounts, 1), bounds)))
                )
        return last.corrected_by(Correction(geometry, self, self.blur_mm, tuple(mixture)).solved(job, segmentation))

    def amounts(self, last: Estimate, segmentation: Segmentation) -> Float[np.ndarray, "material view *row column"]:
        """Each material's line integrals. What lies outside the field is taken to be of the main one."""
        images = segmentation.split(self.greys)
        amounts = np.array([last.job.radon(image) for image in images])
        if last.job.scan.steps.get("truncated"):
            areas = images.reshape(len(images), -1).sum(1) / self.greys
            outside: NumpySinogram = last.sinogram - amounts.sum(0)
            amounts[areas.argmax()] += ndimage.gaussian_filter(outside, _OUTSIDE_BLUR, axes=range(1, outside.ndim))
        return amounts


class Matter(NamedTuple):
    """Flat matter of one grey in an image.

    Attributes:
        material: The index of the expected grey that is nearest.
        ratio: Its own grey, over that one.
        share: Of the area of all flat matter.
    """

    material: int
    ratio: float
    share: float

    @property
    def is_strange(self) -> bool:
        """Too far from any expected grey to be that material."""
        return abs(np.log(self.ratio)) > _SAME_MATERIAL


def matter_in(segmentation: Segmentation, greys: NumpyVector) -> list[Matter]:
    """What the image shows of each expected grey, and any matter that has none of them; the largest first."""
    regions = segmentation.regions
    means, areas = regions.means(), np.bincount(regions.labels.ravel())
    is_matter = (areas >= _LEAST_AREA) & (means > segmentation.most_haze)
    is_matter[0] = False  # the label of the edges
    means, areas = means[is_matter], areas[is_matter]

    def matter(grey: float, area: float) -> Matter:
        nearest = int(np.abs(np.log(grey / greys)).argmin())
        return Matter(nearest, float(grey / greys[nearest]), float(area / max(areas.sum(), area)))

    pieces = list(map(matter, means, areas))
    is_strange = np.array([piece.is_strange for piece in pieces], bool)
    found = []
    for index in range(len(greys)):
        own = ~is_strange & np.array([piece.material == index for piece in pieces], bool)
        found += [matter(np.average(means[own], weights=areas[own]), areas[own].sum())] if own.any() else []
    if is_strange.any():
        strangers = zip(*grouped(sorted(zip(means[is_strange], areas[is_strange], strict=True)), None), strict=True)
        least_area = _LEAST_STRANGE_SHARE * areas.sum()
        found += [matter(grey, area) for grey, area in strangers if area > least_area or grey > _SPECK * greys.max()]

    specks = regions.smooth[
        segmentation.space.seen & (regions.smooth > _SPECK * max(greys.max(), means.max(initial=0)))
    ]
    found += [matter(np.quantile(specks, 0.9), specks.size)] if specks.size > _LEAST_AREA / 3 else []
    return sorted(found, key=lambda one: -one.share)
