"""Writing the folder of a comparison of methods."""

from collections.abc import Mapping
from pathlib import Path

from jbhc._export.folders import staged
from jbhc._export.record import write_json
from jbhc._export.tiff_stack import write_tiff
from jbhc._pipeline.result import Result
from jbhc.io._files.authorship import COMPARISON, compared_files
from jbhc.report.comparison import comparison

_FORMAT_VERSION = 1  # of comparison.json


def save_comparison(
    results: Mapping[str, Result],
    seconds: Mapping[str, float],
    refused: Mapping[str, str],
    folder: Path,
    overwrite: bool,
) -> dict[str, dict[str, float]]:
    """Write the page, each method's image and `comparison.json`.

    Args:
        results: By the name of each method that ran.
        seconds: How long each of those took.
        refused: Why each other method gave no result.
        folder: Where the files go, once all are written.
        overwrite: Whether it may hold files. An earlier comparison is then replaced.

    Returns:
        Each method's metrics.
    """
    page, metrics = comparison(results, seconds, refused)
    methods = {
        name: {"status": result.status, "warnings": result.warnings, "figures": metrics[name], "seconds": seconds[name]}
        for name, result in results.items()
    }
    record = {"format_version": _FORMAT_VERSION, "methods": methods, "refused": dict(refused)}
    with staged(folder, overwrite, stale=compared_files(folder)) as stage:
        for name, result in results.items():
            write_tiff(stage / f"{name}.tif", result.image, result.grid.pixel_size)
        (stage / "report.html").write_text(page, encoding="utf-8", errors="replace")
        write_json(record, stage / COMPARISON)
    return metrics
