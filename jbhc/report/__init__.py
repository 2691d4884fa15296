"""Pictures of a result."""

from jbhc.report.images import before_and_after
from jbhc.report.plots import curve_and_residuals, history, profile, taylor_plot

__all__ = ["before_and_after", "curve_and_residuals", "history", "profile", "taylor_plot"]
