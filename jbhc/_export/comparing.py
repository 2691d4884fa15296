"""Writing the folder of a comparison of methods."""

from collections.abc import Mapping
from pathlib import Path

from jbhc._export.record import write_json
from jbhc._pipeline.result import Result
from jbhc.io._files.output import staged
from jbhc.io._files.tiff import write_tiff
from jbhc.report.comparison import comparison


def save_comparison(
    results: Mapping[str, Result], seconds: Mapping[str, float], refused: Mapping[str, str], folder: Path
) -> dict[str, dict[str, float]]:
    """Write the page, each method's image and `comparison.json`. Returns each method's figures."""
    text, figures = comparison(results, seconds, refused)
    methods = {
        name: {"status": result.status, "warnings": result.warnings, "figures": figures[name], "seconds": seconds[name]}
        for name, result in results.items()
    }
    with staged(folder) as stage:
        for name, result in results.items():
            write_tiff(stage / f"{name}.tif", result.image, result.grid.pixel_size)
        (stage / "report.html").write_text(text, encoding="utf-8", errors="replace")
        write_json({"format_version": 1, "methods": methods, "refused": dict(refused)}, stage / "comparison.json")
    return figures
