"""Draws instances, samples allocations and scores them four ways, in one compiled program."""

import sys

import jax
from matplotlib.figure import Figure

import jaxfair as jf


def scores(key: jax.Array) -> dict[str, jax.Array]:
    drawing, sampling, weather = jax.random.split(key, 3)
    instance = jf.random_instance(drawing, 5, 12)
    plans = jf.sample_greedy(instance, key=sampling, runs=128)
    return {
        "ucp": jf.ucp(instance, plans),
        "uca": jf.uca(instance, plans),
        "ucm on 8 objects": jf.ucm(instance, plans, size=8),
        "Monte Carlo, 256 draws": jf.monte_carlo(instance, plans, key=weather, samples=256).mean,
    }


values = jax.jit(jax.vmap(scores))(jax.random.split(jax.random.key(0), 16))
exact = values.pop("ucp").ravel()

figure = Figure((11, 3.6), layout="constrained")
for ax, (name, rough) in zip(figure.subplots(1, 3, sharey=True), values.items(), strict=True):
    ax.plot(exact, rough.ravel(), ".", markersize=2)
    ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
    ax.set(xlabel="Exact ucp", title=name)
    print(f"{name}: {rough.mean() / exact.mean():.2f} times ucp on average")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "comparison.png")
