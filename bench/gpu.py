"""What the GPU compiler makes of each kind of call. It needs the `cuda` extra, but no GPU."""

import ast
import functools
import importlib.util
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfair as jf
from bench import common
from bench.common import BATCH, even, header, off_grid, ratio, row, size, timed
from bench.gpu_counts import counts
from jaxfair.eval.batches.blocks import Block, block_shape, run_block
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.evaluators import plan_for_trace
from jaxfair.model.lowering import problem_of
from jaxfair.runtime.devices import Placement
from jaxfair.search.local.chain import Chain, anneal
from jaxfair.search.local.space import SpaceBuilder
from tests.examples import context

SHAPES = (5, 12), (5, 20), (10, 100)
_STACKED = 256  # Instances under `vmap`, which share the batch.


class Call(NamedTuple):
    function: Callable
    arguments: tuple
    blocks: int = 1  # How often the program runs.


def _closed(evaluate, **options):
    return lambda instance, batch: Call(functools.partial(evaluate, instance, **options), (batch,))


def _first_kernel_takes_all(instance, batch):
    """The counts leave the fallbacks out, so they hold only if this does."""
    first = plan_for_trace(problem_of(instance)).choices(native=False)[0]
    return jax.tree.map(jnp.asarray, first.build()).takes(batch).all()


def _exact(instance, batch):
    assert jax.jit(functools.partial(_first_kernel_takes_all, instance))(batch)
    return _closed(jf.ucp)(instance, batch)


def _as_argument(instance, batch):
    assert jax.jit(_first_kernel_takes_all)(instance, batch)
    return Call(jf.ucp, (instance, batch))


def _real(instance, batch):
    return _as_argument(off_grid(instance), batch) if instance.n_objects <= 20 else None


def _stacked(instance, batch):
    group = [jf.random_instance(seed, *instance.weights.shape) for seed in range(_STACKED)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *group)
    batches = batch.reshape(_STACKED, -1, instance.n_objects)
    assert jax.jit(jax.vmap(_first_kernel_takes_all))(stacked, batches).all()
    return Call(jax.vmap(jf.ucp), (stacked, batches))


def _gradient(field):
    def call(instance, batch):
        def summed(numbers, batch):
            given = {"weights": instance.weights, "probs": instance.probs, field: numbers}
            return jf.ucp(jf.Instance(**given), batch).sum()

        return Call(jax.grad(summed), (getattr(instance, field), batch))

    return call


def _scenarios(instance, batch):
    clear = np.random.default_rng(0).random((1000, instance.n_objects)) < instance.probs
    return Call(jf.ucp, (jf.Instance.from_scenarios(instance.weights, clear), batch))


def _sampler(instance, batch):
    return Call(
        lambda key: jf.sample_greedy(instance, key=key, runs=len(batch)), (jax.random.key(0),)
    )


def _plain(instance, batch):
    """The program that a plain call runs on each block of a batch that lies on the device."""
    where = Placement((jax.devices()[0],))
    where.is_cpu, where.workers = False, 1
    kernel = Scorer(problem_of(instance), where).choices()[0].build()
    capacity, _ = block_shape(kernel, len(batch), instance.n_objects, where, 0.0)
    block = Block(batch[:capacity].astype(np.int8), np.ones(1, np.int32))
    return Call(functools.partial(run_block, cpu=False), (kernel, block), len(batch) // capacity)


CALLS = {
    "`jit(ucp)`, closed over the instance": _exact,
    "The instance as an argument": _as_argument,
    "Real weights, as an argument": _real,
    "`vmap` over 256 instances": _stacked,
    "`grad` in the chances": _gradient("probs"),
    "`grad` in the weights": _gradient("weights"),
    "1,000 scenarios": _scenarios,
    "`ucm`, 8 random objects": _closed(jf.ucm, size=8),
    "`monte_carlo`, 1,024 samples": _closed(jf.monte_carlo, key=0, samples=1024),
    "`ucp_bounds(cells=256)`": _closed(jf.ucp_bounds, cells=256),
    "`sample_greedy`": _sampler,
    "A plain `ucp`": _plain,
}


def _prototype(instance, batch):
    """The form that ours was derived from, if the shared files are at hand."""
    source = common.SHARED / "prototypes" / "gpu_curves.py"
    if not source.exists():
        return None
    names, tree = {"jax": jax, "jnp": jnp}, ast.parse(source.read_text())
    tree.body = [node for node in tree.body if isinstance(node, ast.FunctionDef)]
    exec(compile(tree, source, "exec"), names)
    cells = {12: 128, 20: 256, 100: 512}[instance.n_objects]
    arguments = instance.weights.astype(np.int32), instance.probs, batch
    return Call(functools.partial(names["ucp"], cells=cells), arguments)


def _times(call):
    """On the first GPU and on the CPU, for a call that has a form for both."""
    results = []
    for device in (jax.devices("gpu")[0], jax.devices("cpu")[0]):
        work = functools.partial(jax.jit(call.function), *jax.device_put(call.arguments, device))
        results.append(timed(work))
    (_, ours), (_, theirs) = results
    np.testing.assert_allclose(
        *(np.sum(jax.tree.leaves(x)[0], dtype=float) for x in (ours, theirs)), rtol=1e-3
    )
    return [ratio(1e3 * call.blocks * seconds) for seconds, _ in results]


def _annealing():
    state = context(instance := jf.random_instance(0, 10, 100))
    chains = Chain(
        np.tile(state.allocation, (256, 1)),
        np.zeros((256, 2), np.uint32),
        np.ones((256, 2)),
        np.ones(256, np.int32),
    )
    arguments = functools.partial(anneal, cpu=False), SpaceBuilder(state).build(), chains
    once, never = (counts(*arguments, turns=turns) for turns in (1, 0))
    print(
        f"\nOne proposal of the annealing at {size(instance)}, with each of its loops taken once: "
        f"{once.launches - never.launches} launches and {once.waits - never.waits} waits."
    )


def gpu():
    if not any(importlib.util.find_spec(f"jax_cuda{number}_plugin") for number in (12, 13)):
        raise common.MissingDataError("The GPU compiler is missing. Install the `cuda` extra.")
    has_gpu = jax.default_backend() == "gpu"
    counted = "Launches", "Waits", "Moved (GB)", "Temporary (GB)"
    header("65,536 allocations", "Size", *counted, *["GPU (ms)", "CPU (ms)"] * has_gpu)
    for name, make in (CALLS | {"The prototype": _prototype}).items():
        for instance in (jf.random_instance(0, *shape) for shape in SHAPES):
            if not (call := make(instance, even(instance, BATCH).astype(np.int32))):
                continue
            # The loop over passes leaves out the first and the last. The sampler's is for dropouts.
            passes = -(-instance.n_objects // instance.n_agents // 2)
            turns = {_prototype: passes, _sampler: 0}.get(make, max(0, passes - 2))
            found = counts(call.function, *call.arguments, turns=turns)
            # A plain call waits for each block's values.
            waits = call.blocks * (found.waits + (make is _plain))
            gigabytes = (
                f"{count / 1e9:.2f}" for count in (call.blocks * found.moved, found.temporary)
            )
            times = _times(call) if has_gpu else ()
            row(name, size(instance), call.blocks * found.launches, waits, *gigabytes, *times)
    _annealing()


TABLES = {"gpu": gpu}
