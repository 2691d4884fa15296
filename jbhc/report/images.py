"""Images before and after correction: a slice in a window for each metric, and cuts through a volume."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._pipeline.result import Result
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc._util.arrays import NumpyImage, NumpyMask, NumpyVector
from jbhc.prepare.reduction import reduced
from jbhc.report import windows
from jbhc.report.drawing import COLOURS, Drawing, Row, Rule, sheet
from jbhc.report.markup import change_of
from jbhc.report.plots import profile_row
from jbhc.report.windows import Window

_REGION_COLOURS = {"air": "#e8e8e8", "other": "#606060", "main": "#7fb2e5"}
# Air and residuals are blurred by one part in so many of their width, as they are for their metrics.
_AIR_BLURS_ACROSS = 200
_RESIDUAL_BLURS_ACROSS = 100


class _Stages(NamedTuple):
    before: NumpyImage
    after: NumpyImage


def before_and_after(result: Result) -> Drawing:
    """`figures.before_and_after` says what it shows."""
    host, solid = map(_thumbnail_of_region, result.regions)
    drawing, panels = sheet(list(_rows(result, host, solid)), ["Before", "After", ""])

    before_panel, after_panel, regions_panel = panels[0]
    profile_at = profile_row(host)
    before_panel.rules.append(Rule(profile_at, COLOURS["before"]))
    after_panel.rules.append(Rule(profile_at, COLOURS["after"]))
    regions_panel.image = np.where(host, 2, solid)
    regions_panel.key = _REGION_COLOURS
    for *_, difference_panel in panels[1:]:
        difference_panel.note = "difference"
    return drawing


def _thumbnail_of_region(region: NumpyMask) -> NumpyMask:
    return windows.thumbnail(region.astype(np.float32)) > 0.5


def _rows(result: Result, host: NumpyMask, solid: NumpyMask) -> Iterator[Row]:
    planes = _Stages(windows.thumbnail(result.planes["before"]), windows.thumbnail(result.planes["after"]))
    host_level = windows.host_grey(planes.after, host)
    yield _overview_row(result, planes, host_level)

    yield _material_row(
        f"Main material: {change_of(result, 'cupping')}, {change_of(result, 'unevenness')}", planes, host
    )
    dense = windows.dense_region(planes.after, host_level)
    if dense is not None:
        ratio = windows.host_grey(planes.after, dense) / host_level
        yield _material_row(f"The dense material, {ratio:.1f} times as bright as the main one", planes, dense)

    yield _air_row(result, planes, solid, host_level)
    yield _residual_row(result)


def _overview_row(result: Result, planes: _Stages, host_level: float) -> Row:
    name = "The image" if result.shown_slice is None else f"Slice {result.shown_slice}"
    heading = f"{name}, {2 * result.grid.radius:.3g} mm wide; at the right, where the metrics are measured"
    window = windows.host_window(host_level, max(map(windows.brightest, planes)))
    return Row(heading, list(planes), window, "attenuation, 1/mm")


def _material_row(heading: str, planes: _Stages, region: NumpyMask) -> Row:
    """A correction moves a material's grey as a whole. So each image is shown about its own."""
    core = windows.core(region)
    departures = [plane - windows.grey_of(plane, core) for plane in planes]
    level = windows.host_grey(planes.after, region)
    return _narrow_row(heading, departures, core, level, "% from its mean")


def _air_row(result: Result, planes: _Stages, solid: NumpyMask, host_level: float) -> Row:
    blur = max(1, len(planes.after) / _AIR_BLURS_ACROSS)
    smooth = [ndimage.gaussian_filter(plane, blur) for plane in planes]
    in_field_of_view = planes.after != 0
    air = windows.core(~solid & in_field_of_view)
    part_level = float(planes.after[solid].mean()) if solid.any() else host_level
    return _narrow_row(f"The air, smoothed: {change_of(result, 'streaks')}", smooth, air, part_level, "% of the part")


def _narrow_row(heading: str, departures: list[NumpyImage], region: NumpyMask, level: float, unit: str) -> Row:
    """Before, after and their difference, in per cent of `level`, in a window about 0 that suits the `region`."""
    before, after = (100 * image / level for image in departures)
    reach = windows.reach([before, after], region)
    return Row(heading, [before, after, after - before], Window(-reach, reach), unit)


def _residual_row(result: Result) -> Row:
    before, after = (
        ndimage.gaussian_filter1d(residual, max(1, residual.shape[-1] / _RESIDUAL_BLURS_ACROSS))
        for residual in result.residuals.values()
    )
    reach = windows.reach([before, after], np.ones(before.shape, bool))
    heading = f"Residual sinogram: {change_of(result, 'inconsistency')}"
    return Row(heading, [before, after, after - before], Window(-reach, reach), "log attenuation", height=0.5)


# A volume before and after correction, at three heights and in a vertical cut.

# As many voxels a side as a panel has pixels, and enough views for them.
_MOST_VOXELS = 220
_MOST_VIEWS = 300
_OCCUPIED = 0.05  # of the fullest slice's sum; a slice with less is taken to lie outside the part


class _Overview(NamedTuple):
    """The result's volume on a coarse grid."""

    grid: Grid
    before: NumpyImage
    after: NumpyImage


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
    drawing, panels = sheet(_section_rows(before, after, host_level), titles, keeps_aspect=True)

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

    def coarse_fbp(scan: Scan) -> NumpyImage:
        return reconstruct(reduced(scan, columns, _MOST_VIEWS), grid, result.options["window"])

    before = coarse_fbp(result.scan)
    if result.solved_image is not None:
        after = ndimage.zoom(result.solved_image, np.divide(grid.shape, fine.shape), order=1)
    elif result.corrected_scan is result.scan:
        after = before
    else:
        after = coarse_fbp(result.corrected_scan)
    return _Overview(grid, before, after)


def _slices_to_show(volume: NumpyImage) -> list[int]:
    """In each third of the part, the slice with the most dense matter."""
    matter = volume.sum((1, 2))
    dense_matter = np.square(volume).sum((1, 2))
    least_matter = min(_OCCUPIED * matter.max(), matter.max())  # so that one slice is occupied even if all are negative
    occupied = np.flatnonzero(matter >= least_matter)
    thirds = np.array_split(np.arange(occupied[0], occupied[-1] + 1), 3)
    return [int(third[_peak(dense_matter[third])]) for third in thirds if third.size]


def _peak(profile: NumpyVector) -> int:
    """Smoothed so that it lies inside a feature, and not on its face."""
    blur = max(1, len(profile) / 8)
    return int(ndimage.gaussian_filter1d(profile, blur, mode="constant").argmax())


def _row_to_cut(volume: NumpyImage) -> int:
    """The index along y with the most dense matter."""
    dense_matter = np.square(volume).sum((0, 2))
    return int(ndimage.gaussian_filter1d(dense_matter, 1).argmax())


def _section_rows(before: list[NumpyImage], after: list[NumpyImage], host_level: float) -> list[Row]:
    """Before and after in the host's window, again in the dense material's if there is one, and their difference."""
    brightest_before = max(map(windows.brightest, before))
    brightest_after = max(map(windows.brightest, after))
    named_windows = {"the main material's": windows.host_window(host_level, max(brightest_after, brightest_before))}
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
