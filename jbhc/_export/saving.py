"""Writing a result's folder."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jbhc import metrics
from jbhc._core.scan import Scan
from jbhc._export import needs
from jbhc._export.curve_files import write_curve
from jbhc._export.engines import Engine, Task, engine_for
from jbhc._export.exports import EXPORTS, chosen_exports, write_converted, write_uint16
from jbhc._export.record import write_record
from jbhc._export.scanner_frames import write_scanner_frames
from jbhc._export.slabs import CorrectViews, ReconstructSlices, RowsOfDetector, parts_left
from jbhc._export.workspace import Workspace, identity_of
from jbhc._pipeline.result import Result
from jbhc._util.errors import InputError
from jbhc._util.fingerprint import alike, fingerprint
from jbhc._util.progress import progress_bar
from jbhc.io._files.output import remove, staged
from jbhc.io._files.stored import Binary
from jbhc.io._files.tiff import empty_stack, stack_at
from jbhc.io._readers.nexus import write_nexus
from jbhc.io._readers.plain import write_plain
from jbhc.io.description import write_description
from jbhc.prepare.reduction import cropped
from jbhc.report.html import page

_SCAN_WRITERS = {".npz": write_plain, ".nxs": write_nexus}
_SEAM = 1e-4  # a repeated fit that differs by more from the first cannot finish its work


@dataclass(frozen=True)
class Writer:
    """Takes a result through a workspace, skipping whatever an earlier run finished."""

    workspace: Workspace
    engine: Engine
    exports: Sequence[str]
    water: float | None
    memory: float
    progress: bool

    def _stack(self, name: str, shape: Sequence[int], spacing: float) -> Binary:
        path = self.workspace.folder / f"{name}.part"
        if self.workspace[name] is None or not path.exists():
            self.workspace.record(
                **{name: empty_stack(path, shape, spacing), {"image": "slices"}.get(name, "views"): []}
            )
        return stack_at(path, shape, self.workspace[name])

    def _run(self, unit: str, task: Task, count: int, most: int) -> None:
        done = self.workspace.done(unit, count)
        label = {"views": "correcting", "slices": "reconstructing"}[unit]
        with progress_bar(label, count, self.progress and bool(self.workspace["volume"]), unit, int(done.sum())) as bar:
            for part in self.engine(task, parts_left(done, most)):
                self.workspace.mark(unit, part, count)
                bar.update(len(part))

    def _once(self, name: str, write: Callable[[Path], Any]) -> Any:
        """What `write` returned, in this run or an earlier one."""
        if not (self.workspace.stage / name).exists():
            remove(scratch := self.workspace.folder / "export.part")
            self.workspace.record(**{name: write(scratch)})
            scratch.rename(self.workspace.stage / name)
        return self.workspace[name]

    def _export(self, corrected: Scan, image: Binary, result: Result) -> dict[str, Any]:
        writers: dict[str, Callable[[Path], Any]] = {
            "npz": partial(write_plain, corrected),
            "nxtomo": partial(write_nexus, corrected),
            "frames": partial(write_scanner_frames, corrected),
            "uint16": partial(write_uint16, image, result.grid),
        }
        if self.water is not None:
            convert = partial(metrics.hounsfield, water=self.water)
            self._once("hounsfield.tif", partial(write_converted, image, result.grid, convert=convert))
        return {name: self._once(EXPORTS[name], writers[name]) for name in self.exports}

    def _fill_stage(self, result: Result) -> None:
        workspace, grid, whole = self.workspace, result.grid, result.corrected_scan
        correction = fingerprint(whole.sample)
        if workspace["correction"] and not alike(workspace["correction"], correction, _SEAM):
            workspace.start_again(workspace["identity"])
        workspace.record(correction=workspace["correction"] or correction.tolist(), volume=grid.slices is not None)
        rows = needs.rows_written(whole, grid, result.options["slices"] is None)
        scan = cropped(whole, slice(rows.start, rows.stop))
        projections = self._stack("corrected", scan.geometry.shape, float(scan.geometry.detector_pitch))
        task = CorrectViews(scan.frames, projections)
        self._run("views", task, scan.geometry.views, task.views_a_task)

        image = self._stack("image", grid.shape, grid.pixel_size)
        if grid.slices is None or result.solved_image is not None:
            image.write(0, result.image)
        else:
            stored = whole.changed(sinogram=RowsOfDetector(projections, rows.start, whole.geometry.rows))
            slabs = ReconstructSlices(stored, grid, result.options["window"], image)
            self._run("slices", slabs, grid.slices, needs.thickest_slab(whole, grid, self.memory))

        exported = self._export(scan.changed(sinogram=projections), image, result)
        result.warnings.extend(text for text in exported.get("frames") or () if text not in result.warnings)
        write_description(scan, workspace.stage / "corrected.toml")
        if result.curve:
            write_curve(result.curve, workspace.stage)
        (workspace.stage / "report.html").write_text(page(result), encoding="utf-8", errors="replace")
        write_record(result, workspace.stage / "result.json", uint16_scale=exported.get("uint16"))
        workspace.record(whole=True)

    def write(self, result: Result) -> None:
        workspace = self.workspace
        if not workspace["whole"]:
            self._fill_stage(result)
        for part in (workspace.folder / f"{name}.part" for name in ("corrected", "image")):
            if part.exists():
                part.rename(workspace.stage / f"{part.stem}.tif")
        workspace.finish()


def _save_scan(scan: Scan, path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _SCAN_WRITERS:
        raise InputError(f"{path}: A scan is saved as a plain scan file or as NXtomo; end the name in .npz or .nxs.")
    if path.exists() and any(path.samefile(file) for file in scan.origin.files if file.exists()):
        raise InputError(f"{path}: The output would replace this input; give another name.")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: It exists; give another name, or overwrite=True.")
    with staged(path.parent) as stage:
        _SCAN_WRITERS[path.suffix.lower()](scan, stage / path.name)


def check_water(water: float | None) -> list[str]:
    """The extra output that it asks for, if any."""
    if water is None:
        return []
    metrics.hounsfield(np.zeros(1), water)
    return ["hounsfield"]


def save(
    item: Result | Scan,
    path: str | Path,
    *,
    overwrite: bool = False,
    export: Iterable[str] | None = None,
    hounsfield: float | None = None,
    max_memory: float | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> None:
    """Write a result as a folder, as the command does; or a scan as a plain scan file (.npz) or NXtomo (.nxs).

    A volume is corrected and reconstructed part by part. If that is cut short, the same call carries on.

    Args:
        export: Further files: some of "npz", "frames", "nxtomo" and "uint16". By default "frames" for a scanner's
            scan, and else "npz".
        hounsfield: The attenuation of water in 1/mm, to write the image in Hounsfield units as well.
        max_memory: In GiB, which sets the size of the slabs. By default it follows the machine.
        scheduler: The address of a Dask scheduler whose workers share the file system.
        progress: Show progress and the time left.
    """
    if isinstance(item, Scan):
        _save_scan(item, Path(path), overwrite)
        return
    if not isinstance(item, Result):
        raise InputError(f"save takes a Result or a Scan, not a {type(item).__name__}.")
    scan, workspace = item.scan, Workspace(Path(path))
    workspace.check_output(overwrite, scan.origin.files)
    rows = needs.rows_written(scan, item.grid, item.options["slices"] is None)
    exports, memory = chosen_exports(export, scan, rows), needs.memory_limit(max_memory)
    needs.check_disk(
        Path(path), needs.disk_bytes(scan, item.grid, rows, exports + check_water(hounsfield)) - workspace.bytes_held
    )
    identity = identity_of(scan, {"method": item.method, **item.options, "export": exports, "hounsfield": hounsfield})
    with engine_for(scheduler) as engine, workspace.opened(identity, overwrite):
        Writer(workspace, engine, exports, hounsfield, memory, progress).write(item)
