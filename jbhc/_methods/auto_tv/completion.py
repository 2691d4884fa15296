"""A second fit of the beam: `auto`'s, on a scan whose missing views are predicted from the present image.

Total variation pulls the joint fit towards models that lower contrast, and its short steps can stop far from a flat
image. `auto` has neither fault, but needs many views. Predicted views carry any cupping of the image, so it finds that.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._methods.auto.model import BlindModel
from jbhc._methods.auto.rounds import WITHOUT_STRAY, Estimate, fitted_round, settled
from jbhc._methods.auto_tv.beam import Beam
from jbhc._methods.auto_tv.state import State
from jbhc._methods.base import Job
from jbhc._radon.coverage import coverage, has_wedge
from jbhc._radon.projectors.fast import Radon
from jbhc._segmentation.bands import BANDS
from jbhc._segmentation.segmentation import segment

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
