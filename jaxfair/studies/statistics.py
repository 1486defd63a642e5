"""Means with confidence intervals, and how well an approximation follows exact values."""

import collections
import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from jaxfair.arrays import Vector
from jaxfair.studies.design import Row

SUMMARY_COLUMNS = ("agents", "objects", "variant", "measure", "x", "count", "mean", "low", "high")
PAIRED_COLUMNS = (*SUMMARY_COLUMNS[:3], "against", "comparison", *SUMMARY_COLUMNS[3:])
_YES_OR_NO = ("solved",)
_RATIOS = ("seconds", "nodes", "leaves", "exact_evaluations")
_RESAMPLES = 2000


def mean_interval(
    values: Sequence[float], yes_or_no: bool = False
) -> tuple[float, float | None, float | None]:
    """The mean and its 95% interval: the bootstrap's or Wilson's, which stay within range."""
    mean, count = float(np.mean(values)), len(values)
    if yes_or_no:
        low, high = stats.binomtest(round(sum(values)), count).proportion_ci(method="wilson")
        return mean, float(low), float(high)
    if count < 2:
        return mean, None, None
    rng = np.random.default_rng(0)
    means = [rng.choice(values, (_RESAMPLES // 20, count)).mean(axis=1) for _ in range(20)]
    low, high = np.clip(np.quantile(means, (0.025, 0.975)), min(values), max(values))
    return mean, float(low), float(high)


def compare(rows: list[Row], pairs: Sequence[tuple[str, str]]) -> list[Row]:
    """Two variants, instance by instance: the mean difference, or for effort the mean ratio."""
    groups: dict[tuple, dict[int, float]] = collections.defaultdict(dict)
    for row in rows:
        groups[tuple(row[name] for name in SUMMARY_COLUMNS[:5])][row["instance"]] = row["value"]
    found = []
    for (*size, variant, measure, x), ours in groups.items():
        for against in (second for first, second in pairs if first == variant):
            theirs = groups.get((*size, against, measure, x), {})
            both = np.array([(ours[n], theirs[n]) for n in ours if n in theirs]).reshape(-1, 2)
            if is_ratio := measure in _RATIOS:
                both = np.log(both[both.min(axis=1) > 0])
            if len(both):
                ends = mean_interval((both[:, 0] - both[:, 1]).tolist())
                shown = [math.exp(end) if is_ratio and end is not None else end for end in ends]
                kind = "ratio" if is_ratio else "difference"
                cells = (*size, variant, against, kind, measure, x, len(both), *shown)
                found.append(dict(zip(PAIRED_COLUMNS, cells, strict=True)))
    return found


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
