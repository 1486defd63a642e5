"""From the welfare that the user passed or typed to the equal one with the quickest kernels."""

from jaxfair.errors import InputError
from jaxfair.model.welfare.base import Welfare
from jaxfair.model.welfare.formulas import Min, Nash, Sum
from jaxfair.model.welfare.public import OWA, PowerMean
from jaxfair.text import quoted

_NAMED = {"min": Min(), "sum": Sum(), "nash": Nash()}
_LIMITING = 1e20  # Past this exponent, or its inverse, float64 cannot tell a mean from its limit.


def resolve_welfare(welfare: object, n_agents: int) -> Welfare:
    """The simplest welfare function that equals the argument `welfare=`."""
    chosen = _NAMED.get(welfare) if isinstance(welfare, str) else welfare
    if not isinstance(chosen, Welfare):
        raise InputError(
            f"welfare is {quoted(welfare)}. "
            f"Choose {', '.join(map(repr, _NAMED))}, PowerMean(q) or OWA(weights)."
        )
    if isinstance(chosen, PowerMean):
        chosen = _simplest_mean(chosen, n_agents)
    return _simplest_owa(chosen, n_agents) if isinstance(chosen, OWA) else chosen


def _simplest_mean(mean: PowerMean, n_agents: int) -> Welfare:
    if abs(mean.q) > _LIMITING:
        return Min() if mean.q < 0 else OWA([0] * (n_agents - 1) + [1])
    if abs(mean.q) < 1 / _LIMITING:
        return Nash()
    return Sum(1 / n_agents) if mean.q == 1 else mean


def _simplest_owa(owa: OWA, n_agents: int) -> Welfare:
    if len(owa.weights) != n_agents:
        raise InputError(
            f"The OWA has {len(owa.weights)} weights for {n_agents} agents. "
            "Give one for each agent, the poorest first."
        )
    if len(set(owa.weights)) == 1:
        return Sum(owa.weights[0])
    return Min() if owa.weights[0] == 1 and not any(owa.weights[1:]) else owa


def parse_welfare(text: str) -> Welfare:
    """The welfare function that `--welfare` spells."""
    name, _, rest = text.strip().lower().partition(":")
    try:
        values = [float(part) for part in rest.split(",")] if rest else []
    except ValueError:
        name, values = "", []
    if name in _NAMED and not values:
        return _NAMED[name]
    if name == "power" and len(values) == 1:
        return PowerMean(values[0])
    if name == "owa" and values:
        return OWA(values)
    raise InputError(
        f"--welfare is {quoted(text)}. Choose {', '.join(_NAMED)}, power:Q or owa:W1,W2,..."
    )
