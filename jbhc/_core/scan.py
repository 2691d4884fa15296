"""What was measured: projections, their geometry, and the record of what was done to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np

from jbhc._core.frames import Frames, InMemory, spread
from jbhc._core.geometry import Geometry
from jbhc._core.vectors import AnyGeometry
from jbhc._util.arrays import Indices, NumpySinogram
from jbhc._util.errors import InputError
from jbhc._util.limits import check_fits
from jbhc._util.tracing import check_not_traced, is_traced

# A scan of no more rays, 32 MiB in float32, is simply held in memory.
SMALL = 2**23
# The size of a scan's sample. A larger one gives steadier statistics, and takes longer to read.
_SAMPLE_RAYS = 2**22
_LEAST_SAMPLE_VIEWS = 32
# The peak leaves out one ray in a thousand. Leaving out more would resist more outliers, and miss small dense features.
SHADOW = 0.05  # of a scan's peak; a thinner ray is counted as air
_PEAK_QUANTILE = 0.999


@dataclass(frozen=True)
class ScannerFiles:
    """What a scanner's software needs to take corrected frames for its own.

    Attributes:
        settings: Its settings file.
        changes: The keys to set in a copy of that, so that nothing is corrected twice.
        names: Of each view's file, and then of a closing frame that repeats the first, if there is one.
        air: The grey value of air.
        shape: (view, row, column), as scanned.
        copied: Other files that describe the frames, such as a list of angles, and go with them unchanged.
    """

    settings: Path
    changes: Mapping[str, str]
    names: tuple[str, ...]
    air: float
    shape: tuple[int, int, int]
    copied: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Origin:
    """The files that a scan was read from. `path` is the one that stands for them all, or their folder."""

    files: tuple[Path, ...] = ()
    scanner: ScannerFiles | None = None
    path: Path | None = None


class Scan:
    """Projections and their geometry. Do not alter one; `changed` makes a copy.

    Every argument is also an attribute.

    Args:
        sinogram: -ln(transmission), (view, column) or (view, row, column) with row 0 on top. It is held in float32. A
            large scan is read from its files when this is first used. NaN or infinity marks a ray that was not
            measured.
        geometry: Where the rays ran. Only the iterative methods take a `VectorGeometry`.
        open_beam_counts: Photons per ray in air, if known; sets statistical weights.
        name: Shown in the report.
        notes: Sentences on what was assumed or changed on the way from the file.
        warnings: Sentences on why the scan might not give a true image.
        steps: What each step of preparation found or did, by its name.
        corrected_by: The method that made these projections, if jbhc has corrected them.
        origin: The files that it was read from.
        tube_kv: The tube's voltage, if known. `auto` takes it as a prior.
        tube_filter: The tube's filter in the scanner's own words, if known. It is only recorded.

    Attributes:
        frames: The sinogram as (view, row, column), which can be read in parts.

    Raises:
        InputError: If the sinogram's shape is not the geometry's, or `open_beam_counts` or `tube_kv` is not positive
            and finite.

    Example:
        >>> import numpy as np
        >>> from jbhc import Geometry, Scan
        >>> transmission = np.full((3, 8), 0.5)
        >>> scan = Scan(-np.log(transmission), Geometry([0, 60, 120], columns=8, detector_pitch=0.1), name="foil")
        >>> scan
        Scan('foil', parallel beam, sinogram of (3, 8))
        >>> scan.changed(note="Air was measured first.", open_beam_counts=1e4).notes
        ('Air was measured first.',)
    """

    def __init__(
        self,
        sinogram: NumpySinogram | Frames,
        geometry: AnyGeometry,
        open_beam_counts: float | None = None,
        name: str = "",
        notes: tuple[str, ...] = (),
        *,
        warnings: tuple[str, ...] = (),
        steps: Mapping[str, Any] | None = None,
        corrected_by: str | None = None,
        origin: Origin | None = None,
        tube_kv: float | None = None,
        tube_filter: str | None = None,
    ) -> None:
        shape = (geometry.views, geometry.rows, geometry.columns)
        if np.shape(sinogram) not in (shape, geometry.shape):
            raise InputError(
                f"The sinogram has shape {np.shape(sinogram)} but the geometry describes {geometry.shape}; "
                "the axes must be (view, column) or (view, row, column)."
            )
        for key, value in {"open_beam_counts": open_beam_counts, "tube_kv": tube_kv}.items():
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"{key} is {value}; give a positive number.")
        if isinstance(sinogram, Frames):
            self.frames = sinogram
        elif is_traced(sinogram):
            self.frames = InMemory(sinogram.reshape(shape))
            vars(self)["sinogram"] = sinogram.reshape(geometry.shape)  # fills the cached property
        else:
            self.frames = InMemory(np.asarray(sinogram, np.float32).reshape(shape))
        # A `VectorGeometry` answers for a circle's scales and sizes, and what needs a true circle refuses it.
        self.geometry = cast(Geometry, geometry)
        self.open_beam_counts = open_beam_counts
        self.tube_kv = tube_kv
        self.tube_filter = tube_filter
        self.name = name
        self.notes = notes
        self.warnings = warnings
        self.steps = dict(steps or {})
        self.corrected_by = corrected_by
        self.origin = origin or Origin()

    def __repr__(self) -> str:
        return f"Scan({self.name!r}, {self.geometry.beam} beam, sinogram of {self.geometry.shape})"

    def changed(self, note: str | None = None, warning: str | None = None, **fields: Any) -> "Scan":
        """A copy with other fields.

        Args:
            note: A sentence to add to `notes`.
            warning: A sentence to add to `warnings`.
            fields: Any of the constructor's arguments. `steps` are added to those recorded; the others replace.

        Returns:
            The new scan. It shares this one's projections unless `sinogram` is given.

        Raises:
            InputError: As the constructor does.
        """
        arguments: dict[str, Any] = {
            "sinogram": self.frames,
            "geometry": self.geometry,
            "open_beam_counts": self.open_beam_counts,
            "name": self.name,
            "notes": (*self.notes, note) if note else self.notes,
            "warnings": (*self.warnings, warning) if warning else self.warnings,
            "steps": self.steps | fields.pop("steps", {}),
            "corrected_by": self.corrected_by,
            "origin": self.origin,
            "tube_kv": self.tube_kv,
            "tube_filter": self.tube_filter,
        }
        scan = Scan(**(arguments | fields))
        if "sample" in vars(self) and not {"sinogram", "geometry"} & set(fields):
            vars(scan)["sample"] = self.sample  # fills the cached property, so that it is not read again
        return scan

    @property
    def rays(self) -> int:
        """The number of rays: views x rows x columns."""
        return int(np.prod(self.geometry.shape))

    @cached_property
    def sinogram(self) -> NumpySinogram:
        """All the projections, in memory. It raises an `InputError` if they would take more than half of that."""
        if not isinstance(self.frames, InMemory) or self.frames.array.dtype != np.float32:
            check_fits("The sinogram", self.geometry.shape, "jbhc.correct and jbhc.save work through it in parts")
            self.frames = InMemory(self.frames.gather())
        return self.frames.array.reshape(self.geometry.shape)

    def held(self) -> "Scan":
        """The scan itself, read into memory if it is small."""
        return self.changed(sinogram=self.sinogram) if self.rays <= SMALL else self

    @property
    def sample_indices(self) -> tuple[Indices, Indices]:
        """The views and rows of `sample`."""
        views, rows, columns = self.frames.shape
        most_views = max(_LEAST_SAMPLE_VIEWS, _SAMPLE_RAYS // (rows * columns))
        kept_views = spread(views, most_views)
        if len(kept_views) < views:  # spread them by angle, whatever order the views are stored in
            by_angle = np.argsort(self.geometry.angles_deg % 360, kind="stable")
            kept_views = by_angle[kept_views]
        kept_rows = spread(rows, _SAMPLE_RAYS // (len(kept_views) * columns))
        return kept_views, kept_rows

    @cached_property
    def sample(self) -> NumpySinogram:
        """Evenly spread views and rows, for statistics; the whole sinogram if that is small."""
        if self.rays <= _SAMPLE_RAYS:
            return self.sinogram
        block = self.frames.gather(*self.sample_indices)
        return block[:, 0] if self.geometry.rows == 1 else block

    @cached_property
    def peak(self) -> float:
        """The log attenuation of the thickest rays, which a few outliers do not move."""
        finite = self.sample[np.isfinite(self.sample)]
        return float(np.quantile(finite, _PEAK_QUANTILE)) if finite.size else np.nan


def check_on_host(scan: Scan, name: str, *more: Any) -> None:
    """Refuse work that cannot be traced, and name what can."""
    remedy = (
        "physics.simulate, fbp, Radon, solve and the metrics can. Fit once outside, and use the result's `correction`, "
        "which is a JAX function of a sinogram."
    )
    check_not_traced(name, remedy, getattr(scan.frames, "array", None), more)


def pooled(scans: Sequence[Scan]) -> Scan:
    """As many rays as one scan's sample has, drawn evenly from all. It serves for statistics, and gives no image."""
    geometry = scans[0].geometry
    lines = np.concatenate([scan.sample[:: len(scans)].reshape(-1, geometry.columns) for scan in scans])
    angles = np.linspace(0, 360, len(lines), endpoint=False)
    return Scan(lines, geometry.replace(angles_deg=angles, rows=1, mid_row=0))
