import numpy as np
import pytest
from scipy import ndimage

from jbhc._segmentation.shares import eroded, filled


def blobs(shape):
    return ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2) > -0.08


@pytest.mark.parametrize("shape", [(90, 70), (20, 30, 25), (3, 40)])
@pytest.mark.parametrize("radius", [2, 3.84, 5, 7])
def test_erosion_is_a_threshold_on_the_distance_transform(shape, radius):
    mask = blobs(shape)
    inner = (slice(1, -1),) * mask.ndim
    assert np.array_equal(eroded(mask, radius), ndimage.distance_transform_edt(np.pad(mask, 1))[inner] > radius)
    assert np.array_equal(eroded(mask, radius, outside=True), ndimage.distance_transform_edt(mask) > radius)


@pytest.mark.parametrize("shape", [(90, 70), (20, 30, 25), (3, 40)])
def test_holes_are_filled_as_by_scipy(shape):
    mask = blobs(shape)
    assert np.array_equal(filled(mask), ndimage.binary_fill_holes(mask))
