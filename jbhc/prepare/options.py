"""Which steps of preparation to take."""

from dataclasses import dataclass

from jbhc._core.scan import Scan
from jbhc.prepare.reduction import binned, cropped


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """Which steps to take. Rays that are NaN, infinite, saturated or below dark are always repaired.

    Attributes:
        zingers: Interpolate rays that are far too bright in one view only.
        bad_pixels: Interpolate dead and hot pixels.
        blank_frames: Interpolate frames that show no shadow.
        air: Subtract the level of air.
        drift: Let that level change from view to view.
        find_rings: Remove rings if the detector draws any. A wire or a tube that is centred on the axis is kept.
        rings: Suppress all that looks like a ring, which also weakens such a wire or tube.
        find_faults: Test the views for movement and against the geometry. `auto` fits nothing if a fault remains.
        closing_frame: Keep a last view that repeats the first; the two then share one view's weight.
        truncation: Continue the shadow of a part that is wider than the detector.
        rows: The run of the detector's rows to keep, counted before binning. All by default.
        columns: The same for its columns.
        bin: Average squares of so many pixels a side.

    Example:
        >>> import numpy as np
        >>> from jbhc import Geometry, Scan
        >>> from jbhc.prepare import Preparation
        >>> scan = Scan(np.zeros((90, 64)), Geometry(np.arange(90) * 2.0, columns=64, detector_pitch=0.1))
        >>> Preparation(columns=slice(8, 56), bin=2).resized(scan).geometry.shape
        (90, 24)
    """

    zingers: bool = True
    bad_pixels: bool = True
    blank_frames: bool = True
    air: bool = True
    drift: bool = True
    find_rings: bool = True
    rings: bool = False
    find_faults: bool = True
    closing_frame: bool = True
    truncation: bool = True
    rows: slice | None = None
    columns: slice | None = None
    bin: int = 1

    def resized(self, scan: Scan) -> Scan:
        """Crop and bin a scan, which reads no frame.

        Args:
            scan: At its full size.

        Returns:
            The smaller scan, in which every point keeps its place in mm.

        Raises:
            InputError: If `rows`, `columns` or `bin` does not suit the scan's detector.
        """
        if self.rows or self.columns:
            scan = cropped(scan, self.rows, self.columns)
        return binned(scan, self.bin)
