"""The report page and its plots. Importing this loads Matplotlib."""

from jaxfair.report.page import html_report
from jaxfair.report.plots import plot_outcomes, plot_trace, plot_worst_off

__all__ = ["html_report", "plot_outcomes", "plot_trace", "plot_worst_off"]
