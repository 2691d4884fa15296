"""A volume before and after correction, at three heights and in a vertical cut."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._pipeline.result import Result
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc._util.arrays import HostImage, HostVector
from jbhc.prepare.reduction import reduced
from jbhc.report import windows
from jbhc.report.drawing import COLOURS, Drawing, Rule
from jbhc.report.sheet import Row, sheet
from jbhc.report.windows import Window

# As many voxels a side as a panel has pixels, and enough views for them.
_MOST_VOXELS = 220
_MOST_VIEWS = 300
_OCCUPIED = 0.05  # of the fullest slice's sum; a slice with less is taken to lie outside the part


class _Overview(NamedTuple):
    """The result's volume on a coarse grid."""

    grid: Grid
    before: HostImage
    after: HostImage


def sections(result: Result) -> Drawing:
    """From a binned scan, so that the time and the memory are the same for any volume."""
    overview = _overview(result)
    slices = _slices_to_show(overview.after)
    cut_row = _row_to_cut(overview.after)
    before = [*overview.before[slices], overview.before[:, cut_row]]
    after = [*overview.after[slices], overview.after[:, cut_row]]

    host, _ = result.regions
    host_level = windows.host_grey(result.planes["after"], host)
    titles = [f"z = {overview.grid.z()[index]:z.3g} mm" for index in slices]
    titles.append(f"Cut at y = {overview.grid.y()[cut_row, 0]:z.3g} mm")
    drawing, panels = sheet(_rows(before, after, host_level), titles, keeps_aspect=True)

    # In the first row, dashed lines show where the slices and the cut cross each other.
    *slice_panels, cut_panel = panels[0]
    for slice_panel, index in zip(slice_panels, slices, strict=True):
        slice_panel.rules.append(Rule(cut_row, COLOURS["before"]))
        cut_panel.rules.append(Rule(index, COLOURS["before"]))
    return drawing


def _overview(result: Result) -> _Overview:
    fine = result.grid
    factor = -(-max(fine.shape) // _MOST_VOXELS)
    size = max(2, fine.size // factor)
    slice_count = max(1, len(fine.z()) // factor)
    grid = Grid(size, fine.pixel_size * factor, slice_count, fine.z_centre)
    columns = max(_MOST_VOXELS, round(2 * result.scan.geometry.field_radius / grid.pixel_size))

    def coarse_fbp(scan: Scan) -> HostImage:
        return reconstruct(reduced(scan, columns, _MOST_VIEWS), grid, result.options["window"])

    before = coarse_fbp(result.scan)
    if result.solved_image is not None:
        after = ndimage.zoom(result.solved_image, np.divide(grid.shape, fine.shape), order=1)
    elif result.corrected_scan is result.scan:
        after = before
    else:
        after = coarse_fbp(result.corrected_scan)
    return _Overview(grid, before, after)


def _slices_to_show(volume: HostImage) -> list[int]:
    """In each third of the part, the slice with the most dense matter."""
    matter = volume.sum((1, 2))
    dense_matter = np.square(volume).sum((1, 2))
    least_matter = min(_OCCUPIED * matter.max(), matter.max())  # so that one slice is occupied even if all are negative
    occupied = np.flatnonzero(matter >= least_matter)
    thirds = np.array_split(np.arange(occupied[0], occupied[-1] + 1), 3)
    return [int(third[_peak(dense_matter[third])]) for third in thirds if third.size]


def _peak(profile: HostVector) -> int:
    """Smoothed so that it lies inside a feature, and not on its face."""
    blur = max(1, len(profile) / 8)
    return int(ndimage.gaussian_filter1d(profile, blur, mode="constant").argmax())


def _row_to_cut(volume: HostImage) -> int:
    """The index along y with the most dense matter."""
    dense_matter = np.square(volume).sum((0, 2))
    return int(ndimage.gaussian_filter1d(dense_matter, 1).argmax())


def _rows(before: list[HostImage], after: list[HostImage], host_level: float) -> list[Row]:
    """Before and after in the host's window, again in the dense material's if there is one, and their difference."""
    brightest_before = max(map(windows.brightest, before))
    brightest_after = max(map(windows.brightest, after))
    named_windows = {"the host's": windows.host_window(host_level, max(brightest_after, brightest_before))}
    if any(windows.dense_region(section, host_level) is not None for section in after):
        named_windows["the dense material's"] = windows.up_to(brightest_after)

    rows = []
    for name, window in named_windows.items():
        rows.append(Row(f"Before, in {name} window", before, window, "1/mm"))
        rows.append(Row(f"After, in {name} window", after, window, "1/mm"))

    changes = [new - old for old, new in zip(before, after, strict=True)]
    widest_reach = max(windows.reach([change], change != 0) for change in changes)
    reach = min(widest_reach, host_level)
    rows.append(Row("After less before", changes, Window(-reach, reach), "1/mm"))
    return rows
