"""Checks on what callers pass. Each error names the entry, its value and the remedy."""

import difflib
import numbers
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxfair.arrays import NumpyOrJax, floating, is_traced
from jaxfair.errors import InputError
from jaxfair.text import listing, quoted

_LARGEST = 1e300  # Of a checked number, so that sums of many stay finite.
_LONGEST_COMPARED = 200  # Characters of an unknown name, in the search for a similar one.


class Names:
    """The names of the agents or of the objects, looked up by name or by index."""

    def __init__(self, kind: str, names: Sequence[str]) -> None:
        self.kind = kind
        self.names = names
        self._positions = {name: position for position, name in enumerate(names)}

    def index(self, reference: object, where: str) -> int:
        """The index that a name or an index stands for. An error starts with `where`."""
        if isinstance(reference, str):
            return self._index_of_name(reference, where)
        position = as_scalar(reference)
        if type(position) is not int or not 0 <= position < len(self.names):
            raise InputError(
                f"{where}: {reference} is no {self.kind}. "
                f"Give a name, or an index from 0 to {len(self.names) - 1}."
            )
        if self._positions.get(str(position), position) != position:
            raise InputError(
                f"{where}: {reference} is the index of one {self.kind} and the name of another. "
                "Give the name as a string."
            )
        return position

    def _index_of_name(self, name: str, where: str) -> int:
        if name in self._positions:
            return self._positions[name]
        close = difflib.get_close_matches(name[:_LONGEST_COMPARED], self.names, n=1)
        remedy = f"Did you mean {listing(close)}?" if close else f"Use {listing(self.names)}."
        raise InputError(f"{where}: there is no {self.kind} named {quoted(name)}. {remedy}")

    def spread(self, values: Any, where: str, default: Any) -> list[Any]:
        """One value for each name, from a sequence or from a mapping with gaps."""
        if isinstance(values, Mapping):
            spread = [default] * len(self.names)
            for name, value in values.items():
                named = str(name) in self._positions
                spread[self.index(str(name) if named else name, where)] = value
            return spread
        if not is_sequence(values) or len(values) != len(self.names):
            raise InputError(
                f"{where} is {quoted(values)}. Give one value for each of the "
                f"{len(self.names)} {self.kind}s, or a dictionary by name."
            )
        return list(values)


def as_scalar(value: Any) -> Any:
    """A NumPy or JAX scalar as a Python one, and anything else as it is."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def is_sequence(values: object) -> bool:
    """Whether it has a length, and is neither text nor an array without axes."""
    sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    return sized and not isinstance(values, str | bytes)


def checked_names(kind: str, given: Iterable[Any] | None, count: int) -> tuple[str, ...]:
    """`count` different names: the given ones, or such as "agent0" and "agent1"."""
    if given is None:
        return tuple(f"{kind}{position}" for position in range(count))
    names = tuple(str(name) for name in given)
    if len(names) != count:
        raise InputError(f"{len(names)} {kind} names were given for {count} {kind}s. Give {count}.")
    repeated = [name for name, times in Counter(names).items() if times > 1]
    if repeated:
        raise InputError(f"The {kind} name {listing(repeated)} is repeated. Use each name once.")
    return names


def as_array(values: Any) -> NumpyOrJax:
    """A NumPy array, or a JAX one if anything in `values` is traced."""
    try:
        return np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        return jax.numpy.asarray(values)


def as_table(values: object, what: str, axes: Sequence[str]) -> NumpyOrJax:
    """An array with the given axes, whose entries may still be anything."""
    try:
        table = as_array(values)
    except (ValueError, TypeError):
        raise InputError(f"The rows of {what} differ in length. Make them equal.") from None
    if table.dtype.kind not in "biuf" and not is_traced(table):
        table = np.asarray(values, dtype=object)
    if table.ndim != len(axes) or 0 in table.shape:
        raise InputError(
            f"{what} has shape {tuple(table.shape)}. It needs the shape "
            f"[{', '.join(axes)}], with at least one of each."
        )
    return table


def checked_numbers(
    table: NumpyOrJax,
    describe: Callable[..., str],
    *,
    most: float = np.inf,
    positive: bool = False,
) -> NumpyOrJax:
    """A read-only float64 copy of `table`, whose entries must be from 0 to `most`.

    `describe` names a wrong entry, given its indices. A traced table cannot be checked.
    """
    if is_traced(table):
        return floating(table)
    table = np.asarray(table)
    convert = np.vectorize(_float_or_nan, otypes=[float]) if table.dtype == object else np.array
    values = convert(table).astype(np.float64, order="C", copy=False)
    large_enough = values > 0 if positive else values >= 0
    good = np.isfinite(values) & large_enough & (values <= min(most, _LARGEST))
    if not good.all():
        entry = tuple(np.argwhere(~good)[0].tolist())
        wanted = "above 0" if positive else "of 0 or more"
        wanted = f"a number from 0 to {most:g}" if most < np.inf else f"a finite number {wanted}"
        raise InputError(f"{describe(*entry)} is {quoted(table[entry])}. Give {wanted}.")
    values += 0.0  # Turns -0.0 into 0.0.
    values.flags.writeable = False
    return values


def _float_or_nan(value: Any) -> float:
    try:
        return np.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def whole_number(name: str, value: Any, least: int = 1, most: float = np.inf) -> int:
    """The argument called `name` as an int. A bool is refused, and so is a float such as 2.0."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not least <= int(value) <= most:
        span = f"of {least} or more" if most == np.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} is {value!r}. Give a whole number {span}.")
    return int(value)


def real_number(name: str, value: Any, least: float = 0, most: float = np.inf) -> float:
    """The argument called `name` as a finite float."""
    if not (np.isfinite(real := _float_or_nan(value)) and least <= real <= most):
        span = f"of {least:g} or more" if most == np.inf else f"from {least:g} to {most:g}"
        raise InputError(f"{name} is {value!r}. Give a finite number {span}.")
    return real


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """The argument called `name`, which must be among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {quoted(value)}. Choose from {listing(list(choices))}.")
    return value
