"""Means with confidence intervals, and how well an approximation follows exact values."""

import collections
from collections.abc import Sequence

import numpy as np
from scipy import stats

from jaxfair.arrays import Vector
from jaxfair.studies.design import Row

SUMMARY_COLUMNS = ("agents", "objects", "variant", "measure", "x", "count", "mean", "low", "high")
_YES_OR_NO = ("solved",)


def mean_interval(
    values: Sequence[float], yes_or_no: bool = False
) -> tuple[float, float | None, float | None]:
    """The mean and its 95% interval: Student's, or Wilson's for a share of successes."""
    mean, count = float(np.mean(values)), len(values)
    if yes_or_no:
        low, high = stats.binomtest(round(sum(values)), count).proportion_ci(method="wilson")
        return mean, float(low), float(high)
    if count < 2:
        return mean, None, None
    margin = float(stats.t.ppf(0.975, count - 1) * np.std(values, ddof=1) / np.sqrt(count))
    return mean, mean - margin, mean + margin


def summarise(rows: list[Row]) -> list[Row]:
    """One row for each group of measurements that differ only in their instance."""
    groups = collections.defaultdict(list)
    for row in rows:
        groups[tuple(row[name] for name in SUMMARY_COLUMNS[:5])].append(row["value"])
    return [
        dict(
            zip(
                SUMMARY_COLUMNS,
                (*key, len(values), *mean_interval(values, key[3] in _YES_OR_NO)),
                strict=True,
            )
        )
        for key, values in groups.items()
    ]


def agreement(rough: Vector, exact: Vector, batch: int, stock: int) -> dict[str, float]:
    """Bias and error relative to the mean exact value, Spearman's correlation, and survival.

    Survival is the share of batches whose truly best allocation is among the `stock` best by
    rough score.
    """
    scale, varied = exact.mean() or 1.0, np.ptp(rough) > 0 and np.ptp(exact) > 0
    count = max(1, len(exact) // batch)
    survived = [
        true[np.argsort(-scores, kind="stable")[:stock]].max() >= true.max() * (1 - 1e-6)
        for scores, true in zip(
            np.array_split(rough, count), np.array_split(exact, count), strict=True
        )
    ]
    return {
        "bias": float((rough - exact).mean() / scale),
        "error": float(np.sqrt(((rough - exact) ** 2).mean()) / scale),
        "rank_correlation": float(stats.spearmanr(rough, exact).statistic) if varied else 0.0,
        "survival": float(np.mean(survived)),
    }
