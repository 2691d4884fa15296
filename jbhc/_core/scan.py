"""What was measured."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jbhc._core.frames import Frames, InMemory, spread
from jbhc._core.geometry import Geometry
from jbhc._util.arrays import HostSinogram, Indices
from jbhc._util.errors import InputError
from jbhc._util.limits import check_fits

SMALL = 2**23  # rays; a scan of no more is simply held in memory
_SAMPLE_RAYS, _SAMPLE_VIEWS = 2**22, 32


@dataclass(frozen=True)
class ScannerFiles:
    """What a scanner's software needs to take corrected frames for its own.

    Attributes:
        settings: Its settings file.
        changes: The keys to set in a copy of that, so that nothing is corrected twice.
        names: Of each view's file, and then of a closing frame that repeats the first, if there is one.
        air: The grey value of air.
        shape: (view, row, column), as scanned.
    """

    settings: Path
    changes: Mapping[str, str]
    names: tuple[str, ...]
    air: float
    shape: tuple[int, int, int]


@dataclass(frozen=True)
class Origin:
    """The files that a scan was read from."""

    files: tuple[Path, ...] = field(default=())
    scanner: ScannerFiles | None = None


class Scan:
    """Projections and their geometry. Do not alter one; `changed` makes a copy.

    Attributes:
        sinogram: -ln(transmission) in float32, (view, column) or (view, row, column) with row 0 on top. A large
            scan is read from its files when this is first used. NaN or infinity marks a ray that was not measured.
        geometry: Where the rays ran.
        open_beam_counts: Photons a ray in air, if known; sets statistical weights.
        name: Shown in the report.
        notes: Sentences on what was assumed or changed on the way from the file.
        warnings: Sentences on why the scan might not give a true image.
        steps: What each step of preparation found or did, by its name.
        corrected_by: The method that made these projections, if jbhc has corrected them.
    """

    def __init__(
        self,
        sinogram: HostSinogram | Frames,
        geometry: Geometry,
        open_beam_counts: float | None = None,
        name: str = "",
        notes: tuple[str, ...] = (),
        *,
        warnings: tuple[str, ...] = (),
        steps: Mapping[str, Any] | None = None,
        corrected_by: str | None = None,
        origin: Origin | None = None,
    ) -> None:
        shape = (geometry.views, geometry.rows, geometry.columns)
        if np.shape(sinogram) not in (shape, geometry.shape):
            raise InputError(
                f"The sinogram has shape {np.shape(sinogram)} but the geometry describes {geometry.shape}; "
                "the axes must be (view, column) or (view, row, column)."
            )
        if open_beam_counts is not None and not 0 < open_beam_counts < np.inf:
            raise InputError(f"open_beam_counts is {open_beam_counts}; give a positive number.")
        self.frames = (
            sinogram if isinstance(sinogram, Frames) else InMemory(np.asarray(sinogram, np.float32).reshape(shape))
        )
        self.geometry, self.open_beam_counts, self.name = geometry, open_beam_counts, name
        self.notes, self.warnings, self.steps = notes, warnings, dict(steps or {})
        self.corrected_by, self.origin = corrected_by, origin or Origin()

    def __repr__(self) -> str:
        return f"Scan({self.name!r}, {self.geometry.beam} beam, sinogram of {self.geometry.shape})"

    def changed(self, note: str | None = None, warning: str | None = None, **fields: Any) -> "Scan":
        """A copy with other fields, and a note or a warning more. `steps` are added to those recorded."""
        kept = ("geometry", "open_beam_counts", "name", "corrected_by", "origin")
        arguments: dict[str, Any] = {
            "sinogram": self.frames,
            "notes": (*self.notes, note) if note else self.notes,
            "warnings": (*self.warnings, warning) if warning else self.warnings,
            "steps": self.steps | fields.pop("steps", {}),
            **{name: getattr(self, name) for name in kept},
        }
        return Scan(**arguments | fields)

    @property
    def rays(self) -> int:
        return int(np.prod(self.geometry.shape))

    @cached_property
    def sinogram(self) -> HostSinogram:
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
        kept = spread(views, max(_SAMPLE_VIEWS, _SAMPLE_RAYS // (rows * columns)))
        if len(kept) < views:
            kept = np.argsort(self.geometry.angles_deg % 360, kind="stable")[kept]
        return kept, spread(rows, _SAMPLE_RAYS // (len(kept) * columns))

    @cached_property
    def sample(self) -> HostSinogram:
        """Evenly spread views and rows, for statistics; the whole sinogram if that is small."""
        if self.rays <= _SAMPLE_RAYS:
            return self.sinogram
        block = self.frames.gather(*self.sample_indices)
        return block[:, 0] if self.geometry.rows == 1 else block

    @cached_property
    def peak(self) -> float:
        """The log attenuation of the thickest rays, which a few outliers do not move."""
        finite = self.sample[np.isfinite(self.sample)]
        return float(np.quantile(finite, 0.999)) if finite.size else np.nan
