"""Writing a result's folder, or the file of a scan or of a calibration."""

from collections.abc import Iterable
from pathlib import Path

from jbhc._core.scan import Scan
from jbhc._core.vectors import require_circular
from jbhc._export import needs
from jbhc._export.engines import engine_for
from jbhc._export.folders import check_folder, scratch_for, staged
from jbhc._export.scan_files import write_nxtomo, write_plain
from jbhc._export.volume_files import ImageForm
from jbhc._export.workspace import Workspace, identity_of
from jbhc._export.writer import Plan, Writer, further_files
from jbhc._parts.correction import JoinedResult
from jbhc._parts.saving import save_parts
from jbhc._pipeline.result import Result
from jbhc._util.errors import InputError
from jbhc.io.calibrations import calibration_text
from jbhc.physics import Calibration
from jbhc.report.calibration import calibration_page

_SCAN_WRITERS = {".npz": write_plain, ".nxs": write_nxtomo}


def save(
    item: Result | JoinedResult | Scan | Calibration,
    path: str | Path,
    *,
    overwrite: bool = False,
    export: Iterable[str] | None = None,
    hounsfield: float | None = None,
    max_memory: float | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    grey_range: tuple[float, float] | None = None,
    crop: tuple[slice, slice] | None = None,
) -> None:
    """Write a result as a folder, as the command does; or a scan as a plain scan file (.npz) or NXtomo (.nxs).

    A volume is corrected and reconstructed part by part. If that is cut short, the same call resumes it.

    Args:
        item: A result, also of a scan in parts; or a scan or a calibration, which use only `path` and `overwrite`.
        path: The folder for a result, which gets `image.tif` in 1/mm, `corrected.tif` in log attenuation,
            `report.html`, `result.json` and more; or the file for a scan. A calibration's ends in .json, and its
            report is written beside it as .html.
        overwrite: Replace an earlier result or scan there, or the unfinished work of another job. No input is
            replaced, nor anything in a result's folder that jbhc did not write.
        export: Further files. For the projections there are "npz", "frames" and "nxtomo", and for the image "uint16",
            "nrrd", "dicom", "ome-zarr", "slices" and "raw". By default "frames" for a scanner's scan, and else "npz".
        hounsfield: The attenuation of water in 1/mm, to write the image in Hounsfield units as well. For a
            calibrated result, True takes water at the image's energy.
        max_memory: In GiB, which sets the size of the slabs. By default it follows the machine.
        scheduler: The address of a Dask scheduler whose workers share the file system.
        progress: Show progress and the time left.
        grey_range: The attenuations in 1/mm that 16-bit files store as 0 and 65535. By default the image's extremes.
        crop: The columns and then the rows of the image to write, counted from its top left.

    Raises:
        InputError: An argument is unfit; or the place is taken, cannot be written or has too little room.
        OSError: Writing failed, or the cluster did.
        FloatingPointError: The corrected projections or the image are not finite.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> import jbhc
        >>> geometry = jbhc.Geometry(np.arange(6) * 30, columns=8, detector_pitch=0.1)
        >>> scan = jbhc.Scan(np.ones((6, 8)), geometry)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jbhc.save(scan, f"{folder}/scan.npz")
        ...     again = jbhc.load(f"{folder}/scan.npz")
        >>> np.array_equal(again.sinogram, scan.sinogram)
        True
    """
    if isinstance(item, Calibration):
        save_calibration(item, Path(path), overwrite)
        return
    form = ImageForm(grey_range, crop)
    if isinstance(item, JoinedResult):
        save_parts(item, Path(path), overwrite, export, hounsfield, max_memory, scheduler, progress, form)
        return
    if not isinstance(item, Result | Scan):
        raise InputError(f"save takes a Result, a Scan or a Calibration, not a {type(item).__name__}.")
    geometry = (item if isinstance(item, Scan) else item.scan).geometry
    require_circular(geometry, "Every file format", "write the arrays, such as result.image, with NumPy or tifffile")
    path = Path(path)
    if isinstance(item, Scan):
        _save_scan(item, path, overwrite)
        return

    scan = item.scan
    workspace = Workspace(path)
    plan = Plan.of(scan, item.grid, item.options["slices"] is None, export, further_files(item.maps, hounsfield), form)
    plan.check(workspace, overwrite, scan.origin.files)
    memory_limit = needs.memory_limit(max_memory)

    settings = {"method": item.method, **item.options, "export": plan.exports, "hounsfield": hounsfield, **vars(form)}
    with engine_for(scheduler) as engine, workspace.opened(identity_of(scan, settings), overwrite):
        Writer(workspace, engine, plan.exports, hounsfield, memory_limit, progress, form).write(item)


def _save_scan(scan: Scan, path: Path, overwrite: bool) -> None:
    write = _SCAN_WRITERS.get(path.suffix.lower())
    if write is None:
        raise InputError(f"{path}: A scan is saved as a plain scan file or as NXtomo; end the name in .npz or .nxs.")
    if path.exists() and any(path.samefile(file) for file in scan.origin.files if file.exists()):
        raise InputError(f"{path}: The output would replace this input; give another name.")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: It exists; give another name, or overwrite=True.")
    with scratch_for(path.parent) as stage:
        write(scan, stage / path.name)
        path.parent.mkdir(exist_ok=True)
        (stage / path.name).replace(path)


def check_calibration_path(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    if path.suffix.lower() != ".json":
        raise InputError(f"{path}: A calibration is saved as JSON; end the name in .json.")
    files = path, path.with_suffix(".html")
    for file in files:
        if file.is_dir() or (file.exists() and not overwrite):
            raise InputError(f"{file}: It exists; give another name, or ask to overwrite (--overwrite).")
    check_folder(path.parent, True, inputs, [file.name for file in files])


def save_calibration(calibration: Calibration, path: Path, overwrite: bool) -> None:
    check_calibration_path(path, overwrite)
    with staged(path.parent, overwrite=True, stamped=False) as stage:
        (stage / path.name).write_text(calibration_text(calibration), encoding="utf-8")
        report = stage / path.with_suffix(".html").name
        report.write_text(calibration_page(calibration), encoding="utf-8", errors="replace")
