"""Any continuous law as a table of polynomials, from vectorised calls of its log-density.

The tail is summed from the right, in logs. So it keeps its relative accuracy at any depth, also
for a law whose own tail function is 1 - F or underflows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre

from rarelib.core.kernels import Floats
from rarelib.core.problem import Refused
from rarelib.models.iid_sum._law import TABLE, Law

LogDensity: TypeAlias = Callable[[Floats], Floats]

ORDER = 16
MAX_PANELS = 200_000
LOG_NEGLIGIBLE = -32.0  # the mass cut off on the left, and on the right relative to the floor
NODES, WEIGHTS = legendre.leggauss(ORDER)
_EPS = np.finfo(float).eps
_ROUNDING = 1e-14  # of a polynomial's value, beside its peak
_PROBES = np.array([-1, 1]) * (1 - 1e-7)  # they see a jump that lies outside all nodes
_FIT = np.linalg.inv(legendre.legvander(NODES, ORDER - 1)).T
_AT_PROBES = legendre.legvander(_PROBES, ORDER - 1).T
# From Legendre coefficients to the powers of t in their integral from -1.
_INTEGRAL = np.array(
    [
        np.pad(legendre.leg2poly(legendre.legint(unit, lbnd=-1)), (0, ORDER - 1 - degree))
        for degree, unit in enumerate(np.eye(ORDER))
    ]
)
_LEFT, _RIGHT, _LOG_UNIT, _LOG_ERROR, _COEFFICIENTS = range(5)


class Tabulated(NamedTuple):
    law: Law
    error: float  # how far the mass was from 1, or the worst panel from its tolerance


def tabulate(
    log_density: LogDensity,
    edges: Floats,
    log_floor: float,
    tolerance: float,
    check: Callable[[], None] = lambda: None,
) -> Tabulated:
    """Halve panels until each one's error is small beside the tail beyond it, or the floor."""
    panels = _fit(log_density, edges[:-1], edges[1:])
    budget, stalled = 20 * len(panels) + 4000 - 3 * log_floor, 0.0
    while True:
        check()
        log_tails = _log_tails(panels)
        log_errors = panels[:, _LOG_ERROR] - np.maximum(log_tails[1:], log_floor)
        left, right = panels[:, _LEFT], panels[:, _RIGHT]
        wide = right - left > 256 * _EPS * np.maximum(abs(left), abs(right)) + 1e-300
        rough = wide & (log_errors > math.log(tolerance))
        if not rough.any():
            break
        if len(panels) + rough.sum() > min(budget, MAX_PANELS):  # too rough to settle
            stalled = math.exp(min(log_errors[rough].max(), 0))
            break
        middle = (left[rough] + right[rough]) / 2
        halves = _fit(log_density, np.r_[left[rough], middle], np.r_[middle, right[rough]])
        # A small error that halving does not cut is noise in the density itself.
        before = np.tile(panels[rough, _LOG_ERROR] - panels[rough, _LOG_UNIT], 2)
        after = halves[:, _LOG_ERROR] - halves[:, _LOG_UNIT]
        noisy = (after < math.log(1e-7)) & (after > before - 2)
        halves[noisy, _LOG_ERROR] = halves[noisy, _LOG_UNIT] + math.log(_ROUNDING)
        panels = np.concatenate([panels[~rough], halves])
        panels = panels[np.argsort(panels[:, _LEFT])]
    if not abs(log_tails[0]) < 0.5:
        raise Refused("the density of distribution does not integrate to 1 in double precision")
    error = max(abs(math.expm1(log_tails[0])), stalled)
    return Tabulated(Law(TABLE, table=_table(panels, log_floor)), error)


def first_edges(
    log_density: LogDensity, support: tuple[float, float], quartiles: Floats, log_floor: float
) -> Floats:
    """Panels that grow away from the median, and shrink towards a finite end of the support."""
    median, spread = quartiles[1], quartiles[2] - quartiles[0]
    edges = [quartiles]
    for side, end, log_mass in [(-1, support[0], 0.0), (1, support[1], log_floor)]:
        least = log_mass + LOG_NEGLIGIBLE - 5
        edges.append(_ladder(log_density, median, side * spread, 4.0, least))
        if math.isfinite(end):
            edges += [_ladder(log_density, end, median - end, 0.25, least), np.array([end])]
    return np.unique(np.clip(np.concatenate(edges), *support))


def _ladder(
    log_density: LogDensity, origin: float, step: float, ratio: float, least: float
) -> Floats:
    """Points at origin + step * ratio**k, until the mass around them has fallen below `least`."""
    rungs = []
    while 1e-290 < abs(step) < 1e290 and origin + step != origin:
        steps = step * ratio ** np.arange(8)
        matter = np.flatnonzero(log_density(origin + steps) + np.log(abs(steps)) > least)
        needed = matter[-1] + 2 if matter.size else 1
        rungs += list(origin + steps[:needed])
        if needed <= steps.size:
            break
        step = steps[-1] * ratio
    return np.array(rungs)


def _fit(log_density: LogDensity, left: Floats, right: Floats) -> Floats:
    """A row per panel: its ends, a unit of mass, its error and its Legendre coefficients."""
    half = (right - left) / 2
    points = left[:, None] + half[:, None] * (np.r_[NODES, _PROBES] + 1)
    logs = log_density(points.ravel()).reshape(points.shape)
    log_peak = np.maximum(logs.max(axis=1), -1e300)
    values = np.exp(logs - log_peak[:, None])
    coefficients = values[:, :ORDER] @ _FIT
    misfit = abs(coefficients @ _AT_PROBES - values[:, ORDER:]).max(axis=1)
    error = np.maximum(abs(coefficients[:, -2:]).max(axis=1), misfit / 100)
    # Rounding in the points and in the logs is noise that no halving would remove.
    reach = np.maximum(abs(left), abs(right)) / half
    noise = 4 * _EPS * (reach * np.ptp(values, axis=1) + np.minimum(abs(log_peak), 1e7))
    log_unit = log_peak + np.log(half)
    log_error = log_unit + np.log(np.maximum(error - noise, _ROUNDING))
    return np.column_stack([left, right, log_unit, log_error, coefficients])


def _log_masses(panels: Floats) -> Floats:
    return panels[:, _LOG_UNIT] + np.log(np.maximum(2 * panels[:, _COEFFICIENTS], 1e-300))


def _log_tails(panels: Floats) -> Floats:
    """At every edge, the last one included."""
    return np.r_[np.logaddexp.accumulate(_log_masses(panels)[::-1])[::-1], -np.inf]


def _table(panels: Floats, log_floor: float) -> Floats:
    inside = np.logaddexp.accumulate(_log_masses(panels)) > LOG_NEGLIGIBLE
    panels = panels[inside & (_log_tails(panels)[:-1] > log_floor + LOG_NEGLIGIBLE)]
    log_tails = _log_tails(panels)
    units = np.exp(panels[:, _LOG_UNIT] - log_tails[:-1])
    shares = units[:, None] * panels[:, _COEFFICIENTS:] @ _INTEGRAL
    edges = np.r_[panels[:, _LEFT], panels[-1, _RIGHT]]
    return np.column_stack([edges, log_tails[0] - log_tails, np.pad(shares, ((0, 1), (0, 0)))])
