"""An allocation under constraints, with an undo log of the move under way.

A move is a list of log entries, each of which gives an object from the pool to an agent, or takes
one back. Each entry keeps within the budgets, so only a minimum can make a move infeasible.
Making the opposite entries in reverse order undoes it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxfair.arrays import Index, Owners
from jaxfair.model.constraint_matrix import ConstraintMatrix
from jaxfair.runtime.native import at, over_span, put, repeat
from jaxfair.search.local.bundles import Bundles

_LONGEST_LOG = 48  # The most entries of one move.


class LogEntry(NamedTuple):
    item: Index
    agent: Index
    sign: Index  # 1 if the agent is given the object, and -1 if it is taken back.


class LoggedAllocation(NamedTuple):
    bundles: Bundles
    room: Int[Array, " rows"]  # What is left of the budget of each row of the constraint matrix.
    log: Int[Array, "entries 3"]
    length: Index  # Of the log.

    @classmethod
    def of(
        cls,
        matrix: ConstraintMatrix,
        allocation: Owners,
        is_active: Bool[Array, " objects"],
        n_agents: int,
    ) -> "LoggedAllocation":
        """All objects use up room. Only the active ones enter bundles, and so can be ejected."""

        def charge(item: Index, room: Array) -> Array:
            owner = at(allocation, item)
            entry = LogEntry(item, jnp.maximum(owner, 0), (owner >= 0).astype(jnp.int32))
            return _charged(matrix, room, entry)

        return cls(
            bundles=Bundles.of(jnp.where(is_active, allocation, -1), n_agents),
            room=repeat(len(allocation), charge, matrix.budgets + 0),
            log=jnp.zeros((_LONGEST_LOG, 3), jnp.int32),
            length=jnp.int32(0),
        )

    @property
    def is_full(self) -> Bool[Array, ""]:
        return self.length >= _LONGEST_LOG

    def entry(self, number: Index) -> LogEntry:
        return LogEntry(*at(self.log, number))

    def apply(self, matrix: ConstraintMatrix, entry: LogEntry) -> "LoggedAllocation":
        """Makes a change, and appends it to the log."""
        log = put(self.log, jnp.stack(entry), self.length)
        return _changed(matrix, self, entry)._replace(log=log, length=self.length + 1)

    def undo(self, matrix: ConstraintMatrix, count: Index) -> "LoggedAllocation":
        """Reverses the last `count` changes. The log stays as it is."""

        def reverse(done: Index, logged: LoggedAllocation) -> LoggedAllocation:
            entry = self.entry(self.length - 1 - done)
            return _changed(matrix, logged, entry._replace(sign=-entry.sign))

        return repeat(count, reverse, self)


def _changed(
    matrix: ConstraintMatrix, logged: LoggedAllocation, entry: LogEntry
) -> LoggedAllocation:
    taker = jnp.where(entry.sign > 0, entry.agent, logged.bundles.pool)
    return logged._replace(
        bundles=logged.bundles.handed_over(entry.item, taker),
        room=_charged(matrix, logged.room, entry),
    )


def _charged(matrix: ConstraintMatrix, room: Array, entry: LogEntry) -> Array:
    """The room after the object's cost in each of its limits is paid, or paid back."""

    def charge(nonzero: Index, room: Array) -> Array:
        row = matrix.row(at(matrix.object_limits, nonzero), entry.agent)
        return put(room, at(room, row) - entry.sign * at(matrix.object_costs, nonzero), row)

    return over_span(matrix.object_starts, entry.item, charge, room)
