"""A false proof is the worst fault. Each check here is also shown to fail without its safeguard."""

import itertools
import math
from unittest import mock

import numpy as np
import pytest

from jaxfair.search.bounds.lagrangian import RoundedProblem
from jaxfair.search.holder import bands as bands_module
from jaxfair.search.holder import combining, rounds, tuning
from jaxfair.search.holder.bands import Bands
from jaxfair.search.holder.combining import Combiner
from jaxfair.search.holder.listing import list_bundles
from jaxfair.search.holder.prices import Prices, Supply
from jaxfair.search.holder.pricing import Pricer, Pricing
from jaxfair.search.holder.rounds import HolderBound
from jaxfair.search.holder.tuning import Tuning
from tests import oracle
from tests.examples import context, make
from tests.search.drawn import drawn


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    """With one width to compile, little tuning, and few rounds."""
    monkeypatch.setattr(bands_module, "WIDTHS", (128,))
    monkeypatch.setattr(bands_module, "_ROUNDED_CELLS", 100)
    monkeypatch.setattr(tuning, "_LEAST_ROUNDS", 1)
    monkeypatch.setattr(tuning, "_MOST_STRETCHES", 0)
    monkeypatch.setattr(rounds, "_FIRST_DEPTH", 0.05)
    monkeypatch.setattr(rounds, "_DEEPENING", 25.0)


def result(work):
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value


def any_bands(state, best, rng):
    """From grids that round everything to those that leave most of the value to the tail."""
    unit, cells = best * 2.0 ** rng.uniform(-8, 1), int(rng.integers(1, 129))
    inner = rng.integers(cells, size=rng.integers(30))
    return Bands(
        RoundedProblem.of(state.above_baseline, unit, cells), np.unique([0, *inner, cells - 1])
    )


def random_prices(supply, n_bands, rng, size=1.0):
    of_resources = rng.normal(0.2, 0.4, (len(supply.amounts), n_bands))
    return Prices.of(
        supply, size * of_resources, size * rng.normal(0, 0.5, (len(supply.counts), n_bands))
    )


def poor_start(instance, rng):
    """A state whose incumbent is the worst that beats the baseline, and the optimum."""
    state, allocations = context(instance), oracle.all_allocations(instance)
    values = oracle.values(instance, allocations)
    is_above = values > state.baseline * (1 + 1e-6)
    if not is_above.any():
        return None, None
    state = type(state)(state.problem, state.where, rng, state.budget, state.memory_limit)
    state.offer(allocations[is_above][values[is_above].argmin()])
    return state, values.max()


def first_bound_over_optimum(seed, prices):
    """Checks the bound after every piece of work, and that the proof ends at the optimum."""
    instance, rng = drawn(seed)
    state, best = poor_start(instance, rng)
    if state is None:
        return math.nan
    bands = any_bands(state, best - state.baseline, rng) if seed % 3 else Bands.of(state)
    first = random_prices(Supply.of(state.problem), len(bands.starts), rng, prices == "random")
    with mock.patch.object(Bands, "of", lambda _: bands):
        if prices == "tuned":
            work = HolderBound(state).run(math.inf)
        else:
            with mock.patch.object(tuning, "_first_prices", lambda *_: first):
                work = HolderBound(state).run(math.inf)
    converge = Tuning.converge if prices == "tuned" else lambda _: iter(())
    with mock.patch.object(Tuning, "converge", converge):
        for _ in work:
            assert state.bound >= best * (1 - 1e-12), seed
    assert state.proven, seed
    assert state.value.lower == pytest.approx(best, rel=1e-8), seed
    assert state.bound >= best * (1 - 1e-12), seed
    return state.bound_trace[0].value / best


@pytest.mark.parametrize("prices", ["tuned", "random", "zero"])
def test_some_proofs_from_the_worst_start(prices):
    ratios = [first_bound_over_optimum(seed, prices) for seed in range(1, 30, 2)]
    assert np.isfinite(ratios).sum() > 10


@pytest.mark.slow
@pytest.mark.parametrize(("prices", "first"), [("tuned", 1000), ("random", 2000), ("zero", 3000)])
def test_thousands_of_proofs_from_the_worst_start(prices, first):
    ratios = [first_bound_over_optimum(seed, prices) for seed in range(first, first + 700)]
    assert np.isfinite(ratios).sum() > 580
    assert prices != "tuned" or np.nanmin(ratios) < 1.001  # So a slip of a thousandth would show.


@pytest.mark.parametrize("size", [30.0, 1e4, math.inf, math.nan])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_absurd_prices_prove_nothing_false(size, monkeypatch):
    monkeypatch.setattr(Tuning, "converge", lambda _: iter(()))
    for seed in range(1, 20, 2):
        instance, rng = drawn(seed)
        state, best = poor_start(instance, rng)
        if state is not None:
            first = random_prices(Supply.of(state.problem), len(Bands.of(state).starts), rng, size)
            monkeypatch.setattr(tuning, "_first_prices", lambda *_, first=first: first)
            list(itertools.islice(HolderBound(state).run(math.inf), 200))
            assert state.bound >= best * (1 - 1e-12), seed


def oracle_norms(bands, agent, held):
    """The log n-norm of each bundle's curve in each band, by listing its outcomes."""
    grid, n_agents = bands.grid, len(bands.grid.sizes)
    good = np.array(list(itertools.product([False, True], repeat=held.shape[1])))
    chances = np.where(good, grid.chances[agent], 1 - grid.chances[agent]).prod(axis=1)
    utilities = grid.endowments[agent] + (held * grid.sizes[agent]) @ good.T
    curves = chances @ (utilities[:, :, None] > np.arange(grid.cells))
    powers = (curves + 1e-40) ** n_agents
    powers[:, -1] *= 1 + max(0, grid.most - grid.cells)
    return np.log(np.add.reduceat(powers, bands.starts, axis=1)) / n_agents


def priced_case(seed):
    """Three agents with no twins or constraints, and random prices."""
    rng = np.random.default_rng(seed)
    state = context(make(3, 5, seed, real=True, endowments=[0, 9, 0]))
    bands, supply = any_bands(state, 60, rng), Supply.of(state.problem)
    return state, bands, supply, random_prices(supply, len(bands.starts), rng)


def priced(bands, prices, agent, held):
    return oracle_norms(bands, agent, held) - held @ prices.of_objects + prices.shifts[agent]


def check_that_norms_are_close_and_never_low(seed):
    state, bands, _, prices = priced_case(seed)
    found = result(list_bundles(Pricer(state.problem, bands, 1, 1), prices, 0.0, math.inf, 99.0))
    assert len(np.unique(found.bundles.held, axis=0)) == len(found.bundles.held) == 2**5
    excess = found.bundles.norms - oracle_norms(bands, 1, found.bundles.held)
    assert excess.min() >= 0
    assert excess[found.bundles.norms > -50].max() < 1e-5


def check_that_a_bundle_on_the_floor_is_found(seed):
    state, bands, _, prices = priced_case(seed)
    pricer = Pricer(state.problem, bands, 1, 1)
    held = np.array(list(itertools.product([False, True], repeat=5)))
    scores = np.log(np.exp(3 * priced(bands, prices, 1, held)).sum(axis=1)) / 3
    for score in np.sort(scores)[-4:].tolist():
        floor = score - pricer.margin - 1e-12
        pricing = Pricing(pricer, prices, floor, floor, math.inf)
        found = pricing.advance(pricer.root(), 1.0).found.held
        assert pricing.complete_from <= score
        assert {*map(bytes, held[scores >= score])} <= {*map(bytes, found)}
        assert len(found) <= (scores >= score - 1e-4).sum()


def check_that_a_leaf_on_the_target_is_reached(seed):
    state, bands, supply, prices = priced_case(seed)
    state.value = state.value._replace(lower=0.0)  # Only the target may cut.
    state.offer = lambda _: None
    pricers = [Pricer(state.problem, bands, agent, agent) for agent in range(3)]
    listings = [result(list_bundles(one, prices, 0.0, math.inf, 99.0)) for one in pricers]
    by_bundle = [
        dict(zip(map(bytes, one.bundles.held), prices.priced(kind, one.bundles), strict=True))
        for kind, one in enumerate(listings)
    ]
    allocations = [
        np.array(one) for one in itertools.product(range(3), repeat=5) if {0, 2} <= {*one}
    ]
    logs = [sum(by_bundle[agent][bytes(one == agent)] for agent in range(3)) for one in allocations]
    areas = np.sort(np.log(np.exp(logs).sum(axis=1)))[::-1]
    for rank in range(3):
        state.stats.clear()
        list(Combiner(state, bands, supply, prices).run(listings, float(areas[rank]) - 1e-12))
        assert rank < state.stats["leaves"] <= (areas > areas[rank] - 1e-4).sum()


def check_a_proof(seed):
    first_bound_over_optimum(2 * seed + 1, "zero")


SAFEGUARDS = {
    "the norms' margin": (
        check_that_norms_are_close_and_never_low,
        (Pricer, "_norm_margins", lambda *_: 0),
    ),
    "the kernel's margin": (check_that_a_bundle_on_the_floor_is_found, (Pricer, "margin", 0.0)),
    "the search's margin": (check_that_a_leaf_on_the_target_is_reached, (combining, "_EPSILON", 0)),
    "the tail": (check_a_proof, (RoundedProblem, "tail_cells", 0.0)),
}


@pytest.mark.parametrize("safeguard", SAFEGUARDS)
def test_a_check_passes_with_its_safeguard_and_fails_without(safeguard, monkeypatch):
    check, removal = SAFEGUARDS[safeguard]
    for seed in range(10):
        check(seed)
    monkeypatch.setattr(*removal)
    with pytest.raises(AssertionError):
        [check(seed) for seed in range(10)]
