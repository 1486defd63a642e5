"""Chooses the profiles and the objective that suit a problem, and fits them to the best so far.

| Problem | Profiles |
|---|---|
| The welfare or the risk has no survival curves | `states` |
| Large bundles of like weights | `moments` |
| Any other | `curves`, and on `subproblems` if the bundles are large |
"""

from typing import NamedTuple

import numpy as np

from jaxfair.search.context import Context
from jaxfair.search.horizon import horizon
from jaxfair.search.local import moments, states
from jaxfair.search.local.any_of_curves import AnyOfCurveProfiles
from jaxfair.search.local.curves import CurveProfiles
from jaxfair.search.local.ejection import EjectionTables
from jaxfair.search.local.objectives import Objective, curve_objective, state_objective
from jaxfair.search.local.profiles import IncrementalState, Profiles, ProfileTable
from jaxfair.search.local.proposals import Proposer
from jaxfair.search.local.subproblems import ACTIVE_PER_AGENT, ObjectRing, subproblem_size

_LEAST_SINGLE_CHANCE = 1e-6  # An object with a smaller chance is lost in float32's rounding.
_MOST_ENDOWMENT = 2**11  # In largest weights. If all have more, curves in float32 blur a move.


class SearchSpace(NamedTuple):
    """All that the chains share: the problem, as arrays for the kernel."""

    profiles: Profiles
    objective: Objective
    proposer: Proposer
    ring: ObjectRing | None = None  # If set, chains work on subproblems.
    ejection_tables: EjectionTables | None = None  # If set, moves are ejection chains.

    @property
    def n_agents(self) -> int:
        return len(self.proposer.appeal) - 1

    def table(self, state: IncrementalState) -> ProfileTable:
        """The agents' profiles."""
        return self.profiles.table(state, self.n_agents)


class SpaceBuilder:
    """Builds the search spaces of one search. All have one shape, so one kernel is compiled.

    Attributes:
        double: whether the kernel must run in 64 bits.
    """

    def __init__(self, context: Context) -> None:
        problem = context.above_baseline
        self._context = context
        # Without a timing effect, the one state of means is cheaper than any curve.
        is_plain = not (problem.is_constrained or problem.any_of)
        self._has_curves = problem.has_curves and (problem.has_timing_effect or is_plain)
        self._has_curves &= bool(problem.endowments.min() < _MOST_ENDOWMENT * problem.weights.max())
        self._is_smooth = self._has_curves and moments.is_smooth(problem, context.allocation)
        self._curves: CurveProfiles | None = None
        self._subproblem_size = subproblem_size(problem, context.allocation)
        has_rare_objects = bool(problem.probs[problem.probs > 0].min() < _LEAST_SINGLE_CHANCE)
        self.double = has_rare_objects or (not self._has_curves and states.needs_double(problem))
        self.refit()

    def refit(self) -> None:
        """Builds again what is costly and depends on the context's best allocation or bound."""
        context, problem = self._context, self._context.above_baseline
        is_constrained = problem.is_constrained
        multipliers = (
            np.ones(problem.n_agents)
            if context.agent_multipliers is None
            else context.agent_multipliers
        )
        self._proposer = Proposer.build(problem, multipliers, context.rng)
        self._ejection_tables = None
        if is_constrained:
            self._ejection_tables = EjectionTables.build(problem, context.allocation, context.rng)
        if self._has_curves and not self._is_smooth:
            curves = CurveProfiles.build(problem, horizon(context), self._curves, is_constrained)
            groups = problem.any_of_index
            self._curves = AnyOfCurveProfiles(**vars(curves), groups=groups) if groups else curves

    def build(self) -> SearchSpace:
        """The space for one step. Sampled states and the ring are drawn afresh each time."""
        context, problem = self._context, self._context.above_baseline
        profiles: Profiles
        ring = None
        if not self._has_curves:
            profiles, chances = states.StateProfiles.build(problem, context.rng, self.double)
            objective = state_objective(problem.welfare, chances)
        elif self._curves:
            profiles = self._curves
            edges = np.arange(self._curves.cells + 1.0)
            objective = curve_objective(problem.welfare, edges, problem.n_agents)
            if self._subproblem_size:
                ring = ObjectRing.draw(problem, self._subproblem_size, context.rng)
        else:
            edges = moments.cell_edges(problem, context.allocation)
            profiles = moments.MomentProfiles.build(problem, edges)
            objective = curve_objective(problem.welfare, edges / edges[1], problem.n_agents)
        return SearchSpace(profiles, objective, self._proposer, ring, self._ejection_tables)

    @property
    def proposal_seconds(self) -> float:
        """A rough cost of one proposal, from its passes over a profile. It depends on no clock."""
        problem, welfare = self._context.problem, self._context.problem.welfare
        if self._curves:
            bundle = problem.n_objects / problem.n_agents
            cells = self._curves.cells
            passes = 4 + (2 * ACTIVE_PER_AGENT if self._subproblem_size else bundle) / 4
        else:
            cells = moments.CELLS if self._is_smooth else states.SAMPLES
            passes = 60 if self._is_smooth else 8
        reads_all_profiles = not (
            self._has_curves and (welfare.poorest_only or welfare.is_separable)
        )
        if reads_all_profiles:
            passes += problem.n_agents * (1 if welfare.poorest_only else problem.n_agents / 2)
        elif problem.n_agents > problem.n_objects:  # The summary after a move then costs the most.
            passes += 4 * problem.n_agents
        ejecting = 3000 * problem.is_constrained + 5000 * bool(problem.minimums)
        return 1e-9 * (100 + 0.1 * cells * passes + ejecting)
