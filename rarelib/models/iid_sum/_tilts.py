"""Where the largest term lies given the event, and how the others must be tilted to fill the gap.

If the largest term is y, the other m - 1 are below y and add up to b - y or more. Cut off at y,
any law has exponential moments, so Chernoff's bound gives both the tilt that makes this typical
and its rough chance. That holds for heavy and light tails alike, and between them.
"""

import math
from typing import NamedTuple

import numpy as np

from rarelib.core.kernels import Floats, Ints, kernel
from rarelib.models.iid_sum._law import HAZARD, TABLE, Law, hazard, quantiles

CANDIDATES = 32
MAX_BINS = 4096
LOG_RELEVANT = 14.0  # a candidate this far below the best one is dropped


class Tilts(NamedTuple):
    """A histogram of the law, and for each candidate value of the largest term a tilt of it."""

    edges: Floats  # of the bins, in hazard, from 0 to infinity
    log_masses: Floats
    centres: Floats  # a typical term of each bin, less b/m
    tops: Ints  # the number of bins below each candidate
    slopes: Floats
    log_normalisers: Floats
    log_chances: Floats


def find_tilts(law: Law, terms: int, level: float, deepest: float) -> Tilts:
    """Search hazards up to `deepest`, closing in on the candidates that matter."""
    if law.kind == TABLE:
        deepest = min(deepest, law.table[-2, HAZARD] + 5)
    high = max(deepest, 1e-9)
    low = min(hazard(law, level / terms), high)
    while True:
        tilts = _tilts_between(law, terms, level, low, high)
        relevant = np.flatnonzero(tilts.log_chances >= tilts.log_chances.max() - LOG_RELEVANT)
        bounds = np.r_[low, tilts.edges[tilts.tops], high]
        start, end = bounds[relevant[0]], bounds[relevant[-1] + 2]
        if high - low < CANDIDATES / 2 or end - start > 0.6 * (high - low):
            return Tilts(*tilts[:3], *(column[relevant] for column in tilts[3:]))  # type: ignore[arg-type]
        low, high = start, end


def _tilts_between(law: Law, terms: int, level: float, low: float, high: float) -> Tilts:
    # Bins are even in log-odds. A tilt is flat inside each, and that error adds up over the terms.
    last = high + math.log(-math.expm1(-high))
    first = min(last, 0) - 5 - math.log(terms) / 2
    bins = min(math.ceil((last - first) * max(4, math.sqrt(terms))), MAX_BINS)
    edges = np.r_[0, np.logaddexp(0, np.linspace(first, last, bins)), np.inf]
    log_masses = np.log(-np.expm1(-np.diff(edges))) - edges[:-1]
    middles = np.r_[(edges[:-2] + edges[1:-1]) / 2, edges[-2]]
    centres = quantiles(law, middles) - level / terms
    count = min(max(math.ceil(2 * (high - low)), 1), CANDIDATES)
    wanted = np.linspace(low, high, count + 1)[1:]
    tops = np.unique(np.clip(np.searchsorted(edges, wanted), 1, bins))
    means = (level / terms - quantiles(law, edges[tops])) / (terms - 1)
    slopes, log_normalisers = _saddle_points(log_masses, centres, tops, means)
    log_chances = (terms - 1) * (log_normalisers - slopes * means) - edges[tops]
    return Tilts(edges, log_masses, centres, tops, slopes, log_normalisers, log_chances)


@kernel
def _saddle_points(
    log_masses: Floats, centres: Floats, tops: Ints, means: Floats
) -> tuple[Floats, Floats]:
    """The slopes, at least 0, that lift the cut-off histograms to these means.

    A rough root only costs variance. It is sought in the logarithm, which spans hundreds.
    """
    slopes, log_normalisers = np.zeros(tops.size), np.empty(tops.size)
    for c in range(tops.size):
        top = tops[c]
        log_normalisers[c], mean, _ = _tilted(log_masses, centres, top, 0.0)
        room = centres[top - 1] - centres[max(top - 2, 0)]
        if mean >= means[c] or not room > 0:
            continue
        low = math.log(1e-6) - math.log(centres[top - 1] - centres[0])
        high = math.log(30 + abs(log_masses[top - 1] - log_masses[top - 2])) - math.log(room)
        guess = math.log(slopes[c - 1]) if c and slopes[c - 1] else high
        for _ in range(40):
            guess = guess if low < guess < high else (low + high) / 2
            slopes[c] = math.exp(guess)
            log_normalisers[c], mean, variance = _tilted(log_masses, centres, top, slopes[c])
            shortfall = slopes[c] * (means[c] - mean)
            if shortfall**2 < 1e-7 * variance or high - low < 1e-6:
                break
            low, high = (guess, high) if shortfall > 0 else (low, guess)
            guess += shortfall / variance
    return slopes, log_normalisers


@kernel
def _tilted(
    log_masses: Floats, centres: Floats, top: int, slope: float
) -> tuple[float, float, float]:
    """The log-normaliser and the mean of a tilted histogram, and the variance of slope * term."""
    peak, mode = -math.inf, 0.0
    for j in range(top):
        if log_masses[j] + slope * centres[j] > peak:
            peak, mode = log_masses[j] + slope * centres[j], centres[j]
    total = first = second = 0.0
    for j in range(top):
        weight = math.exp(log_masses[j] + slope * centres[j] - peak)
        total += weight
        first += weight * (centres[j] - mode)
        second += weight * (slope * (centres[j] - mode)) ** 2
    return (
        peak + math.log(total),
        mode + first / total,
        second / total - (slope * first / total) ** 2,
    )
