"""Pictures of a result, and the pages that show them.

Each public picture is a Matplotlib `Figure`, made without pyplot or any global state. A notebook shows it, and
`savefig` writes it. All take their regions from `Result.regions`, so they show where the metrics were measured.

html, comparison    The page of one result, and that of several methods
calibration         The page of a calibration
batch               The page and the table of a batch
images, plots       A slice and a volume before and after; the graphs
materials           The figures and the maps of a calibrated correction
windows             The grey windows that images are shown in
drawing, rendering  What a picture shows and where; and drawing that with Matplotlib
figures             The public pictures
markup              Pieces of HTML, and metrics as text

A new picture is a function from a `Result` to a `Drawing`, and one line in `html._pictures`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jbhc.report.figures import before_and_after, curve_and_residuals, history, profile, taylor_plot

__all__ = ["before_and_after", "curve_and_residuals", "history", "profile", "taylor_plot"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jbhc.report' has no attribute {name!r}")
    return getattr(import_module("jbhc.report.figures"), name)


def __dir__() -> list[str]:
    return __all__
