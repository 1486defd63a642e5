"""Quantiles, and outcomes that are sums of decimals."""

import jaxfair as jf
from tests.examples import PAPER


def test_quantiles():
    first = jf.distributions(PAPER, [1, 0, 0, 1]).agents["agent0"]
    assert first.quantile([0, 0.25, 0.26, 0.5, 0.8, 1]).tolist() == [0, 0, 2, 2, 6, 6]


def test_decimals_that_add_up_are_one_outcome():
    for weights in ([0.1, 0.2], [0.7, 0.1], [1.1, 2.2]):
        both = round(sum(weights), 1)
        for instance in (
            jf.Instance([weights], [0.5] * 2),
            jf.Instance.from_scenarios([weights], [[1, 1], [0, 0]]),
        ):
            found = jf.distributions(instance, [0, 0])
            for part in (found.worst_off, found.agents["agent0"]):
                assert (part.survival(both), part.quantile(1)) == (0, both)
                assert part.survival(both - 1e-9) >= 0.25
    found = jf.distributions(jf.Instance([[0.1, 0.2, 0.3]], [0.5] * 3), [0, 0, 0]).worst_off
    assert found.values.tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
