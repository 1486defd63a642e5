import numpy as np
import pytest

import jaxfair as jf
from jaxfair.io.stored.values import BatchValues
from jaxfair.model import cost_rows
from jaxfair.summary.constraints import BudgetUse, broken_constraints, broken_in_batch, budget_uses
from tests import oracle
from tests.examples import make


@pytest.mark.parametrize(
    "options",
    [
        {"capacities": [2, 3, 4]},
        {"forbidden": [(1, 2)], "conflicts": [(0, 1)], "bundle_conflicts": [(3, 4)]},
        {"required": [(2, 5)], "limits": [jf.Limit({0: 0.1, 1: 0.2, 2: 0.3}, 0.3, agent=1)]},
        {"copies": [2, 1, 1, 1, 1, 2], "limits": [jf.Limit([0, 1, 2], 1, each=True)]},
    ],
)
def test_a_batch_names_just_the_allocations_that_break_a_constraint(options, monkeypatch):
    monkeypatch.setattr(cost_rows, "_ENTRIES_AT_ONCE", 100)
    instance = make(3, 6, **options)
    shape = 200, sum(instance.copies or [6])
    batch = np.random.default_rng(0).integers(-1, 3, shape, np.int8)
    broken = broken_in_batch(instance, batch)
    assert list(broken) == [
        i for i, one in enumerate(batch) if not oracle.is_feasible(instance, one)
    ]
    assert 0 < len(broken) < len(batch)
    assert all(
        sentences == broken_constraints(instance, batch[i]) for i, sentences in broken.items()
    )


def test_each_copy_counts_towards_a_limit():
    instance = make(2, 2, copies=[2, 1], limits=[jf.Limit({0: 1.5, 1: 1}, 3)])
    assert broken_constraints(instance, np.array([0, 0, 1])) == [
        "Limit 1 allows 3, but the allocation uses 4, on 'object0', 'object0', 'object1'.",
        "Limit 'one copy each' allows 1, but 'agent0' uses 2, on 'object0', 'object0'.",
    ]
    assert budget_uses(instance, np.array([0, 1, -1])) == [BudgetUse("Limit 1", 3, 3, 0)]


def test_values_keep_every_digit_and_quote_their_sentences():
    values = {"ucp": np.array([10.0, 0.1 + 0.2]), "uca": np.array([1e22, 100.05])}
    assert BatchValues("min", "exact", values, {1: ["A, b.", 'C "d".']}).text(as_json=False) == (
        "allocation,ucp,uca,broken_constraints,format\n"
        "0,10,1e+22,,jaxfair-values/1\n"
        '1,0.30000000000000004,100.05,"A, b. C ""d"".",jaxfair-values/1\n'
    )
