"""The most that a file may hold. Each limit is well above 100 agents by 10,000 objects."""

from jaxfair.errors import TooLargeError

MOST_BYTES = 200 * 10**6
MOST_UNPACKED_BYTES = 500 * 10**6
MOST_CELLS = 20 * 10**6
MOST_ROWS = 3 * 10**6
MOST_NESTING = 16


def refuse_over(amount: float, limit: int, unit: str) -> None:
    if amount > limit:
        raise TooLargeError(
            f"The input is past the limit of {limit:,} {unit}. "
            "Remove what is not part of the table, or build a jaxfair.Instance from arrays."
        )
