"""Finding allocations, and bounding how much better any other could be.

`solve` makes a `Context`, which holds the best allocation and the least bound so far. `strategies`
decides what runs and for how long, and `loop` drives it. The work is done in `greedy`, `local`,
`exact`, `bounds` and `holder`. Each search is a generator that yields after every step of work, and
hands its results to `Context.offer` and `Context.tighten`.
"""
