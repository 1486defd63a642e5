"""Results in words and pictures. Matplotlib is loaded with the first plot or page."""

from typing import TYPE_CHECKING

from jaxfair.lazy import lazy_names

if TYPE_CHECKING:
    from jaxfair.report.page import html_report
    from jaxfair.report.plots import plot_outcomes, plot_trace, plot_worst_off

__all__ = ["html_report", "plot_outcomes", "plot_trace", "plot_worst_off"]
__getattr__ = lazy_names(__name__, dict.fromkeys(__all__, ".plots") | {"html_report": ".page"})
