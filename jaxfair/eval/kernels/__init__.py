"""Pure functions from a problem's numbers and allocations to values. `planner.py` chooses one.

| Kernel | Method |
|---|---|
| `curves`, `min_curves`, `lookup` | Survival curves on a grid: general, for the minimum, tabled |
| `outcomes`, `merges` | Each bundle's outcomes, for real weights: compared, or sorted and merged |
| `bitmasks`, `any_of_states` | Every state of some objects, without and with `any_of` groups |
| `weighted_states` | Given states: scenarios, or Monte Carlo draws |
| `expected`, `coarse`, `walk` | The ex-ante value, a bracket, and the paper's Algorithm 1 |
| `conditioned` | Any kernel for independent agents, averaged over their shared events |
| `curve_gradient`, `gradients` | The gradient of the expected minimum |

`base` has their interface. `grouping`, `by_size` and `held_groups` find the bundles.
`candidates` has their costs on a CPU. `eval/dense` has what takes their place on an accelerator.
"""
