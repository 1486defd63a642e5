"""The paper's stochastic greedy, and the sampler that builds its allocations."""
