"""Pictures of a result, and the pages that show them.

Each picture is a Matplotlib `Figure`, made without pyplot or any global state. A notebook shows it, and `savefig`
writes it. All take their regions from `Result.regions`, so they show just where the metrics were measured.

html, comparison  The page of one result, and that of several methods
images, sections  One slice before and after; a volume before and after
plots             The graphs
sheet, windows    Where images go on a picture, and the greys that they are shown in
markup, numbers   Pieces of HTML, and metrics as text

A new picture is a function from a `Result` to a `Figure`, and one line in `html._pictures`.
"""

from jbhc.report.images import before_and_after
from jbhc.report.plots import curve_and_residuals, history, profile, taylor_plot

__all__ = ["before_and_after", "curve_and_residuals", "history", "profile", "taylor_plot"]
