"""The law of the sum by repeated convolution of tables, doubling the number of terms."""

import math
from functools import partial

import numpy as np

from rarelib.core.kernels import Floats, inlined, kernel
from rarelib.core.problem import NoExactSolution, Refused, Solution
from rarelib.models.iid_sum._event import TOLERANCE, Event
from rarelib.models.iid_sum._law import EDGE, HAZARD, POLYNOMIAL, Law, hazard, quantiles
from rarelib.models.iid_sum._table import NODES, ORDER, WEIGHTS, tabulate
from rarelib.models.iid_sum._tilts import find_tilts

MAX_DEPTH = 2000.0  # -log of the smallest answer; the work grows with its square
MAX_PANELS = 4000
MAX_PANEL_PAIRS = 4e6  # over all convolutions; about 5 microseconds each, in each of two passes
_LOG_UNIT, _LOG_WIDTH, _DENSITY = 1, 2, 3  # after EDGE, the columns of a density's rows


def log_tail(event: Event) -> Solution:
    """Solved at two tolerances; their difference is the error."""
    if event.terms == 1 and (law := event.term.closed_form()):
        return Solution(-hazard(law, event.level), 0.0, "closed form")
    try:
        log_floor = _log_floor(event)
        while True:
            if log_floor < -MAX_DEPTH:
                raise Refused(f"the answer is near or below exp(-{MAX_DEPTH:.0f})")
            coarse, _ = _solve(event, log_floor, 300 * TOLERANCE)
            if coarse >= log_floor - 1:
                break
            log_floor = max(coarse - 1, 2 * log_floor)
        fine, defect = _solve(event, coarse - 1, TOLERANCE)
    except Refused as reason:
        raise NoExactSolution(f"{reason}; use rl.estimate") from reason
    # One unit of rounding in the level matters next to a finite end of the support.
    room = event.terms * event.term.support[1] - event.level
    rounding = 1e-15 * (abs(fine) + event.terms * abs(event.level) / room)
    error = abs(fine - coarse) + defect + rounding + 1e-13 * event.terms
    doubt = f"The quadrature reached a relative error of only {error:.0e}."
    return Solution(fine, error, "convolution", (doubt,) if error > 1e-4 else ())


def _log_floor(event: Event) -> float:
    """A guess from below at the answer, which sets how deep the tables must be accurate."""
    bound = event.log_floor()
    if bound > -60 or event.terms == 1:
        return bound
    law = event.term.closed_form() or event.table(bound, 1e-6).law
    tilts = find_tilts(law, event.terms, event.level, 15 - bound)
    return max(bound, tilts.log_chances.max() - 15)


def _solve(event: Event, log_floor: float, tolerance: float) -> tuple[float, float]:
    """The answer, and the mass that went astray on the way."""
    one, first_defect = event.table(log_floor, tolerance)
    convolutions = event.terms.bit_length() + event.terms.bit_count() - 2
    if convolutions * len(one.table) ** 2 > MAX_PANEL_PAIRS:
        raise Refused(f"{convolutions} convolutions of {len(one.table)} panels would take too long")
    total, defect = one, first_defect
    for digit in f"{event.terms:b}"[1:]:
        total, error = _add(total, total, log_floor, tolerance)
        defect = 2 * defect + error
        if digit == "1":
            total, error = _add(total, one, log_floor, tolerance)
            defect += first_defect + error
    return -hazard(total, event.level), defect


def _add(a: Law, b: Law, log_floor: float, tolerance: float) -> tuple[Law, float]:
    if len(a.table) > MAX_PANELS:
        raise Refused(f"the density needs more than {MAX_PANELS} panels")
    # Sums of equal quantiles span the new range, and are graded as the old panels were.
    inner = a.table[1:-1:2]
    inner = inner[:, EDGE] + quantiles(b, inner[:, HAZARD].copy())
    low, high = a.table[[0, -1], EDGE] + b.table[[0, -1], EDGE]
    edges = np.unique(np.r_[low, inner, high])
    log_density = partial(_log_convolution, _density(a), _density(b), a is b)
    return tabulate(log_density, edges, log_floor, tolerance)


def _density(law: Law) -> Floats:
    """A row per panel: its edge, a unit of density, its width, and a polynomial in that unit."""
    table = law.table
    slopes = table[:, POLYNOMIAL + 1 :] * np.arange(1, ORDER + 1)
    size = np.maximum(abs(slopes).sum(axis=1), 1e-300)
    log_widths = np.log(np.r_[np.diff(table[:, EDGE]), 1])
    log_units = np.log(2 * size) - log_widths - table[:, HAZARD]
    return np.column_stack([table[:, EDGE], log_units, log_widths, slopes / size[:, None]])


def _log_convolution(a: Floats, b: Floats, same: bool, xs: Floats) -> Floats:
    first = _log_half(a, b, xs)
    return first + math.log(2) if same else np.logaddexp(first, _log_half(b, a, xs))


@kernel
def _log_half(a: Floats, b: Floats, xs: Floats) -> Floats:
    """log ∫ a(y) b(x - y) dy over |y| < |x - y|: the smaller part is the one that keeps its digits.

    Where two panels overlap the integrand is a polynomial, and Gauss's rule is exact.
    """
    logs = np.empty(xs.size)
    pieces = np.empty((len(a) + len(b), 5))
    work = np.empty((3, ORDER))
    for n in range(xs.size):
        x = xs[n]
        start, stop = (-math.inf, x / 2) if x >= 0 else (x / 2, math.inf)
        i, j, count, peak = 0, len(b) - 2, 0, -math.inf
        while i < len(a) - 1 and j >= 0 and a[i, EDGE] < stop:
            left = max(a[i, EDGE], x - b[j + 1, EDGE], start)
            right = min(a[i + 1, EDGE], x - b[j, EDGE], stop)
            if left < right:
                bound = a[i, _LOG_UNIT] + b[j, _LOG_UNIT] + min(a[i, _LOG_WIDTH], b[j, _LOG_WIDTH])
                for column, entry in enumerate((float(i), float(j), left, right, bound)):
                    pieces[count, column] = entry
                count, peak = count + 1, max(peak, bound)
            if a[i + 1, EDGE] < x - b[j, EDGE]:
                i += 1
            else:
                j -= 1
        total = 0.0
        for piece in range(count):
            if pieces[piece, 4] > peak - 45:
                i, j = int(pieces[piece, 0]), int(pieces[piece, 1])
                left, half = pieces[piece, 2], (pieces[piece, 3] - pieces[piece, 2]) / 2
                _evaluate(a, i, left, half, work, 0)
                _evaluate(b, j, x - left, -half, work, 1)
                integral = 0.0
                for k in range(ORDER):
                    integral += WEIGHTS[k] * work[0, k] * work[1, k]
                log_unit = a[i, _LOG_UNIT] + b[j, _LOG_UNIT] + math.log(half)
                total += integral * math.exp(log_unit - peak)
        logs[n] = peak + math.log(total) if total > 0 else -math.inf
    return logs


@inlined
def _evaluate(rows: Floats, panel: int, start: float, half: float, work: Floats, out: int) -> None:
    """Put a panel's polynomial at the nodes of [start, start + 2 half] into a row of `work`."""
    left, stretch = rows[panel, EDGE], 2 / (rows[panel + 1, EDGE] - rows[panel, EDGE])
    for k in range(ORDER):
        work[2, k] = (start - left + half * (NODES[k] + 1)) * stretch - 1
        work[out, k] = 0.0
    for column in range(_DENSITY + ORDER - 1, _DENSITY - 1, -1):
        coefficient = rows[panel, column]
        for k in range(ORDER):
            work[out, k] = work[out, k] * work[2, k] + coefficient
