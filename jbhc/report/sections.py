"""A volume before and after correction, at three heights and in a vertical cut."""

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from jbhc._core.grid import Grid
from jbhc._pipeline.result import Result
from jbhc._radon.reconstruction import reconstruct
from jbhc._util.arrays import HostImage, HostVector
from jbhc.prepare.reduction import reduced
from jbhc.report import windows
from jbhc.report.images import Row, sheet
from jbhc.report.plots import COLOURS
from jbhc.report.windows import Window

_SIDE, _VIEWS = 220, 300  # as many voxels as a panel has pixels, and enough views for them
_OCCUPIED = 0.05  # of the fullest slice's sum


def _overviews(result: Result) -> tuple[Grid, HostImage, HostImage]:
    """A small grid over the result's volume, and the volume on it before and after."""
    fine = result.grid
    step = -(-max(fine.shape) // _SIDE)
    grid = Grid(max(2, fine.size // step), fine.pixel_size * step, max(1, len(fine.z()) // step), fine.z_centre)
    columns = max(_SIDE, round(2 * result.scan.geometry.field_radius / grid.pixel_size))
    before = reconstruct(reduced(result.scan, columns, _VIEWS), grid, result.options["window"])
    if result.solved_image is not None:
        return grid, before, ndimage.zoom(result.solved_image, np.divide(grid.shape, fine.shape), order=1)
    if result.corrected_scan is result.scan:
        return grid, before, before
    return grid, before, reconstruct(reduced(result.corrected_scan, columns, _VIEWS), grid, result.options["window"])


def _peak(profile: HostVector) -> int:
    """Smoothed so that it lies inside a feature, and not on its face."""
    return int(ndimage.gaussian_filter1d(profile, max(1, len(profile) / 8), mode="constant").argmax())


def _heights(volume: HostImage) -> list[int]:
    """In each third of the part, the slice with the most dense matter."""
    sums, squares = volume.sum((1, 2)), np.square(volume).sum((1, 2))
    occupied = np.flatnonzero(sums >= min(_OCCUPIED * sums.max(), sums.max()))
    thirds = np.array_split(np.arange(occupied[0], occupied[-1] + 1), 3)
    return [int(third[_peak(squares[third])]) for third in thirds if third.size]


def sections(result: Result) -> Figure:
    """From a binned scan, so that the time and the memory are the same for any volume."""
    grid, *volumes = _overviews(result)
    heights = _heights(volumes[1])
    cut = int(ndimage.gaussian_filter1d(np.square(volumes[1]).sum((0, 2)), 1).argmax())
    before, after = ([*volume[heights], volume[:, cut]] for volume in volumes)
    level = windows.host_grey(result.planes["after"], result.regions[0])
    top = max(map(windows.brightest, after))

    shown = {"the host's": windows.host_window(level, max(top, *map(windows.brightest, before)))}
    if any(windows.dense_region(section, level) is not None for section in after):
        shown["the dense material's"] = windows.up_to(top)
    rows = [
        Row(f"{stage}, in {name} window", images, window, "1/mm")
        for name, window in shown.items()
        for stage, images in (("Before", before), ("After", after))
    ]
    changes = [new - old for old, new in zip(before, after, strict=True)]
    reach = min(max(windows.reach([change], change != 0) for change in changes), level)
    rows.append(Row("After less before", changes, Window(-reach, reach), "1/mm"))

    titles = [f"z = {grid.z()[height]:z.3g} mm" for height in heights] + [f"Cut at y = {grid.y()[cut, 0]:z.3g} mm"]
    figure, panels = sheet(rows, titles, aspect="equal")
    *slices, vertical = panels[0]
    for axes, height in zip(slices, heights, strict=True):
        axes.axhline(cut, color=COLOURS["before"], lw=0.6, ls="--")
        vertical.axhline(height, color=COLOURS["before"], lw=0.6, ls="--")
    return figure
