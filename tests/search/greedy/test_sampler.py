import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from scipy import stats

import jaxfair as jf
from jaxfair.search.greedy import construction, vectors
from tests import oracle
from tests.examples import LIMITED, assert_fit_for_cuda, cuda_text, instances, make


def plain_run(instance, phi, by_weight, rng):
    shares = 1 if instance.entitlements is None else instance.entitlements[:, None]
    gains = instance.weights * instance.probs / shares
    tastes = instance.weights if by_weight else gains
    owners, wealth = np.full(instance.n_objects, -1), np.zeros(instance.n_agents)
    while len(active := np.flatnonzero(wealth < np.inf)):
        felt = wealth[active] * (1 + phi * rng.standard_normal(len(active)))
        agent = rng.choice(active[felt == felt.min()])
        fits = oracle.is_feasible(instance, np.where(np.eye(len(owners)), agent, owners))
        if not len(free := np.flatnonzero((owners < 0) & fits & (gains[agent] > 0))):
            wealth[agent] = np.inf
            continue
        item = free[(tastes[agent, free] * (1 + phi * rng.standard_normal(len(free)))).argmax()]
        owners[item] = agent
        wealth[agent] += gains[agent, item]
    return owners


def codes(batch):
    return (np.asarray(batch, int) + 1) @ 5 ** np.arange(batch.shape[1])


def assert_alike(first, second):
    kinds = np.unique(np.r_[first, second], return_inverse=True)[1]
    counts = np.array(
        [np.bincount(k, minlength=kinds.max() + 1) for k in np.split(kinds, [len(first)])]
    )
    common = counts.sum(axis=0) >= 12
    table = np.column_stack([counts[:, common], counts[:, ~common].sum(axis=1) + 1])
    assert table.shape[1] > 15
    assert stats.chi2_contingency(table).pvalue > 0.002


@pytest.mark.parametrize("layout", ["by selects", "by gather", "one run", "constrained"])
def test_a_run_has_the_distribution_of_the_sequential_algorithm(layout, monkeypatch):
    shape = {"by gather": (3, 6), "one run": (4, 5)}.get(layout, (3, 5))
    limits = [jf.Limit({0: 0.1, 1: 0.2, 2: 0.2}, 0.3), jf.Limit([2, 3, 4], 1, each=True)]
    options = {"limits": limits, "entitlements": [1, 2, 3]} if layout == "constrained" else {}
    instance = jf.Instance(make(*shape).weights + 1, make(*shape).probs, **options)
    monkeypatch.setattr(vectors, "_MOST_SELECTED", 16 * (layout != "by gather"))
    monkeypatch.setattr(construction, "_MOST_SIDE_BY_SIDE", 16 * (layout != "one run"))
    favourite, rng = "weight" if layout == "by gather" else "expected", np.random.default_rng(0)
    ours = jf.sample_greedy(instance, key=0, runs=3000, phi=0.6, favourite=favourite)
    plain = np.array([plain_run(instance, 0.6, favourite == "weight", rng) for _ in range(3000)])
    assert_alike(codes(ours), codes(plain))


def test_runs_are_as_varied_as_independent_ones():
    instance, rng = make(4, 9), np.random.default_rng(0)
    plain = codes(np.array([plain_run(instance, 0.5, False, rng) for _ in range(2048)]))
    ours = codes(jf.sample_greedy(instance, key=1, runs=2**16, phi=0.5))
    distinct = np.mean([len(set(part)) for part in ours.reshape(-1, 2048)])
    assert distinct == pytest.approx(len(set(plain)), rel=0.05)
    owners, shuffled = ours % 5, rng.permutation(ours)
    for lag in (1, 2, 13, 128):  # Neighbours in a vector, and the same lane of the next one.
        table = stats.contingency.crosstab(owners[lag:], ours[:-lag] // 5 % 5).count
        assert stats.contingency.association(table) < 0.015
        equal = [np.mean(runs[lag:] == runs[:-lag]) for runs in (ours, shuffled)]
        assert equal[0] == pytest.approx(equal[1], rel=0.3)


@settings(max_examples=15)
@given(instances(3, 6, features=True))
def test_runs_keep_the_constraints_and_leave_out_nothing_that_fits(instance):
    batch = np.asarray(jf.sample_greedy(instance, key=0, runs=128))
    assert oracle.is_feasible(instance, batch).all()
    # Kernels round costs of many digits up, so there they may miss an exact fit.
    limits = [
        one
        if np.array_equal(one.costs, np.round(one.costs, 1))
        else types.SimpleNamespace(**vars(one) | {"budget": one.budget * (1 - 1e-7)})
        for one in instance.limits
    ]
    for agent, item in np.argwhere(instance.weights * instance.probs > 0):
        more = np.where(np.arange(6) == item, agent, batch[batch[:, item] < 0])
        assert not oracle.is_feasible(oracle.altered(instance, limits=limits), more).any()


@pytest.mark.slow
def test_the_same_runs_however_it_is_called():
    group = [make(3, 8, seed, **LIMITED) for seed in range(3)]
    stacked, keys = (
        jax.tree.map(lambda *x: jnp.stack(x), *group),
        jax.random.split(jax.random.key(0), 3),
    )

    def draw(instance, key, phi=0.3):
        return jf.sample_greedy(instance, key=key, runs=300, phi=phi)

    plain = np.array([draw(*pair) for pair in zip(group, keys, strict=True)])
    assert plain.shape == (3, 300, 8)
    np.testing.assert_array_equal(jax.jit(jax.vmap(draw, (0, 0, None)))(stacked, keys, 0.3), plain)
    np.testing.assert_array_equal(jax.vmap(lambda key: draw(group[1], key))(keys)[1], plain[1])
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        np.testing.assert_array_equal(jax.jit(draw)(group[2], keys[2], (0.3, 0.3)), plain[2])
    assert_fit_for_cuda(cuda_text(jax.vmap(draw), stacked, keys))


@pytest.mark.slow
def test_a_whole_experiment_is_one_program():
    def best_of(instance, key):
        return jf.ucp(instance, jf.sample_greedy(instance, key=key, runs=1024)).max()

    keys = jax.random.split(jax.random.key(0), 4)
    stacked = jax.vmap(lambda key: jf.random_instance(key, 3, 6))(keys)
    group = [jax.tree.map(lambda leaf, i=i: np.float64(leaf[i]), stacked) for i in range(4)]
    values = jax.jit(jax.vmap(best_of))(stacked, keys)
    np.testing.assert_allclose(values, list(map(oracle.optimum, group)), rtol=1e-5)


def test_alea():
    drawn = jax.jit(jf.alea)(jax.random.key(0), np.tile([0, 10], (20_000, 1)), 0.25)
    assert not drawn[:, 0].any()
    assert stats.kstest(np.asarray(drawn[:, 1]), stats.norm(10, 2.5).cdf).pvalue > 0.01
    with pytest.raises(jf.InputError, match="phi"):
        jf.alea(0, [1.0], -0.1)


@pytest.mark.parametrize(
    "options",
    [{"runs": 0}, {"runs": 2.5}, {"runs": 10**12}, {"favourite": "x"}]
    + [
        {"phi": phi} for phi in (-1, np.nan, "a", None, (0.5, 0.1), (1, 2, 3), (), [[1, 2], [3, 4]])
    ],
    ids=str,
)
def test_bad_arguments_are_named(options):
    with pytest.raises(jf.InputError, match=next(iter(options))):
        jf.sample_greedy(make(2, 3), **({"key": 0, "runs": 4} | options))
