"""The folder of a scan in parts: the joined volume and the record of the whole, and under `parts/` each part's own.

Each part is written by the usual `Writer`, through a workspace of its own inside the stage of the whole. The joined
volume is then reconstructed from the parts' corrected projections on disk.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jbhc._core.grid import Grid
from jbhc._core.parts import pooled
from jbhc._core.scan import SMALL, Scan
from jbhc._export import needs
from jbhc._export.curve_files import write_curve
from jbhc._export.engines import engine_for
from jbhc._export.exports import EXPORTS, chosen_exports
from jbhc._export.record import write_record
from jbhc._export.saving import Writer, further_files
from jbhc._export.slabs import Images, RowsOfDetector
from jbhc._export.tiff_stack import Stack
from jbhc._export.workspace import Workspace, identity_of
from jbhc._pipeline.parts import JoinedResult
from jbhc._pipeline.request import Extent
from jbhc._pipeline.result import Result
from jbhc._radon.joining import joined, seen_from
from jbhc.io._files.output import MANIFEST, PARTS_FOLDER, remove
from jbhc.io.formats import read_file
from jbhc.io.summary import scan_summary
from jbhc.report.parts import parts_page

# Of a small scan or a survey, in float32, that each further part keeps in memory: as loaded, prepared and corrected,
# their samples, and what its rays are solved with.
_BYTES_A_RAY = 4 * 10
_FURTHER_SLABS = 2  # that `joined` holds beside those of `reconstruct`


class Plan(NamedTuple):
    """What will be written. `rows` are each part's detector rows, and `disk` is in bytes."""

    rows: list[range]
    exports: list[str]
    disk: int


def plan_for(
    scans: Sequence[Scan],
    heights: Sequence[float] | None,
    extent: Extent,
    asked: Iterable[str] | None,
    extras: list[str],
) -> Plan:
    """For scans that are cropped and binned. `asked` are the user's exports, and `extras` the `further_files`."""
    grid = extent.grid
    grids = [grid if heights is None else seen_from(heights[index], grid) for index in range(len(scans))]
    rows = [needs.rows_written(scan, own, extent.slices is None) for scan, own in zip(scans, grids, strict=True)]
    fewest = int(np.argmin([len(run) for run in rows]))
    exports = chosen_exports(asked, scans[fewest], rows[fewest])

    image_bytes = needs.disk_bytes(scans[0], grid, range(0), exports + extras)
    disk = sum(needs.disk_bytes(scan, grid, run, exports + extras) for scan, run in zip(scans, rows, strict=True))
    if heights is not None:  # there is one image, and not one for each part
        disk -= (len(scans) - 1) * image_bytes
    return Plan(rows, exports, disk)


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
) -> None:
    """`save`, for a scan in parts."""
    scans = [part.scan for part in result.parts]
    workspace = Workspace(path)
    workspace.check_output(overwrite, files_of(scans))
    heights = result.placing.heights if result.placing else None
    plan = plan_for(scans, heights, result.extent, export, further_files(result.summary().maps, hounsfield))
    memory_limit = needs.memory_limit(max_memory)
    needs.check_disk(path, plan.disk - workspace.bytes_held)

    summary = result.summary()
    settings = {"method": summary.method, **summary.options, "export": plan.exports, "hounsfield": hounsfield}
    with engine_for(scheduler) as engine, workspace.opened(identity_of_parts(scans, settings), overwrite):
        write_parts(Writer(workspace, engine, plan.exports, hounsfield, memory_limit, progress), result)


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
    rows = plan_for(corrected, heights, result.extent, (), []).rows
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
    _write_manifest(workspace.stage / PARTS_FOLDER)

    image = None
    returned = {}
    if heights:
        from_files = list(map(_from_file, corrected, folders, rows))
        image = _write_image(writer, result, from_files, heights)
        image_exports = [name for name in writer.exports if EXPORTS[name].is_image]
        returned = replace(writer, exports=image_exports).write_exports(
            corrected[0], image, result.extent.grid, result.summary().details
        )

    summary = result.summary()
    if summary.curve:
        write_curve(summary.curve, workspace.stage)
    (workspace.stage / "report.html").write_text(parts_page(result, image), encoding="utf-8", errors="replace")
    write_record(summary, workspace.stage / "result.json", returned.get("uint16"), _record_of_parts(result))


def _write_part(writer: Writer, part: Result, folder: Path, rows: range | None) -> None:
    """With `rows`, the part gets no image of its own. Its manifest is written last, and so marks it as whole."""
    if (folder / MANIFEST).exists():
        return
    remove(folder)
    if rows is not None:
        exports = [name for name in writer.exports if not EXPORTS[name].is_image]
        writer = replace(writer, exports=exports, water=None, rows_alone=rows)
    workspace = Workspace(folder)
    if workspace.folder.exists() and not workspace.stage.exists():  # a kill came just as it was moved in
        remove(workspace.folder)
    try:
        with workspace.opened(writer.workspace["identity"], overwrite=True):
            replace(writer, workspace=workspace).write(replace(part, warnings=list(part.warnings)))
    except BaseException as error:
        error.__notes__ = []  # the workspace of the whole says where the unfinished work is
        raise
    _write_manifest(folder)


def _write_manifest(folder: Path) -> None:
    """It lists what jbhc wrote, so that overwriting a result never takes a file of the user's with it."""
    names = sorted(path.name for path in folder.iterdir() if not path.name.startswith(MANIFEST))
    scratch = folder / f"{MANIFEST}.new"
    scratch.write_text(json.dumps({"format_version": 1, "files": names}), encoding="utf-8")
    scratch.replace(folder / MANIFEST)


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
    return images.stacks["image"]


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
