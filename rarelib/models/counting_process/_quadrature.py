"""The compensator between two events, by adaptive panels, and its inverse.

A panel uses Lobatto's nine points. They include both ends, so that a kernel which has died away
before the first inner point is still seen. The two highest Legendre coefficients measure the
error: one is even and one odd, so that two jumps cannot hide each other.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from rarelib.core.kernels import Floats, Halt, inlined, kernel
from rarelib.models.counting_process._intensity import BadIntensity

POINTS = 9
MAX_PANELS = 2**18  # between two events
# A row per panel: its ends, the integral up to its right end, and the intensity at its points.
LEFT, RIGHT, TOTAL, VALUES = range(4)

_INNER = legendre.legroots(legendre.legder([0] * (POINTS - 1) + [1]))
_NODES = np.r_[-1, (_INNER - _INNER[::-1]) / 2, 1]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, POINTS - 1))
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_ROUGH = (
    f"intensity needs more than {MAX_PANELS:,} panels between two events: it must be "
    "integrable, and must not be random"
)


class Grid(NamedTuple):
    """How finely to integrate: the error allowed in a panel, and the fewest panels per horizon."""

    horizon: float
    tolerance: float
    panels: int


def new_table() -> Floats:
    return np.empty((MAX_PANELS, VALUES + POINTS))  # only the rows in use take up memory


@inlined
def rate(intensity: Any, past: Floats, count: int, time: float) -> float:
    value = intensity(time, past.ctypes, count)
    if not 0 <= value < math.inf:
        raise BadIntensity(time, count)
    return value


@kernel
def integrate(
    intensity: Any,
    past: Floats,
    count: int,
    begin: float,
    end: float,
    enough: float,
    largest_unit: float,
    grid: Grid,
    table: Floats,
    halt: Halt,
) -> tuple[float, int, int]:
    """Integrate from `begin` to `end`, or until the integral passes `enough`.

    A panel's error is held below the tolerance times the integral so far, or times `largest_unit`
    if that is less. Returns the integral, the panels now in `table`, and the panels tried.
    """
    # Just after the last event, which `past_times` holds, and clear of a singularity at 0.
    left = max(begin * (1 + 3e-16), 1e-60 * grid.horizon)
    width = widest = grid.horizon / grid.panels
    total, rows, tried = 0.0, 0, 0
    if left >= end:
        return total, rows, tried
    at_left = rate(intensity, past, count, left)
    while left < end and total <= enough and not halt[0]:
        if rows == MAX_PANELS:
            raise ValueError(_ROUGH)
        narrowest = 2e-15 * left
        right = min(left + max(width, narrowest), end)
        finest, width = width <= narrowest, right - left
        tried += 1
        mean = odd = even = 0.0
        for i in range(POINTS):
            time = min(left + width * (1 + _NODES[i]) / 2, right)
            value = intensity(time, past.ctypes, count) if i else at_left
            # An overflow may lie beyond the next event; it counts once no panel can avoid it.
            if not value >= 0 or (finest and value == math.inf):
                raise BadIntensity(time, count)
            table[rows, VALUES + i] = value
            mean += _TO_LEGENDRE[0, i] * value
            odd += _TO_LEGENDRE[POINTS - 2, i] * value
            even += _TO_LEGENDRE[POINTS - 1, i] * value
        reached = total + mean * width
        allowed = max(grid.tolerance * min(reached, largest_unit), 1e-14 * reached, 1e-300)
        excess = (abs(odd) + abs(even)) * width / allowed
        if excess <= 1 or finest:
            table[rows, LEFT], table[rows, RIGHT], table[rows, TOTAL] = left, right, reached
            left, total, at_left, rows = right, reached, value, rows + 1
        # A smooth function's error goes with the eighth power of the width.
        factor = 0.8 / math.sqrt(math.sqrt(math.sqrt(excess))) if excess < math.inf else 0.1
        factor = min(factor, 8.0 if excess <= 1 else 0.5)
        width = min(width * max(factor, 0.1), widest)
    return total, rows, tried


@kernel
def time_of(amount: float, table: Floats, rows: int) -> float:
    """The time at which the integral in `table` reaches `amount`."""
    row = 0
    while row < rows - 1 and table[row, TOTAL] <= amount:
        row += 1
    before = table[row - 1, TOTAL] if row else 0.0
    half = (table[row, RIGHT] - table[row, LEFT]) / 2
    powers, target = np.zeros(POINTS), (amount - before) / half
    for j in range(POINTS):
        for i in range(POINTS):
            powers[j] += _TO_POWERS[j, i] * table[row, VALUES + i]
        target -= (-1 if j % 2 else 1) * powers[j] / (j + 1)
    # Newton's method inside a bracket, on the integral of the panel's polynomial.
    low, high, x = -1.0, 1.0, 0.0
    for _ in range(60):
        slope = area = 0.0
        for j in range(POINTS - 1, -1, -1):
            slope, area = slope * x + powers[j], (area + powers[j] / (j + 1)) * x
        low, high = (low, x) if area > target else (x, high)
        step = (target - area) / slope
        x = x + step if low <= x + step <= high else (low + high) / 2
        if abs(step) < 1e-11:
            break
    return min(table[row, LEFT] + half * (1 + x), table[row, RIGHT])
