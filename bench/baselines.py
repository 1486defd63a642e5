"""Baselines beside tuned C: Numba on every core, and vectorised NumPy."""

import numba
import numpy as np


@numba.njit(fastmath=True)
def _walk(weights, probs, ends, stack):
    """Depth first, on a stack of our own: Numba's recursion is several times slower."""
    total, top, last = 0.0, 0, len(probs) - 1
    depth, utility, least, chance = 0, 0.0, 1e300, 1.0
    while True:
        good, better = probs[depth], utility + weights[depth]
        if depth == last:
            total += chance * (good * min(least, better) + (1 - good) * min(least, utility))
        else:
            ending = ends[depth]
            if not ending or utility > 0:
                stack[top, 0], stack[top, 1] = depth + 1, 0.0 if ending else utility
                stack[top, 2] = min(least, utility) if ending else least
                stack[top, 3] = chance * (1 - good)
                top += 1
            if not ending or better > 0:
                utility, least = (0.0, min(least, better)) if ending else (better, least)
                depth, chance = depth + 1, chance * good
                continue
        if top == 0:
            return total
        top -= 1
        depth, utility, least, chance = (
            int(stack[top, 0]),
            stack[top, 1],
            stack[top, 2],
            stack[top, 3],
        )


@numba.njit(parallel=True)
def algorithm_1(weights, probs, allocations):
    """The paper's walk over the states, smallest bundle first, for complete allocations."""
    n_agents, n_objects = weights.shape
    values = np.zeros(len(allocations))
    for part in numba.prange(64):
        sizes, ends = np.empty(n_agents, np.int64), np.empty(n_objects, np.bool_)
        own, chances, stack = np.empty(n_objects), np.empty(n_objects), np.empty((n_objects, 4))
        for row in range(part, len(allocations), 64):
            sizes[:] = 0
            for owner in allocations[row]:
                sizes[owner] += 1
            if sizes.min() == 0:
                continue
            depth = 0
            for _ in range(n_agents):
                agent = sizes.argmin()
                sizes[agent] = n_objects + 1
                for item in range(n_objects):
                    if allocations[row, item] == agent:
                        own[depth], chances[depth] = weights[agent, item], probs[item]
                        ends[depth] = False
                        depth += 1
                ends[depth - 1] = True
            values[row] = _walk(own, chances, ends, stack)
    return values


def generators():
    """NumPy's ziggurat normals, which are several times faster than Numba's built-in ones."""
    return numba.typed.List([np.random.Generator(np.random.SFC64(seed)) for seed in range(64)])


@numba.njit(parallel=True, fastmath=True)
def greedy_runs(gains, phi, runs, generators):
    """The construction of Algorithm 2, with a fresh normal draw wherever it perturbs."""
    n_agents, n_objects = gains.shape
    allocations = np.full((runs, n_objects), -1, np.int8)
    for part in numba.prange(64):
        wealth, rng = np.empty(n_agents), generators[np.int64(part)]
        for run in range(part * runs // 64, (part + 1) * runs // 64):
            wealth[:] = 0
            for _ in range(n_objects):
                poorest, least = 0, 1e300
                for agent in range(n_agents):
                    noise = rng.standard_normal()
                    felt = wealth[agent] * (1 + phi * noise) + 1e-20 * noise
                    if felt < least:
                        poorest, least = agent, felt
                favourite, most = 0, -1e300
                for item in range(n_objects):
                    if allocations[run, item] < 0:
                        felt = gains[poorest, item] * (1 + phi * rng.standard_normal())
                        if felt > most:
                            favourite, most = item, felt
                allocations[run, favourite] = poorest
                wealth[poorest] += gains[poorest, favourite]
    return allocations


def numpy_uca(weights, probs, allocations):
    expected = (weights * probs).astype(np.float32)

    def score(block):
        return np.min([(block == agent) @ row for agent, row in enumerate(expected)], axis=0)

    return _in_blocks(score, allocations, 2048)


def numpy_rows(weights, quality, chances, allocations, reduce=np.matmul):
    """The expected minimum over listed states: one float32 BLAS product per block."""
    weights, columns = weights.astype(np.float32), quality.T.astype(np.float32, order="C")
    chances, agents = chances.astype(np.float32), np.arange(len(weights))[:, None, None]

    def score(block):
        held = ((block == agents) * weights[:, None, :]).reshape(-1, len(columns))
        return reduce((held @ columns).reshape(len(weights), len(block), -1).min(axis=0), chances)

    return _in_blocks(score, allocations, max(16, 2**20 // (len(weights) * len(chances))))


def numpy_sampled(weights, draws, allocations):
    """Computes the standard error too, as `monte_carlo` does, and returns the mean."""

    def moments(minima, chances):
        mean, square = minima @ chances, np.einsum("bs,bs->b", minima, minima) / len(draws)
        return np.column_stack([mean, np.sqrt((square - mean**2) / (len(draws) - 1))])

    return numpy_rows(weights, draws, np.full(len(draws), 1 / len(draws)), allocations, moments)[
        :, 0
    ]


def numpy_ucm(weights, probs, random, allocations):
    """Only the random objects enter the product; the rest add one column."""
    bits = (np.arange(2 ** len(random))[:, None] >> np.arange(len(random))) & 1
    chances = np.where(bits, probs[random], 1 - probs[random]).prod(axis=1).astype(np.float32)
    columns = np.vstack([bits.T, np.ones(len(bits))]).astype(np.float32)
    risky, certain = weights[:, random].astype(np.float32), (weights * probs).astype(np.float32)
    certain[:, random] = 0

    def score(block):
        held = np.empty((len(weights), len(block), len(columns)), np.float32)
        for agent in range(len(weights)):
            mine = block == agent
            held[agent, :, :-1], held[agent, :, -1] = (
                mine[:, random] * risky[agent],
                mine @ certain[agent],
            )
        utilities = held.reshape(-1, len(columns)) @ columns
        return utilities.reshape(len(weights), len(block), -1).min(axis=0) @ chances

    return _in_blocks(score, allocations, 512)


def _in_blocks(score, allocations, size):
    starts = range(0, len(allocations), size)
    return np.concatenate([score(allocations[start : start + size]) for start in starts])
