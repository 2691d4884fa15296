"""Pictures of a result, and the page that holds them."""

from jbhc.report.html import page
from jbhc.report.plots import before_and_after, curve_and_residuals, history, profile, taylor_plot

__all__ = ["before_and_after", "curve_and_residuals", "history", "page", "profile", "taylor_plot"]
