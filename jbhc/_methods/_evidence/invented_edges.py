"""Edges that a correction has drawn, where plain FBP has none.

A method that segments can paint a streak as a flat piece of another material, which passes every test of flatness.
"""

import numpy as np
from scipy import ndimage

from jbhc._methods._shared.linearisation import matching_scale
from jbhc._methods.base import Job
from jbhc._segmentation.regions import find_regions
from jbhc._util.arrays import HostSinogram

_BLUR = 1.0  # pixels; the least for a Laplacian that is not all noise
_WINDOW = 1.5  # pixels; it spans both lobes of an edge's Laplacian
_FAINTEST_EDGE = 0.25  # of its corrected contrast; even behind thick steel, plain FBP shows a real edge at about 0.4
_SOLID = 3  # pixels a side; a painted edge is a band wider than this, and noise and aliasing leave specks


def invented_edges(job: Job, corrected: HostSinogram) -> float:
    """The share of the corrected image's edges that plain FBP does not have."""
    image = job.reconstruct(corrected * np.float32(matching_scale(corrected, job.measured)))
    edges_before = ndimage.gaussian_laplace(job.plain, _BLUR)
    edges_after = ndimage.gaussian_laplace(image, _BLUR)

    # The ratio of these two is the contrast that an edge had, as a share of what it has now.
    overlap = ndimage.gaussian_filter(edges_after * edges_before, _WINDOW)
    energy = ndimage.gaussian_filter(edges_after**2, _WINDOW)

    is_edge = (find_regions(image, job.space.seen).labels == 0) & job.space.seen
    is_invented = is_edge & (overlap < _FAINTEST_EDGE * energy)
    is_invented = ndimage.binary_opening(is_invented, np.ones((1,) * (image.ndim - 2) + (_SOLID, _SOLID)))
    return float(is_invented.sum() / max(is_edge.sum(), 1))
