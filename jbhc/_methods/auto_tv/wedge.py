"""Filling in a missing wedge, first on the hypothesis that the part is one material and air.

The least level that can explain the views is an upper bound on the image, and a bound decides much of what no view
saw. It starts too low, and the data raise it. The numbers here are chosen values, tried on simulated parts and on
measured discs.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from jbhc._methods._shared.customisation import Customisation
from jbhc._methods.auto_tv.rounds import first_image, round_of_one_material
from jbhc._methods.auto_tv.state import State, coarsened
from jbhc._methods.base import Job
from jbhc._util.arrays import HostImage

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


def _grey_share(filled: HostImage) -> float:
    """How much of an image, in units of the level, is neither 0 nor 1 and lies on no edge between them."""
    window = 2 * _EDGE_REACH + 1
    on_edge = ndimage.maximum_filter(filled, window) - ndimage.minimum_filter(filled, window) > 0.5
    smooth = np.clip(ndimage.uniform_filter(filled, window), 0, 1)  # noise about 0 or 1 is no grey
    return float(np.sum(np.minimum(smooth, 1 - smooth)[~on_edge]) / filled.sum())
