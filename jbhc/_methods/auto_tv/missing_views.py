"""Two ways to make up for views that are missing."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._methods._shared.customisation import Customisation
from jbhc._methods.auto.model import BlindModel
from jbhc._methods.auto.rounds import WITHOUT_STRAY, Estimate, fitted_round, settled
from jbhc._methods.auto_tv.beam import Beam
from jbhc._methods.auto_tv.rounds import first_image, round_of_one_material
from jbhc._methods.auto_tv.state import State, coarsened
from jbhc._methods.base import Job
from jbhc._radon.coverage import coverage, has_wedge
from jbhc._radon.projectors.fast import Radon
from jbhc._segmentation.bands import BANDS
from jbhc._segmentation.segmentation import segment
from jbhc._util.arrays import NumpyImage

# Filling in a missing wedge, first on the hypothesis that the part is one material and air.
#
# The least level that can explain the views is an upper bound on the image, and a bound decides much of what no view
# saw. It starts too low, and the data raise it. The numbers here are chosen values, tried on simulated parts and on
# measured discs.

_COARSE_PIXELS = 128**2  # what no view saw moves by about a pixel in many iterations, so it is filled in coarsely
_COARSE_VOXELS = 64**3
_FILLING_ITERATIONS = 500
_ROUNDS = 14
_SOLVE = Customisation(max_iterations=80, tolerance=0)

# A second material shows as grey that neither the bound nor the discreteness could remove.
_EDGE_REACH = 2  # pixels; within it, grey is the blur of an edge
_MOST_GREY = 0.04  # of the image's sum; parts of one material left up to 0.013, and those of several 0.058 or more


def roughly_filled(whole: Job, strength: float) -> State:
    """A first image for any materials, in which total variation has had time to fill the wedge."""
    return first_image(coarsened(whole, _coarse_size(whole)), strength, _FILLING_ITERATIONS)


def as_one_material(whole: Job, strength: float) -> State | None:
    """The state after the early rounds; None if the part turns out to be of several materials."""
    job = coarsened(whole, _coarse_size(whole))
    first = first_image(job, strength)

    # No ray is longer than the grid is wide, so the level is at least this.
    level = float(np.median(job.measured.reshape(len(job.measured), -1).max(1))) / (2 * job.grid.radius)
    state = replace(first, image=np.minimum(first.image, np.float32(level)), level=level).with_stray()
    for _ in range(_ROUNDS):
        state = round_of_one_material(state, _SOLVE)

    if _grey_share(state.image / np.float32(state.level or level)) > _MOST_GREY:
        return None

    return state


def _coarse_size(job: Job) -> int:
    return _COARSE_VOXELS if job.grid.slices else _COARSE_PIXELS


def _grey_share(filled: NumpyImage) -> float:
    """How much of an image, in units of the level, is neither 0 nor 1 and lies on no edge between them."""
    window = 2 * _EDGE_REACH + 1
    on_edge = ndimage.maximum_filter(filled, window) - ndimage.minimum_filter(filled, window) > 0.5
    smooth = np.clip(ndimage.uniform_filter(filled, window), 0, 1)  # noise about 0 or 1 is no grey
    return float(np.sum(np.minimum(smooth, 1 - smooth)[~on_edge]) / filled.sum())


# A second fit of the beam: `auto`'s, on a scan whose missing views are predicted from the present image.
#
# Total variation pulls the joint fit towards models that lower contrast, and its short steps can stop far from a flat
# image. `auto` has neither fault, but needs many views. Predicted views carry any cupping of the image, so it finds
# that.

_PIXELS_A_DIRECTION = 2  # of the image's width; with fewer directions `auto` would bin the detector
_HALO_PASSES = 3  # stray signal is a function of the rays that it is part of, and is at most a third of them


def can_be_completed(job: Job) -> bool:
    """A wedge is the prior's guess, and in a cone FBP has errors of its own, so neither says anything of the beam."""
    geometry = job.scan.geometry
    return isinstance(geometry, Geometry) and geometry.rows == 1 and not has_wedge(geometry)


def refitted(state: State) -> State:
    """With `auto`'s image and model, which later rounds hold. Stray signal is fitted only if the state has some."""
    start = Estimate.uncorrected(replace(state.job, scan=_completed(state)))
    estimate, _ = settled(start, fitted_round if state.has_stray else partial(fitted_round, step=WITHOUT_STRAY))
    image = estimate.job.reconstruct(estimate.sinogram)
    return replace(state, job=estimate.job, image=image, model=estimate.model, is_held=True).moved_to(state.job)


def _completed(state: State) -> Scan:
    """Each measured view lies in the middle of a few predicted ones, which share its arc."""
    job = state.job
    geometry = job.scan.geometry
    arc = coverage(geometry.angles_deg, 180 if geometry.is_parallel else 360)
    directions = geometry.views * 180 / arc.span
    each_side = math.ceil((job.grid.size / _PIXELS_A_DIRECTION / directions - 1) / 2)
    group = 2 * each_side + 1
    angles = np.asarray(geometry.angles_deg)[:, None] + np.outer(arc.widths, np.arange(group) - each_side) / group
    radon = Radon(geometry.replace(angles_deg=angles.ravel()), job.grid)

    segmentation = segment(state.image, job.space, 0.0)
    model = BlindModel.of(job.scan, segmentation, state.model)
    band_paths = np.array([radon(segmentation.band(index)) for index in range(BANDS)])
    beam = Beam.of(state, model, np.asarray(radon(state.image)), band_paths, segmentation.typical)
    sinogram = np.zeros(radon.geometry.shape, np.float32)
    for _ in range(_HALO_PASSES):
        sinogram = np.array(replace(beam, halos=beam.model.halos(sinogram)).values)
    sinogram[each_side::group] = job.measured
    return Scan(sinogram, radon.geometry, job.scan.open_beam_counts, tube_kv=job.scan.tube_kv)
