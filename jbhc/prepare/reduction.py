"""Smaller scans that still show the same part, to fit on."""

import numpy as np
from jaxtyping import Int

from jbhc.geometry import Geometry
from jbhc.scan import Scan


def row_scan(scan: Scan, row: float) -> Scan:
    """One detector row, as a scan of its own. In a cone beam that is exact only in the mid-plane."""
    geometry = scan.geometry
    if geometry.rows == 1:
        return scan
    row = float(np.clip(row, 0, geometry.rows - 1))
    above = min(int(row), geometry.rows - 2)
    share = row - above
    plane = (1 - share) * scan.sinogram[:, above] + share * scan.sinogram[:, above + 1]
    return scan.changed(sinogram=plane, geometry=geometry.replace(rows=1, mid_row=0))


def richest_row(scan: Scan) -> float:
    """The row nearest the mid-plane among those that reach nearly the scan's greatest attenuation."""
    if scan.geometry.rows == 1:
        return 0.0
    peaks = np.quantile(scan.sinogram[:: max(1, scan.geometry.views // 32)], 0.99, axis=(0, 2))
    rich = np.flatnonzero(peaks >= 0.85 * peaks.max()) if peaks.max() > 0 else np.arange(len(peaks))
    distance = np.abs(rich - scan.geometry.mid_row)
    return float(np.clip(scan.geometry.mid_row, 0, len(peaks) - 1) if distance.min() < 1 else rich[distance.argmin()])


def richest_plane(scan: Scan) -> Scan:
    return row_scan(scan, richest_row(scan))


def spread_views(geometry: Geometry, most: int) -> Int[np.ndarray, " view"]:
    """The indices of at most so many views, evenly spread."""
    order = np.argsort(geometry.angles_deg % 360, kind="stable")
    return order[:: -(-geometry.views // most)]


def reduced(scan: Scan, columns: int, views: int) -> Scan:
    """Binned to at most about `columns` columns, in square cells, and thinned to at most `views` views."""
    geometry = scan.geometry
    factor = -(-geometry.columns // columns)
    if factor == 1 and geometry.views <= views:
        return scan
    kept = spread_views(geometry, views)
    tall = min(factor, geometry.rows)
    rows, wide = geometry.rows // tall, geometry.columns // factor
    frames = scan.sinogram.reshape(geometry.views, geometry.rows, geometry.columns)
    binned = [
        frames[view, : rows * tall, : wide * factor].reshape(rows, tall, wide, factor).mean((1, 3)) for view in kept
    ]
    smaller = geometry.replace(
        angles_deg=geometry.angles_deg[kept],
        columns=wide,
        rows=rows,
        detector_pitch=geometry.detector_pitch * factor,
        axis_column=np.clip((geometry.axis_column + 0.5) / factor - 0.5, 0, wide - 1),
        mid_row=(geometry.mid_row + 0.5) / tall - 0.5,
    )
    counts = scan.open_beam_counts and scan.open_beam_counts * factor * tall
    return scan.changed(sinogram=np.array(binned), geometry=smaller, open_beam_counts=counts)
