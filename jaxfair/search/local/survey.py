"""Chooses the rows that suit a problem, and fits them to the best allocation so far."""

import numpy as np

from jaxfair.search.context import Context
from jaxfair.search.horizon import horizon
from jaxfair.search.local import moments, states
from jaxfair.search.local.attempt_curves import AttemptCurves
from jaxfair.search.local.chain import Terrain
from jaxfair.search.local.curves import CurveRows
from jaxfair.search.local.focus import AWAKE, Focus, awake_count
from jaxfair.search.local.groups import Groups
from jaxfair.search.local.landscapes import curve_landscape, state_landscape
from jaxfair.search.local.proposals import Proposer
from jaxfair.search.local.repacking import Repacker


class Survey:
    """The kind of rows and their shape are settled once, so that one kernel is compiled."""

    def __init__(self, context: Context) -> None:
        problem = context.problem
        self._context = context
        is_free = not (problem.constraint_matrix or problem.any_of)
        self._has_curves = problem.has_curves and (problem.has_timing_effect or is_free)
        self._is_smooth = self._has_curves and moments.is_smooth(problem, context.allocation)
        self._curves: CurveRows | None = None
        self._awake = awake_count(problem, context.allocation)
        self.double = bool(problem.probs[problem.probs > 0].min() < 1e-6) or (
            not self._has_curves and states.needs_double(problem)
        )
        self.refit()

    def refit(self) -> None:
        context, problem = self._context, self._context.problem
        prices = np.ones(problem.n_agents) if context.prices is None else context.prices
        self._proposer = Proposer.build(problem, prices, context.rng)
        self._repacker = (
            Repacker.build(problem, context.allocation, context.rng)
            if problem.constraint_matrix
            else None
        )
        if self._has_curves and not self._is_smooth:
            self._curves = CurveRows.build(
                problem, horizon(context), self._curves, bool(problem.constraint_matrix)
            )
            if groups := Groups.of(problem):
                self._curves = AttemptCurves(**vars(self._curves), groups=groups)

    def terrain(self) -> Terrain:
        """For one run of the chains. Sampled states are drawn afresh each time."""
        context, problem = self._context, self._context.problem
        if not self._has_curves:
            listed, chances = states.StateRows.build(problem, context.rng, self.double)
            landscape = state_landscape(problem.welfare, chances)
            return Terrain(listed, landscape, self._proposer, None, self._repacker)
        if self._curves:
            edges = np.arange(self._curves.cells + 1.0)
        else:
            edges = moments.cell_edges(problem, context.allocation)
        rows = self._curves or moments.MomentRows.build(problem, edges)
        landscape = curve_landscape(problem.welfare, edges / edges[1], problem.n_agents)
        is_focused = self._curves and self._awake
        focus = Focus.draw(problem, self._awake or 0, context.rng) if is_focused else None
        return Terrain(rows, landscape, self._proposer, focus, self._repacker)

    @property
    def proposal_seconds(self) -> float:
        """A rough cost of one step of a chain, which depends on no clock."""
        problem, welfare = self._context.problem, self._context.problem.welfare
        if self._curves:
            bundle = 2 * AWAKE if self._awake else problem.n_objects / problem.n_agents
            cells, passes = self._curves.cells, 4 + bundle / 4
        else:
            cells, passes = (moments.CELLS, 60) if self._is_smooth else (states.SAMPLES, 8)
        if not (self._has_curves and (welfare.poorest_only or welfare.is_separable)):
            passes += problem.n_agents * (1 if welfare.poorest_only else problem.n_agents / 2)
        return 1e-9 * (100 + 0.1 * cells * passes + 3000 * bool(problem.constraint_matrix))
