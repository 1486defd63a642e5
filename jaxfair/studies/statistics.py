"""Means with confidence intervals, and how well an approximation follows exact values."""

import collections
import math
import operator
from collections.abc import Sequence

import numpy as np
from scipy import stats

from jaxfair.arrays import Vector
from jaxfair.studies.design import Record

_KEY = ("agents", "objects", "variant", "measure", "x")  # All but the instance.
_key = operator.itemgetter(*_KEY)
SUMMARY_COLUMNS = (*_KEY, "count", "mean", "low", "high")
PAIRED_COLUMNS = (*SUMMARY_COLUMNS[:3], "against", "comparison", *SUMMARY_COLUMNS[3:])
_YES_OR_NO = ("solved",)  # Measures that are proportions.
_RATIOS = ("seconds", "nodes", "leaves", "exact_evaluations")  # Measures compared by ratio.
_RESAMPLES = 2000  # Of the bootstrap.
_RESAMPLES_AT_ONCE = 100  # Bounds its memory.


def mean_interval(
    values: Sequence[float], yes_or_no: bool = False
) -> tuple[float, float | None, float | None]:
    """The mean and its 95% interval, which a single value lacks.

    It is the percentile bootstrap's, or Wilson's for a proportion. Both stay within range.
    """
    mean = float(np.mean(values))
    count = len(values)
    if yes_or_no:
        low, high = stats.binomtest(round(sum(values)), count).proportion_ci(method="wilson")
        return mean, float(low), float(high)
    if count < 2:
        return mean, None, None
    rng = np.random.default_rng(0)
    means = [
        rng.choice(values, (_RESAMPLES_AT_ONCE, count)).mean(axis=1)
        for _ in range(_RESAMPLES // _RESAMPLES_AT_ONCE)
    ]
    low, high = np.clip(np.quantile(means, (0.025, 0.975)), min(values), max(values))
    return mean, float(low), float(high)


def compare(records: list[Record], pairs: Sequence[tuple[str, str]]) -> list[Record]:
    """Variants paired by instance: the mean difference, or for effort the mean ratio."""
    groups: dict[tuple, dict[int, float]] = collections.defaultdict(dict)
    for record in records:
        groups[_key(record)][record["instance"]] = record["value"]
    found = []
    for (*size, variant, measure, x), ours in groups.items():
        for against in (second for first, second in pairs if first == variant):
            theirs = groups.get((*size, against, measure, x), {})
            both = np.array([(ours[n], theirs[n]) for n in ours if n in theirs]).reshape(-1, 2)
            if is_ratio := measure in _RATIOS:  # Their mean is geometric.
                both = np.log(both[both.min(axis=1) > 0])
            if len(both):
                ends = mean_interval((both[:, 0] - both[:, 1]).tolist())
                shown = [math.exp(end) if is_ratio and end is not None else end for end in ends]
                kind = "ratio" if is_ratio else "difference"
                cells = (*size, variant, against, kind, measure, x, len(both), *shown)
                found.append(dict(zip(PAIRED_COLUMNS, cells, strict=True)))
    return found


def summarise(records: list[Record]) -> list[Record]:
    """A mean and its interval for each group of measurements that differ only in their instance."""
    groups = collections.defaultdict(list)
    for record in records:
        groups[_key(record)].append(record["value"])
    found = []
    for (*head, measure, x), values in groups.items():
        cells = (*head, measure, x, len(values), *mean_interval(values, measure in _YES_OR_NO))
        found.append(dict(zip(SUMMARY_COLUMNS, cells, strict=True)))
    return found


def agreement(rough: Vector, exact: Vector, batch: int, stock: int) -> dict[str, float]:
    """Bias and error relative to the mean exact value, Spearman's correlation, and survival.

    Survival is the share of batches whose truly best allocation is among the `stock` best by
    rough score.
    """
    scale = exact.mean() or 1.0
    varied = np.ptp(rough) > 0 and np.ptp(exact) > 0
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
