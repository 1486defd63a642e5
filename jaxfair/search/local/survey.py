"""Chooses the rows that suit a problem, and fits them to the best allocation so far."""

import numpy as np

from jaxfair.eval.kernels.curves import CURVE_WELFARES
from jaxfair.model.welfare import Min, Nash
from jaxfair.search.context import Context
from jaxfair.search.horizon import horizon
from jaxfair.search.local import moments, states
from jaxfair.search.local.chain import Terrain
from jaxfair.search.local.curves import CurveRows
from jaxfair.search.local.focus import AWAKE, Focus, awake_count
from jaxfair.search.local.landscapes import curve_landscape, state_landscape
from jaxfair.search.local.proposals import Proposer


class Survey:
    """The kind of rows and their shape are settled once, so that one kernel is compiled."""

    def __init__(self, context: Context) -> None:
        instance, welfare = context.instance, context.welfare
        self._context = context
        self._has_curves = instance.quality is None and isinstance(welfare, CURVE_WELFARES)
        self._is_smooth = self._has_curves and moments.is_smooth(
            instance, context.allocation, welfare
        )
        self._curves: CurveRows | None = None
        self._awake = awake_count(instance, context.allocation)
        self.double = bool(instance.probs[instance.probs > 0].min() < 1e-6) or (
            not self._has_curves and states.needs_double(instance)
        )
        self.refit()

    def refit(self) -> None:
        context, instance = self._context, self._context.instance
        prices = np.ones(instance.n_agents) if context.prices is None else context.prices
        self._proposer = Proposer.build(instance, prices, context.rng)
        if self._has_curves and not self._is_smooth:
            self._curves = CurveRows.build(instance, horizon(context), self._curves)

    def terrain(self) -> Terrain:
        """For one run of the chains. Sampled states are drawn afresh each time."""
        context = self._context
        instance, welfare = context.instance, context.welfare
        if not self._has_curves:
            listed, chances = states.StateRows.build(instance, welfare, context.rng, self.double)
            return Terrain(listed, state_landscape(welfare, chances), self._proposer)
        if self._curves:
            edges = np.arange(self._curves.cells + 1.0)
        else:
            edges = moments.cell_edges(instance, context.allocation, welfare)
        rows = self._curves or moments.MomentRows.build(instance, edges)
        landscape = curve_landscape(welfare, edges / edges[1], instance.n_agents)
        if self._curves and self._awake:
            focus = Focus.draw(instance.n_objects, self._awake, context.rng)
            return Terrain(rows, landscape, self._proposer, focus)
        return Terrain(rows, landscape, self._proposer)

    @property
    def proposal_seconds(self) -> float:
        """A rough cost of one step of a chain, which depends on no clock."""
        instance, welfare = self._context.instance, self._context.welfare
        if self._curves:
            bundle = 2 * AWAKE if self._awake else instance.n_objects / instance.n_agents
            cells, passes = self._curves.cells, 4 + bundle / 4
        else:
            cells, passes = (moments.CELLS, 60) if self._is_smooth else (states.SAMPLES, 8)
        if not (self._has_curves and isinstance(welfare, Min | Nash)):
            passes += instance.n_agents * (1 if isinstance(welfare, Min) else instance.n_agents / 2)
        return 1e-9 * (100 + 0.1 * cells * passes)
