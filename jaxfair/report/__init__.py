"""An allocation as plots and as an HTML page. Matplotlib is loaded with the first of them.

- `page`: the page, from the template `page.html`. `plots`: one function for each plot.
- `subject`: the allocation that they show, and its distributions.
- `fairness`: proportionality and envy.
"""

from typing import TYPE_CHECKING

from jaxfair.lazy import lazy_names

if TYPE_CHECKING:
    from jaxfair.report.page import html_report  # noqa: F401
    from jaxfair.report.plots import plot_outcomes, plot_trace, plot_worst_off  # noqa: F401

__all__, __getattr__ = lazy_names(
    __name__, {".page": "html_report", ".plots": "plot_outcomes plot_trace plot_worst_off"}
)
