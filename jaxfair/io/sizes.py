"""The most that a file may hold, so that a wrong or hostile one cannot exhaust the memory.

Each size is well above that of 100 agents by 10,000 objects, and has room for ten years of hourly
weather at 50 sites.
"""

from jaxfair.errors import TooLargeError
from jaxfair.model.lowering.copies import MOST_WEIGHTS

MOST_BYTES = 300 * 10**6
MOST_UNPACKED_BYTES = 500 * 10**6  # Of a workbook, which is a zip archive.
MOST_CELLS = MOST_WEIGHTS  # Of a workbook or a frame. Also of weights, and of values in JSON.
MOST_TEXT_CELLS = 40 * 10**6  # Of a text file, which is held compactly. Also of qualities.
MOST_ROWS = 5 * 10**6  # Also of lists and objects in JSON.
MOST_NESTING = 16  # Of brackets in JSON.


def refuse_over(amount: int, most: int, unit: str) -> None:
    if amount > most:
        raise TooLargeError(
            f"The input is past the limit of {most:,} {unit}. "
            "Remove what is not part of the table, or build a jaxfair.Instance from arrays."
        )
