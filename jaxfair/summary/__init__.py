"""What an allocation comes to, in figures and in sentences that need no knowledge of the paper.

- `allocation`: the `Summary` of one allocation, as text, HTML or JSON.
- `batch`: the values of many allocations.
- `constraints`: which constraints are broken, and how much of each budget is used.
- `sentences`: how good a value is, and why an optimum is 0.
"""
