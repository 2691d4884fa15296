"""The folder of a scan in parts: the joined volume and the record of the whole, and under `parts/` each part's own.

Each part is written by the usual `Writer`, through a workspace of its own inside the stage of the whole. The joined
volume is then reconstructed from the parts' corrected projections on disk.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jbhc._core.frames import Frames
from jbhc._core.grid import Grid
from jbhc._core.scan import SMALL, Scan, pooled
from jbhc._export import needs
from jbhc._export.curves import write_curve
from jbhc._export.engines import engine_for
from jbhc._export.exports import EXPORTS, check_form, chosen_exports, file_names
from jbhc._export.folders import remove
from jbhc._export.record import write_record
from jbhc._export.slabs import Images, RowsOfDetector
from jbhc._export.tiff_stack import Stack
from jbhc._export.volume_files import ImageForm
from jbhc._export.workspace import Workspace, identity_of
from jbhc._export.writer import Plan, Writer, further_files
from jbhc._parts.correction import JoinedResult
from jbhc._parts.joining import joined, seen_from
from jbhc._pipeline.request import Extent
from jbhc._pipeline.result import Result
from jbhc._util.arrays import divide_up
from jbhc.io._files.authorship import PARTS_FOLDER
from jbhc.io.formats import read_file
from jbhc.io.opening import scan_summary
from jbhc.report import windows
from jbhc.report.drawing import Drawing, Row, sheet
from jbhc.report.html import record_section, verdict_box
from jbhc.report.images import before_and_after
from jbhc.report.markup import bullets, document, heading, percent, picture, table, warnings_box

# Of a small scan or a survey, in float32, that each further part keeps in memory: as loaded, prepared and corrected,
# their samples, and what its rays are solved with.
_BYTES_A_RAY = 4 * 10
_FURTHER_SLABS = 2  # that `joined` holds beside those of `reconstruct`


def plan_for(
    scans: Sequence[Scan],
    heights: Sequence[float] | None,
    extent: Extent,
    asked: Iterable[str] | None,
    extras: list[str],
    form: ImageForm,
) -> Plan:
    """As `Plan.of`."""
    grid = extent.grid
    rows = _rows_written(scans, heights, extent)
    fewest = int(np.argmin([len(run) for run in rows]))
    exports = chosen_exports(asked, scans[fewest], rows[fewest])
    check_form(form, exports)

    shape = form.region(grid).shape
    image_bytes = needs.disk_bytes(scans[0], shape, range(0), exports + extras)
    disk = sum(needs.disk_bytes(scan, shape, run, exports + extras) for scan, run in zip(scans, rows, strict=True))
    if heights is not None:  # there is one image, and not one for each part
        disk -= (len(scans) - 1) * image_bytes
    images = [name for name in exports if EXPORTS[name].is_image] + extras
    names = [name for name in file_names(images) if not name.startswith("corrected")]
    return Plan(exports, disk, [*names, PARTS_FOLDER])


def _rows_written(scans: Sequence[Scan], heights: Sequence[float] | None, extent: Extent) -> list[range]:
    """Each part's detector rows."""
    grids = [extent.grid if heights is None else seen_from(heights[index], extent.grid) for index in range(len(scans))]
    return [needs.rows_written(scan, own, extent.slices is None) for scan, own in zip(scans, grids, strict=True)]


def bytes_of_further_parts(scans: Sequence[Scan]) -> int:
    """The memory that is held beside what one part needs."""
    return sum(_BYTES_A_RAY * min(scan.rays, SMALL) for scan in scans[1:])


def files_of(scans: Sequence[Scan]) -> tuple[Path, ...]:
    return tuple(file for scan in scans for file in scan.origin.files)


def identity_of_parts(scans: Sequence[Scan], options: dict[str, Any]) -> dict[str, str]:
    """As `identity_of`, with each part's input under a name of its own."""
    identity = identity_of(scans[0], options)
    for number, scan in enumerate(scans[1:], 2):
        identity[f"the input of part {number}"] = identity_of(scan, {})["the input"]
    return identity


@dataclass(frozen=True, eq=False)
class JoinSlices:
    """As `ReconstructSlices`, from the corrected scans of parts at these heights."""

    scans: Sequence[Scan]
    heights: Sequence[float]
    grid: Grid
    window: str
    target: Images

    def __call__(self, slices: range) -> None:
        with self.target.writer() as write:
            slab = joined(self.scans, self.heights, self.grid.cut(slice(slices.start, slices.stop)), self.window)
            write(slices.start, slab)


def save_parts(
    result: JoinedResult,
    path: Path,
    overwrite: bool,
    export: Iterable[str] | None,
    hounsfield: float | None,
    max_memory: float | None,
    scheduler: str | None,
    progress: bool,
    form: ImageForm,
) -> None:
    """`save`, for a scan in parts."""
    scans = [part.scan for part in result.parts]
    workspace = Workspace(path)
    heights = result.placing.heights if result.placing else None
    plan = plan_for(scans, heights, result.extent, export, further_files(result.summary().maps, hounsfield), form)
    plan.check(workspace, overwrite, files_of(scans))
    memory_limit = needs.memory_limit(max_memory)

    summary = result.summary()
    settings = {"method": summary.method, **summary.options, "export": plan.exports, "hounsfield": hounsfield}
    settings |= vars(form)
    with engine_for(scheduler) as engine, workspace.opened(identity_of_parts(scans, settings), overwrite):
        write_parts(Writer(workspace, engine, plan.exports, hounsfield, memory_limit, progress, form), result)


def write_parts(writer: Writer, result: JoinedResult) -> None:
    """Take the result through the writer's opened workspace, skipping whatever an earlier run finished."""
    workspace = writer.workspace
    if not workspace["whole"]:
        _write_outputs(writer, result)
        workspace.record(whole=True)
    writer.finish()


def _write_outputs(writer: Writer, result: JoinedResult) -> None:
    workspace = writer.workspace
    corrected = [part.corrected_scan for part in result.parts]
    heights = result.placing.heights if result.placing else None
    rows = _rows_written(corrected, heights, result.extent)
    writer.discard_work_of_another_fit(pooled(corrected), is_volume=True)
    if workspace["placing"] and not np.allclose(workspace["placing"], heights or 0, rtol=0):
        workspace.start_again(workspace["identity"])
        writer.discard_work_of_another_fit(pooled(corrected), is_volume=True)
    workspace.record(placing=heights, views=[[0, 0]])  # which marks the work as worth resuming

    folders = [workspace.stage / PARTS_FOLDER / str(number) for number in range(1, len(corrected) + 1)]
    for number, (part, folder, run) in enumerate(zip(result.parts, folders, rows, strict=True), 1):
        _write_part(writer, part, folder, run if heights else None)
        of_frames = [f"Part {number}: {warning}" for warning in _warnings_of_writing(part, folder)]
        result.warnings.extend(warning for warning in of_frames if warning not in result.warnings)

    image = _write_image(writer, result, list(map(_from_file, corrected, folders, rows)), heights) if heights else None
    fitted = result.parts[result.fitted]
    more = writer.export_image(image, result.extent.grid, fitted.scan, fitted.details, result.warnings)

    summary = result.summary()
    if summary.curve:
        write_curve(summary.curve, workspace.stage)
    report = parts_page(result, image, more["provenance"])
    (workspace.stage / "report.html").write_text(report, encoding="utf-8", errors="replace")
    write_record(summary, workspace.stage / "result.json", more | _record_of_parts(result))


def _write_part(writer: Writer, part: Result, folder: Path, rows: range | None) -> None:
    """With `rows`, the part gets no image of its own. Its folder appears whole or not at all."""
    if folder.exists():
        remove(Workspace(folder).folder)  # which is left if a kill came just as it was moved in
        return
    if rows is not None:
        exports = [name for name in writer.exports if not EXPORTS[name].is_image]
        writer = replace(writer, exports=exports, water=None, rows_alone=rows)
    workspace = Workspace(folder)
    try:
        with workspace.opened(writer.workspace["identity"], overwrite=True):
            replace(writer, workspace=workspace).write(replace(part, warnings=list(part.warnings)))
    except BaseException as error:
        error.__notes__ = []  # the workspace of the whole says where the unfinished work is
        raise


def _warnings_of_writing(part: Result, folder: Path) -> list[str]:
    """Those that writing a part gave, in this run or an earlier one."""
    warnings = json.loads((folder / "result.json").read_text(encoding="utf-8"))["warnings"]
    return [warning for warning in warnings if warning not in part.warnings]


def _from_file(scan: Scan, folder: Path, rows: range) -> Scan:
    frames = read_file(folder / "corrected.tif").frames
    assert frames is not None
    return scan.changed(sinogram=RowsOfDetector(frames, rows.start, scan.geometry.rows))


def _write_image(writer: Writer, result: JoinedResult, scans: list[Scan], heights: list[float]) -> Stack:
    grid = result.extent.grid
    images = writer.images(grid, result.summary().maps)
    task = JoinSlices(scans, heights, grid, result.parts[0].options["window"], images)
    thickest = needs.thickest_slab(
        scans[0], result.parts[0].grid, writer.memory_limit, _FURTHER_SLABS + len(images.stacks) - 1
    )
    writer.run(task, "slices", len(grid.z()), thickest)
    return images.finished()


def _record_of_parts(result: JoinedResult) -> dict[str, Any]:
    """The keys that `result.json` gains. The peak is that of all the parts, which is what `apply` will compare."""
    placing = result.placing
    peak = pooled([part.scan for part in result.parts]).peak
    parts = [
        {
            "name": part.scan.name,
            "folder": f"{PARTS_FOLDER}/{index + 1}",
            "height_mm": placing.heights[index] if placing else None,
            "verdict": part.verdict,
            "figures": part.figures,
        }
        for index, part in enumerate(result.parts)
    ]
    joining = placing and {
        "direction": placing.direction,
        "mismatch_percent": [100 * mismatch for mismatch in placing.mismatches],
        "top_slice_height_mm": result.extent.grid.z()[0],
    }
    return {
        "scan": scan_summary(result.parts[result.fitted].scan) | {"name": result.name, "peak_attenuation": peak},
        "parts": parts,
        "fitted_part": result.fitted + 1,
        "joining": joining,
    }


# The report of a scan in parts: the whole, on one page. Each part has the usual report too.

_MOST_VOXELS = 900  # about as many as a panel has pixels
_PANEL_HEIGHTS = (0.3, 2.0)  # the least and the most, over its width, so that a cut fits on a screen


def parts_page(result: JoinedResult, image: Frames | None, provenance: dict[str, Any]) -> str:
    """`image` is the joined volume in its file, if there is one."""
    summary = result.summary()
    number = result.fitted + 1
    sections = [
        verdict_box(summary),
        warnings_box(result.warnings),
        heading("The parts"),
        bullets(_sentences(result)),
        _parts_table(result),
        picture(_vertical_cuts(image), "Two vertical cuts through the joined volume") if image else "",
        heading(f"Part {number}"),
        picture(before_and_after(result.parts[result.fitted]), f"A slice of part {number} before and after correction"),
        record_section(result.parts[result.fitted].scan, provenance),
    ]
    return document(f"Beam-hardening report: {result.name or 'scan in parts'}", sections)


def _sentences(result: JoinedResult) -> list[str]:
    sentences = [
        f"The method {result.parts[0].method} gave all {len(result.parts)} parts one correction; its status is "
        f"{result.status}.",
        "Each part's corrected projections and its own report are in parts/1, parts/2 and so on.",
    ]
    if result.placing:
        mismatches = ", ".join(percent(100 * mismatch) for mismatch in result.placing.mismatches)
        sentences.append(f"Which way is up is {result.placing.direction}. The overlaps differ by {mismatches}.")
    return sentences


def _parts_table(result: JoinedResult) -> str:
    rows = []
    for index, part in enumerate(result.parts):
        height = result.placing.heights[index] if result.placing else "unknown"
        changes = [
            f"{percent(part.figures['before'][name])} to {percent(part.figures['after'][name])}"
            for name in ("cupping", "unevenness", "streaks")
        ]
        rows.append((index + 1, part.scan.name, height, *changes))
    return table(rows, ["Part", "Name", "Height, mm", "Cupping", "Non-uniformity", "Streaks"])


def _vertical_cuts(image: Frames) -> Drawing:
    """Both pass through the image's middle, which is on the rotation axis unless it was cropped."""
    slice_count, rows, columns = image.shape
    size = max(rows, columns)
    stride = divide_up(max(slice_count, size), _MOST_VOXELS)
    along_x, along_y = [], []
    for _, block in image.blocks(np.arange(0, slice_count, stride)):
        along_x.append(block[:, rows // 2, ::stride].copy())
        along_y.append(block[:, ::stride, columns // 2].copy())
    cuts = [np.concatenate(along_x), np.concatenate(along_y)]
    window = windows.up_to(max(map(windows.brightest, cuts)))
    height = float(np.clip(slice_count / size, *_PANEL_HEIGHTS))
    row = Row("The joined volume", cuts, window, "1/mm", height)
    return sheet([row], ["Cut along x", "Cut along y"], keeps_aspect=True).drawing
