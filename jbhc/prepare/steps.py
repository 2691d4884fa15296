"""The steps that change a scan, each a function from a scan and the `Preparation` to a scan.

`preparation.STEPS` gives their order. The longest, the repair, has a file of its own.
"""

from dataclasses import replace

import numpy as np

from jbhc._core.geometry import LEFT, Geometry, is_offset, long_side, side_widths
from jbhc._core.scan import Scan
from jbhc._radon.coverage import coverage, is_half_field
from jbhc._util.arrays import Frame
from jbhc.prepare.air import Sides
from jbhc.prepare.cleaning import Inspected
from jbhc.prepare.options import Preparation
from jbhc.prepare.plausibility import apparent_quantity
from jbhc.prepare.reduction import with_views
from jbhc.prepare.rings import Offset, found_offsets, ring_offsets

# How near to a whole turn the first and last angles must be. It allows for angles that were rounded in a file.
_CLOSING_TOLERANCE_DEG = 1e-2
# In log attenuation. A level that hardly shows in the note's four decimals is left, and a drift of rounding is none.
_NEGLIGIBLE_AIR = 1e-4
_NEGLIGIBLE_DRIFT = 1e-9
# The share of the shadow's rows that may reach a side with no warning. It is chosen to let a few stray rays pass.
_MOST_COVERED = 0.005
# Columns on the short side of an offset detector. Over fewer, the rays' weights change too fast to be sampled.
_LEAST_OVERLAP = 4


def hold_if_small(scan: Scan, preparation: Preparation) -> Scan:
    """Read a small scan into memory, so that what follows does not work its frames out again and again."""
    return scan.held()


def settle_closing_frame(scan: Scan, preparation: Preparation) -> Scan:
    """Keep or leave out a last view that repeats the first, a whole turn later."""
    angles = scan.geometry.angles_deg
    turned = abs(angles[-1] - angles[0])
    has_closing_frame = len(angles) > 2 and abs(turned - 360) < _CLOSING_TOLERANCE_DEG
    if not has_closing_frame:
        return scan.changed(steps={"closing_frame": None})
    if preparation.closing_frame:
        return scan.changed(steps={"closing_frame": "kept"})
    scan = with_views(scan, np.arange(len(angles) - 1))
    return scan.changed(steps={"closing_frame": "left out"})


def subtract_air(scan: Scan, preparation: Preparation) -> Scan:
    """Subtract the level at the detector's sides: view by view if it drifts, and otherwise one for the whole scan."""
    if not preparation.air:
        return Inspected.removed_from(scan)

    inspected = Inspected.of(scan)
    cleaned = inspected.source
    sides = inspected.sides.bounding_the_field(scan.geometry)
    level = sides.level()
    if level is None:
        note = "No air is seen at the detector's sides, so its level was left as it is."
        return scan.changed(note, sinogram=cleaned, steps={"air_level": None})

    views = np.arange(scan.geometry.views)
    if preparation.drift:
        good_views = np.delete(views, cleaned.blank)
        air = np.interp(views, good_views, sides.by_view(level))
    else:
        air = np.full(len(views), level)

    mean_level = float(air.mean())
    drift = float(np.ptp(air))
    if abs(mean_level) <= _NEGLIGIBLE_AIR and drift < _NEGLIGIBLE_DRIFT:
        return scan.changed(sinogram=cleaned, steps={"air_level": 0.0, "air_drift": 0.0})

    note = f"Air read {mean_level:.4f}"
    if drift > _NEGLIGIBLE_DRIFT:
        note += f" and drifted over a range of {drift:.4f}"
    found = {"air_level": mean_level, "air_drift": drift}
    return scan.changed(f"{note}, which was subtracted.", sinogram=replace(cleaned, air=air), steps=found)


def subtract_rings(scan: Scan, preparation: Preparation) -> Scan:
    """Subtract from every view the detector's narrow offsets; or on request all that show in the mean of the views."""
    if preparation.rings:
        scan = scan.held()  # every frame is read here and again later
        offsets: Frame | None = ring_offsets(scan.frames.mean())
    elif preparation.find_rings and isinstance(scan.geometry, Geometry):
        scan = scan.held()
        offsets = found_offsets(scan)
    else:
        return scan
    if offsets is None:
        return scan
    size = float(offsets.std())
    note = f"Rings were suppressed; the pixels' offsets had a root mean square of {size:.2g}."
    return scan.changed(note, sinogram=Offset(scan.frames, offsets), steps={"ring_offsets": size})


def crop_and_bin(scan: Scan, preparation: Preparation) -> Scan:
    """This comes late, since a crop may take away the air at the sides, and binning would spread a bad pixel."""
    return preparation.resized(scan)


def note_offset_detector(scan: Scan, preparation: Preparation) -> Scan:
    """Say that the detector is offset, and warn if the part overhangs its short side and the views do not make up."""
    geometry = scan.geometry
    if not is_offset(geometry):
        return scan
    place = f"the centre of rotation is at column {geometry.axis_column:g} of {geometry.columns}"
    overhangs = Sides.of(scan.sample).only(1 - long_side(geometry)).covered_share() > _MOST_COVERED
    if not is_half_field(geometry):
        span = coverage(geometry.angles_deg, 360).span
        warning = (
            f"The part overhangs the short side of an offset detector: {place}. That needs a full turn, and these "
            f"views span {span:.0f} degrees, so the image is wrong beyond the short side's reach."
        )
        return scan.changed(warning=warning) if overhangs else scan

    note = f"This is an offset-detector scan: {place}, and the image spans twice the long side."
    if _is_brightest_in_the_middle(scan):
        warning = (
            "The offset detector's long side reads more than the middle of the field. That is right for a hollow part "
            "that is wider than the field; otherwise the values are transmission or counts, so state it (--quantity)."
        )
        scan = scan.changed(warning=warning)
    short_side = min(side_widths(geometry))
    if overhangs and short_side < _LEAST_OVERLAP:
        warning = (
            f"The offset detector reaches only {short_side:.1f} columns past the centre of rotation, so expect a spot "
            "or a ring in the middle of the image."
        )
        return scan.changed(note, warning)
    return scan.changed(note)


def _is_brightest_in_the_middle(scan: Scan) -> bool:
    """The check of the quantity looks at both sides of a shadow, so it is given the long side and its mirror image."""
    geometry = scan.geometry
    outside_in = scan.sample if long_side(geometry) == LEFT else scan.sample[..., ::-1]
    half = outside_in[..., : round(max(side_widths(geometry)))]
    return apparent_quantity(np.concatenate([half, half[..., ::-1]], -1)) != "attenuation"


def note_truncation(scan: Scan, preparation: Preparation) -> Scan:
    """Warn of a part that is wider than the field. Reconstruction continues its shadow if `steps["padded"]`."""
    covered = Sides.of(scan.sample).bounding_the_field(scan.geometry).covered_share()
    if covered <= _MOST_COVERED:
        return scan.changed(steps={"truncated": False, "padded": False})

    if preparation.truncation:
        outcome = "Its shadow was continued, so grey values near the rim are approximate"
    else:
        outcome = "Its rim is too bright"
    warning = (
        f"The part is wider than the field of view in {covered:.0%} of the rows that cross it (truncation). "
        f"{outcome}, and a blind fit to those rows cannot be trusted."
    )
    if _darkens_outwards(scan):
        warning += " If air is seen at the sides through a bow-tie filter, give a flat field instead (--flat)."
    return scan.changed(warning=warning, steps={"truncated": True, "padded": preparation.truncation})


def _darkens_outwards(scan: Scan) -> bool:
    """Whether both sides read more at their outermost column than further in. The shadow of a solid part does not."""
    strips = Sides.of(scan.sample).strips.mean((0, 1))
    return bool((strips[:, 0] > strips[:, -1]).all())
