"""Local search by simulated annealing.

Each agent has a *profile*: a vector of cells that describes its utility, either as a survival
curve or state by state. The *objective* is the logarithm of the expected welfare, computed from
the profiles. A move changes few profiles, so it is scored from an *incremental state* and not from
scratch. Scores only steer the search: the context values each result again in float64.

From the outside in:

- `schedule` runs the chains step by step on the host, and sets their temperatures.
- `space` chooses the profiles and the objective that suit a problem, and builds a `SearchSpace`.
- `chain` is the kernel: one Metropolis loop, over all objects or over `subproblems`.
- `neighbourhoods` makes and scores its moves. Without constraints, a move is an exchange between
  two agents, drawn by `proposals`. Under constraints, it is an ejection chain: `ejection` makes
  it, `repairs` keeps its minimums, `undo_log` records it, and `estimates` says whether it is
  worth scoring.
- `profiles` is the interface of the incremental state. `curves`, `any_of_curves`, `moments` and
  `states` implement it, and `objectives` turns profiles into a score.
- `bundles` holds the allocation as a list for each agent.

`relaxation` stands apart: it finds a start for instances that are too large to anneal for long.

Tables have one more agent and one more object than the problem, on the axes `padded_agents` and
`padded_objects`. The last agent is the *pool*, which holds the unallocated objects. The last
object is *nothing*, which has no weight. So a move from the pool, or one that gets no object in
return, needs no branch.
"""
