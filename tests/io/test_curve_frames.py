"""What `correct_frames` may replace."""

import numpy as np
import pytest
import tifffile

from jbhc import InputError
from jbhc._core.curves import TableCurve
from jbhc.io import correct_frames

DOUBLING = TableCurve([0, 2], [0, 4])


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "in"
    folder.mkdir()
    tifffile.imwrite(folder / "0.tif", np.ones((2, 8), np.float32))
    return folder


def test_only_frames_of_the_same_names_are_replaced(tmp_path, source):
    kept = tmp_path / "out/corrected-frames/mine.txt"  # in a folder that saving a result would replace
    kept.parent.mkdir(parents=True)
    kept.touch()
    (tmp_path / "out/0.tif").touch()
    with pytest.raises(InputError, match="did not write"):
        correct_frames(DOUBLING, source, tmp_path / "out", overwrite=True)
    (tmp_path / "out/0.tif").unlink()
    for _ in range(2):
        correct_frames(DOUBLING, source, tmp_path / "out", overwrite=True)
    assert kept.exists()
    assert (tifffile.imread(tmp_path / "out/0.tif") == 2).all()


def test_a_folder_in_a_frames_place_is_refused(tmp_path, source):
    (tmp_path / "out/0.tif").mkdir(parents=True)
    with pytest.raises(InputError, match=r"0\.tif: It is a folder"):
        correct_frames(DOUBLING, source, tmp_path / "out", overwrite=True)


def test_frames_that_are_read_through_links_are_not_replaced(tmp_path, source):
    (tmp_path / "links").mkdir()
    (tmp_path / "links/0.tif").symlink_to(source / "0.tif")
    with pytest.raises(InputError, match="would replace this input"):
        correct_frames(DOUBLING, tmp_path / "links", source, overwrite=True)
    assert (tifffile.imread(source / "0.tif") == 1).all()
