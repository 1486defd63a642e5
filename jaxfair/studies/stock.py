"""The effect of the stock's size and interval (claim 5), of φ, and of what "favourite" means."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from jaxfair.search.settings import Greedy
from jaxfair.studies.design import Row, Run, Settings, Study
from jaxfair.studies.races import race_chart, races

_VARIANTS = {
    **{
        f"stock {size}, interval {interval}": Greedy(
            scorer="mixed", mixed_size=5, stock_size=size, exact_interval=interval
        )
        for interval in (4, 256)
        for size in (1, 16, 256)
    },
    **{f"phi {phi}": Greedy(phi=phi) for phi in (0.03, 0.1, 0.3, 0.6)},
    "phi default range": Greedy(),
    "phi default range, by weight": Greedy(favourite="weight"),
}


def _runs(settings: Settings) -> Iterator[Run]:
    return (run for case in settings.cases() for run in races(case, _VARIANTS))


def _figures(summary: list[Row]) -> dict[str, Figure]:
    return {"stock": race_chart(summary, "stock"), "phi": race_chart(summary, "phi")}


STUDY = Study(Settings(((5, 12), (10, 50)), 12, 0.3), Settings(((5, 12),), 6, 0.3), _runs, _figures)
