import numpy as np
import pytest

from jbhc import InputError, metrics


@pytest.mark.parametrize("metric", [metrics.cupping, metrics.unevenness, metrics.streaks])
def test_a_metric_of_a_plane_refuses_a_volume(metric):
    volume = np.pad(np.ones((4, 8, 8)), 4, constant_values=0.01)
    with pytest.raises(InputError, match=r"shape \(12, 16, 16\); give it one slice"):
        metric(volume)
