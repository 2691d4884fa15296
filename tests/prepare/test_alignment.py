import numpy as np
import pytest

from jbhc import Geometry, Scan
from jbhc.prepare import unrolled


@pytest.mark.parametrize("mark", [-np.inf, np.inf], ids=["saturated", "dark"])
def test_undoing_a_detector_tilt_keeps_the_marks_of_bad_rays(mark):
    """At the pivot and along the edges, some of the four pixels that are mixed have no weight."""
    frames = np.ones((2, 41, 33), np.float32)
    frames[:, 18:23, 14:19] = mark
    frames[:, [0, -1]] = mark
    turned = unrolled(Scan(frames, Geometry([0, 90], 33, 1.0, rows=41)), roll_deg=2.0).sinogram
    assert (np.isclose(turned, 1) | (turned == mark)).all()
    assert (turned[:, 20, 16] == mark).all()
