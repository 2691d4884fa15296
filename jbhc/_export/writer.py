"""The `Writer`, which fills a result's folder through its workspace."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbhc import metrics
from jbhc._core.frames import InMemory
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._export import needs
from jbhc._export.curves import write_curve
from jbhc._export.engines import Engine, Task
from jbhc._export.exports import EXPORTS, SIXTEEN_BIT, check_form, chosen_exports, file_names
from jbhc._export.folders import remove
from jbhc._export.record import provenance_of, write_record
from jbhc._export.scan_files import write_geometry_file
from jbhc._export.slabs import CorrectViews, Images, ReconstructSlices, RowsOfDetector
from jbhc._export.tiff_stack import Stack, empty_stack, existing_stack, write_converted
from jbhc._export.volume_files import ImageForm, Volume
from jbhc._export.workspace import Workspace, parts_left
from jbhc._methods.base import Maps
from jbhc._pipeline.catalogue import Method
from jbhc._pipeline.result import Result
from jbhc._util.arrays import alike, fingerprint
from jbhc._util.errors import InputError
from jbhc._util.progress import progress_bar
from jbhc.io._files.authorship import MAPS
from jbhc.prepare.reduction import cropped
from jbhc.report.html import page

_PROGRESS_LABELS = {"views": "correcting", "second views": "correcting", "slices": "reconstructing"}
# A resumed job repeats its fit. If the corrected projections then differ by more than this share of their norm, the
# earlier work would leave a seam, and is thrown away. It is chosen to lie well above float32's rounding.
_SEAM_TOLERANCE = 1e-4


class Plan(NamedTuple):
    """What will be written. `disk` is in bytes."""

    exports: list[str]
    disk: int
    file_names: list[str]

    @classmethod
    def of(
        cls, scan: Scan, grid: Grid, all_slices: bool, asked: Iterable[str] | None, extras: list[str], form: ImageForm
    ) -> "Plan":
        """For a scan that is cropped and binned. `asked` are the user's exports, and `extras` the `further_files`."""
        rows = needs.rows_written(scan, grid, all_slices)
        exports = chosen_exports(asked, scan, rows)
        check_form(form, exports)
        disk = needs.disk_bytes(scan, form.region(grid).shape, rows, exports + extras)
        return cls(exports, disk, file_names(exports + extras))

    def check(self, workspace: Workspace, overwrite: bool, inputs: Collection[Path]) -> None:
        """Refuse a place where these files would replace what they must not, or would not fit."""
        workspace.check_output(overwrite, inputs, self.file_names)
        needs.check_disk(workspace.output, self.disk - workspace.bytes_held)


def further_files(source: Maps | Method | None, water: float | None) -> list[str]:
    """What takes disk besides the exports, as `needs.disk_bytes` names it. Unfit water is refused before any work."""
    maps = source.maps if isinstance(source, Method) else source.names if source else ()
    files = [name for name in maps if name != "image"] + ["second"] * ("image" in maps)
    if water is None:
        return files
    if water is not True:
        metrics.hounsfield(np.zeros(1), water)
    elif not maps:
        raise InputError(
            "Hounsfield units need the attenuation of water. Give it in 1/mm, or give a calibration and the materials."
        )
    return [*files, "hounsfield"]


def _reading_from(result: Result, projections: Stack) -> Result:
    """For the report, which would otherwise correct a large volume's frames again."""
    corrected = result.corrected_scan
    if (
        corrected is result.scan
        or isinstance(corrected.frames, InMemory)
        or projections.shape != corrected.frames.shape
    ):
        return result
    return replace(result, corrected_scan=corrected.changed(sinogram=projections))


@dataclass(frozen=True)
class Writer:
    """Takes a result through an opened workspace, skipping whatever an earlier run finished.

    Attributes:
        exports: From `chosen_exports`.
        water: Its attenuation in 1/mm, if the image is wanted in Hounsfield units too; or True for the result's own.
        memory_limit: In bytes.
        form: What is asked of the image's files.
        command: As it was typed, and `job` a batch's name for the work; both are for the record.
        rows_alone: For a part that is joined to others: the detector rows to write, and no image.
    """

    workspace: Workspace
    engine: Engine
    exports: Sequence[str]
    water: float | None
    memory_limit: float
    progress: bool
    form: ImageForm
    command: str | None = None
    job: str | None = None
    rows_alone: range | None = None

    def write(self, result: Result) -> None:
        workspace = self.workspace
        if not workspace["whole"]:
            self._write_outputs(result)
            workspace.record(whole=True)
        self.finish()

    def finish(self) -> None:
        """Move the outputs in, once all are whole."""
        workspace = self.workspace
        for name in ("corrected", "image", *MAPS):
            part = workspace.folder / f"{name}.part"
            if part.exists():
                part.replace(workspace.stage / f"{name}.tif")
        workspace.finish()

    def _write_outputs(self, result: Result) -> None:
        self.discard_work_of_another_fit(result.corrected_scan, is_volume=result.grid.slices is not None)
        all_slices = result.options["slices"] is None
        rows = self.rows_alone or needs.rows_written(result.corrected_scan, result.grid, all_slices)
        corrected = cropped(result.corrected_scan, slice(rows.start, rows.stop))
        projections = self._write_projections(corrected)
        image = None if self.rows_alone else self._write_image(result, projections, rows)

        written = corrected.changed(sinogram=projections)
        result.warnings.extend(
            warning for warning in self._export_projections(written) if warning not in result.warnings
        )
        more = self.export_image(image, result.grid, result.scan, result.details, result.warnings)

        stage = self.workspace.stage
        write_geometry_file(corrected, stage / "corrected.toml")
        if result.curve:
            write_curve(result.curve, stage)
        shown = _reading_from(result, projections)
        (stage / "report.html").write_text(page(shown, more["provenance"]), encoding="utf-8", errors="replace")
        write_record(result, stage / "result.json", more)

    def discard_work_of_another_fit(self, corrected: Scan, is_volume: bool) -> None:
        """The first fit's fingerprint is the one kept, so that small differences cannot add up over many runs."""
        workspace = self.workspace
        correction = fingerprint(corrected.sample)
        if workspace["correction"] and not alike(workspace["correction"], correction, _SEAM_TOLERANCE):
            workspace.start_again(workspace["identity"])
        first_correction = workspace["correction"] or correction.tolist()
        workspace.record(correction=first_correction, volume=is_volume)

    def _write_projections(self, corrected: Scan, name: str = "corrected", unit: str = "views") -> Stack:
        geometry = corrected.geometry
        projections = self.stack(name, unit, geometry.shape, float(geometry.detector_pitch))
        task = CorrectViews(corrected.frames, projections)
        self.run(task, unit, geometry.views, task.views_at_once)
        projections.state_window()
        return projections

    def _write_image(self, result: Result, projections: Stack, rows: range) -> Stack:
        """And its maps. `projections` holds these rows of the detector."""
        grid, scan, maps = result.grid, result.corrected_scan, result.maps
        images = self.images(grid, maps)
        if grid.slices is None or result.solved_image is not None:
            for name, stack in images.stacks.items():
                stack.write(0, images.region.cut(getattr(result, name)))
            return images.finished()

        files = [projections]
        if maps and maps.second:
            second = cropped(scan.changed(sinogram=maps.second), slice(rows.start, rows.stop))
            files.append(self._write_projections(second, "second", "second views"))
        scans = [scan.changed(sinogram=RowsOfDetector(file, rows.start, scan.geometry.rows)) for file in files]
        task = ReconstructSlices(scans, grid, result.options["window"], images)
        further_slabs = len(files) - 1 + len(maps.names if maps else ())
        self.run(task, "slices", grid.slices, needs.thickest_slab(scan, grid, self.memory_limit, further_slabs))
        return images.finished()

    def images(self, grid: Grid, maps: Maps | None) -> Images:
        names = dict.fromkeys(["image", *(maps.names if maps else ())])
        region = self.form.region(grid)
        return Images({name: self.stack(name, "slices", region.shape, grid.pixel_size) for name in names}, maps, region)

    def _export_projections(self, corrected: Scan) -> list[str]:
        """Returns warnings."""
        exports = [EXPORTS[name] for name in self.exports if not EXPORTS[name].is_image]
        found = [self._write_once(export.file_name, partial(export.write, corrected)) for export in exports]
        return [warning for warnings in found for warning in warnings or ()]

    def export_image(
        self, image: Stack | None, grid: Grid, scan: Scan, details: dict[str, Any], warnings: list[str]
    ) -> dict[str, Any]:
        """Returns the keys that `result.json` gains from being written, and adds to `warnings`."""
        more = {"provenance": provenance_of(scan, self.command, self.job), "image": None, "uint16_scale": None}
        if image is None:
            return more
        region = self.form.region(grid)
        if self.water is not None:
            to_hounsfield = partial(
                metrics.hounsfield, water=details["water_per_mm"] if self.water is True else self.water
            )
            self._write_once(
                "hounsfield.tif", partial(write_converted, image, region.shape, grid.pixel_size, convert=to_hounsfield)
            )
        volume = Volume(image, region, self.form.grey_range, scan)
        for export in (EXPORTS[name] for name in self.exports if EXPORTS[name].is_image):
            self._write_once(export.file_name, partial(export.write, volume))

        more["image"] = {"shape": region.shape, "voxel_mm": grid.pixel_size, "first_voxel_mm": region.first_voxel}
        if set(self.exports) & set(SIXTEEN_BIT):
            more["uint16_scale"] = scale = volume.scale_record()
            warning = f"{scale['clipped_voxels']} voxels are above the grey range, and are clipped in the 16-bit files."
            if scale["clipped_voxels"] and warning not in warnings:
                warnings.append(warning)
        return more

    def stack(self, name: str, unit: str, shape: Sequence[int], spacing: float) -> Stack:
        """The stack that an earlier run began; or a new one, none of whose "views" or "slices" are done."""
        path = self.workspace.folder / f"{name}.part"
        offset = self.workspace[name]
        if offset is not None and path.exists():
            return existing_stack(path, shape, offset)
        stack = empty_stack(path, shape, spacing)
        sizes = (self.workspace["sizes"] or {}) | {name: path.stat().st_size}
        self.workspace.record(**{name: stack.offset, unit: []}, sizes=sizes)
        return stack

    def run(self, task: Task, unit: str, count: int, most_at_once: int) -> None:
        """Do those of so many "views" or "slices" that are not done."""
        done = self.workspace.done(unit, count)
        shown = self.progress and bool(self.workspace["volume"])
        with progress_bar(_PROGRESS_LABELS[unit], count, shown, unit, int(done.sum())) as bar:
            for part in self.engine(task, parts_left(done, most_at_once)):
                self.workspace.mark_done(unit, part, count)
                bar.update(len(part))

    def _write_once(self, name: str, write: Callable[[Path], Any]) -> Any:
        """Put a file in the stage unless it is there. Returns what `write` returned, in this run or an earlier one."""
        target = self.workspace.stage / name
        if not target.exists():
            scratch = self.workspace.folder / "export.part"
            remove(scratch)
            self.workspace.record(**{name: write(scratch)})
            scratch.rename(target)
        return self.workspace[name]
