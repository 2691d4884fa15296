"""What is done to every scan before a method sees it."""

from dataclasses import dataclass, replace

import numpy as np

from jbhc._core.scan import Scan
from jbhc._util.arrays import Indices
from jbhc._util.errors import InputError
from jbhc.prepare.air import Sides
from jbhc.prepare.cleaning import Cleaned, Inspection, Offset, inspect, pixel_ranges
from jbhc.prepare.defects import blank_from_contrast, defects_from_range
from jbhc.prepare.plausibility import angle_warnings, check_axes, check_quantity
from jbhc.prepare.reduction import binned, cropped, with_views
from jbhc.prepare.rings import ring_offsets

_MOST_BAD = 0.2  # of the rays, or of the frames
_SATURATED_AIR = 0.01  # of the rays
_LEAST_DEFECT_VIEWS = 8
_TRUNCATED = 0.005  # of the shadow's rows
_OFFSET_DETECTOR = 0.25  # of the detector's width, from its nearer side to the axis


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """Which steps to take. Rays that are NaN, infinite, saturated or below dark are always repaired.

    Attributes:
        bad_pixels: Interpolate dead and hot pixels.
        blank_frames: Interpolate frames that show no shadow.
        air: Subtract the level of air.
        drift: Let that level change from view to view.
        rings: Suppress rings. Off by default, as it also weakens thin features that are centred on the axis.
        closing_frame: Keep a last view that repeats the first; the two then share one view's weight.
        truncation: Continue the shadow of a part that is wider than the detector.
        rows, columns: Crop the detector, counted before binning.
        bin: Average squares of so many pixels a side.
    """

    bad_pixels: bool = True
    blank_frames: bool = True
    air: bool = True
    drift: bool = True
    rings: bool = False
    closing_frame: bool = True
    truncation: bool = True
    rows: slice | None = None
    columns: slice | None = None
    bin: int = 1

    def resized(self, scan: Scan) -> Scan:
        """Cropped and binned, which reads nothing."""
        return binned(cropped(scan, self.rows, self.columns) if self.rows or self.columns else scan, self.bin)


def _with_defects(scan: Scan, cleaned: Cleaned, search: bool) -> Cleaned:
    least, most = pixel_ranges(scan)
    if search and scan.geometry.views >= _LEAST_DEFECT_VIEWS:
        defects = defects_from_range(np.nan_to_num(least), np.nan_to_num(most), scan.geometry.axis_column)
        cleaned = replace(cleaned, defects=defects)
    if (live := np.flatnonzero(~np.isnan(least[:, 0]))).size:
        nearest = np.rint(np.interp(np.arange(len(least)), live, np.arange(len(live)))).astype(int)
        cleaned = replace(cleaned, live_rows=live[nearest])
    return cleaned


def _blank_frames(scan: Scan, seen: Inspection, search: bool) -> Indices:
    """Also those in which most rays were not measured."""
    blank = np.flatnonzero(seen.unmeasured > scan.rays / scan.geometry.views / 2)
    if (share := seen.unmeasured.sum() / scan.rays) > _MOST_BAD:
        raise InputError(f"{share:.0%} of the rays are NaN, infinite or below dark; check the flat and dark fields.")
    if search:
        blank = np.union1d(blank, blank_from_contrast(seen.contrast, scan.geometry.angles_deg))
    if len(blank) > _MOST_BAD * scan.geometry.views:
        raise InputError(f"{len(blank)} of the {scan.geometry.views} frames are blank; was the source on throughout?")
    return blank


def _with_repairs_noted(scan: Scan, seen: Inspection, cleaned: Cleaned) -> Scan:
    unmeasured, saturated = (round(np.delete(n, cleaned.blank).sum()) for n in (seen.unmeasured, seen.saturated))
    about, defects, blank = "" if seen.all_rows else "About ", int(cleaned.defects.sum()), cleaned.blank.tolist()
    if unmeasured:
        cause = "were NaN, infinite or at or below dark, and were replaced from their neighbours"
        scan = scan.changed(warning=f"{about}{unmeasured} rays {cause}.")
    if saturated:
        cause = "were saturated, and were replaced from their neighbours"
        if saturated > _SATURATED_AIR * scan.rays:
            cause = (
                "were saturated, and were taken for air. The true level of air and the part's thinnest edges are "
                "lost, so neither grey values nor a blind fit can be trusted; scan with less exposure"
            )
        scan = scan.changed(warning=f"{about}{saturated} rays {cause}.")
    if defects:
        scan = scan.changed(f"{defects} dead or hot pixels were replaced from their neighbours.")
    if blank:
        listed = ", ".join(map(str, blank[:10])) + (" and more" if len(blank) > 10 else "")
        scan = scan.changed(warning=f"Blank frames were replaced from the views beside them: {listed} (from 0).")
    counts = {"unmeasured_rays": unmeasured, "saturated_rays": saturated, "bad_pixels": defects, "blank_frames": blank}
    return scan.changed(steps=counts)


def _with_air_at_zero(scan: Scan, sides: Sides, cleaned: Cleaned, drift: bool) -> Scan:
    views = np.arange(scan.geometry.views)
    kept, level = np.delete(views, cleaned.blank), sides.level()
    if level is None:
        note = "No air is seen at the detector's sides, so its level was left as it is."
        return scan.changed(note, sinogram=cleaned, steps={"air_level": None})
    air = np.interp(views, kept, sides.by_view(level)) if drift else np.full(len(views), level)
    level, change = float(air.mean()), float(np.ptp(air))
    if abs(level) <= 1e-4 and change < 1e-9:
        return scan.changed(sinogram=cleaned, steps={"air_level": 0.0, "air_drift": 0.0})
    note = f"Air read {level:.4f}" + (f" and drifted over a range of {change:.4f}" if change > 1e-9 else "")
    steps = {"air_level": level, "air_drift": change}
    return scan.changed(f"{note}, which was subtracted.", sinogram=replace(cleaned, air=air), steps=steps)


def _without_rings(scan: Scan) -> Scan:
    offsets = ring_offsets(scan.frames.mean())
    size = float(offsets.std())
    note = f"Rings were suppressed; the pixels' offsets had a root mean square of {size:.2g}."
    return scan.changed(note, sinogram=Offset(scan.frames, offsets), steps={"ring_offsets": size})


def _with_truncation(scan: Scan, pad: bool) -> Scan:
    geometry, covered = scan.geometry, Sides.of(scan.sample).covered_share()
    if covered <= _TRUNCATED:
        return scan.changed(steps={"truncated": False, "padded": False})
    if min(geometry.axis_column, geometry.columns - 1 - geometry.axis_column) < _OFFSET_DETECTOR * geometry.columns:
        raise InputError(
            f"The axis is at column {geometry.axis_column:g} of {geometry.columns} and the part overhangs the "
            "detector. That is an offset-detector scan, which jbhc does not support; scan with a centred detector."
        )
    outcome = (
        "Its shadow was continued, so grey values near the rim are approximate" if pad else "Its rim is too bright"
    )
    warning = (
        f"The part is wider than the field of view in {covered:.0%} of the rows that cross it (truncation). "
        f"{outcome}, and a blind fit to those rows cannot be trusted."
    )
    return scan.changed(warning=warning, steps={"truncated": True, "padded": pad})


def prepared(scan: Scan, preparation: Preparation | None = None) -> Scan:
    """The scan as `correct` hands it to a method. Its `steps`, `notes` and `warnings` say what was done."""
    chosen, angles = preparation or Preparation(), scan.geometry.angles_deg
    chosen.resized(scan)  # so that a bad crop is refused at once
    scan = scan.held()
    check_quantity(scan)
    scan = scan.changed(warnings=(*scan.warnings, *angle_warnings(scan.geometry)))
    closes = len(angles) > 2 and abs(abs(angles[-1] - angles[0]) - 360) < 1e-2
    if closes and not chosen.closing_frame:
        scan = with_views(scan, np.arange(len(angles) - 1))
    scan = scan.changed(steps={"closing_frame": ("kept" if chosen.closing_frame else "left out") if closes else None})

    cleaned = _with_defects(scan, Cleaned.of(scan), chosen.bad_pixels)
    seen = inspect(scan, cleaned)
    cleaned = replace(cleaned, blank=_blank_frames(scan, seen, chosen.blank_frames))
    scan = _with_repairs_noted(scan, seen, cleaned)
    sides = Sides(*(np.delete(part, cleaned.blank, 0) for part in seen.sides))
    scan = _with_air_at_zero(scan, sides, cleaned, chosen.drift) if chosen.air else scan.changed(sinogram=cleaned)
    scan = chosen.resized(_without_rings(scan.held()) if chosen.rings else scan).held()
    check_axes(scan)
    return _with_truncation(scan, chosen.truncation)
