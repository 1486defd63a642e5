"""One allocation in float64 NumPy, without XLA: its value, a bracket and its distributions.

Each module builds on those before it:

- `bundles`: what each agent holds. Every utility here starts from its `Holdings`.
- `distribution`: the distribution of one bundle's utility, and of the least of several.
- `shared`: agents who depend on each other because they hold copies of one object.
- `exact`: the expected welfare. `gradient`: its derivatives in the amounts.
- `shortfall`: the chance that someone gets next to nothing.
- `rounding` and `bracketing`: certain bounds where the exact value has too many outcomes.
- `appraisal`: the best of these that a few tenths of a second allow.
"""
