"""The settings of the paper's Algorithm 2: its stock (claim 5), φ, and an agent's "favourite".

The stock holds the allocations that score best by an approximation, until they are valued exactly.
"""

import functools

from matplotlib.figure import Figure

from jaxfair.search.settings import Greedy
from jaxfair.studies.design import Record, Study
from jaxfair.studies.replays import DEFAULT_SETTINGS, QUICK_SETTINGS, replay_chart, replay_runs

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


def _figures(summary: list[Record]) -> dict[str, Figure]:
    return {"stock": replay_chart(summary, "stock"), "phi": replay_chart(summary, "phi")}


_PAIRS = (
    *(
        (f"stock {size}, interval {interval}", f"stock 1, interval {interval}")
        for interval in (4, 256)
        for size in (16, 256)
    ),
    ("stock 1, interval 256", "stock 1, interval 4"),
    *((name, "phi default range") for name in _VARIANTS if name.startswith("phi 0")),
    ("phi default range, by weight", "phi default range"),
)
_runs = functools.partial(replay_runs, _VARIANTS)
STUDY = Study(DEFAULT_SETTINGS, QUICK_SETTINGS, _runs, _figures, _PAIRS)
