"""The default method: the largest term is integrated out, and the others come from a mixture.

Asmussen and Kroese ("Improved algorithms for rare event simulation with heavy tails", 2006) score
m times the chance that the last term is the largest and carries the sum past b. Drawn plainly,
the other terms are too seldom large: the variance is then huge, or hides from the sample. Here
they are tilted, or one of them is a second big jump, and the weight is that of the whole mixture.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rarelib.core.kernels import Floats, Halt, Ints, Rng, inlined, kernel
from rarelib.core.problem import Pilot, Refused, Sampler
from rarelib.core.weights import log_complement
from rarelib.models.iid_sum._crude import crude, term_seconds
from rarelib.models.iid_sum._event import MAX_DEPTH, Event
from rarelib.models.iid_sum._law import TABLE, Law, hazard, hazards, quantile
from rarelib.models.iid_sum._tilts import Tilts, find_tilts

PILOT_ROUNDS, PILOT_SAMPLES, PILOT_TERMS = 2, 768, 300_000
FITTING_STEPS = 8
DEFENSIVE = 0.25  # the weight that the pilot leaves to the first guess at the shares
LIKELY = 0.8  # above this chance the complement is estimated
JUMP = -1  # the components are the tilts, the plain law and the second jump


class Mixture(NamedTuple):
    """The proposal for m - 1 terms. It picks bins of the hazard; inside a bin the law is kept."""

    edges: Floats
    spans: Floats  # the chance that a term which reaches a bin stays in it
    centres: Floats
    cumulative: Floats  # a row per component: its law on the bins
    tops: Ints
    slopes: Floats
    log_jumps: Floats  # for each bin, the second jump's density over the true one
    cumulative_shares: Floats  # one row
    log_factors: Floats  # each component's share over its normaliser


def largest_term(event: Event, pilot: Pilot) -> Sampler:
    if event.terms == 1:
        return _single_term(event, pilot)
    sampler, logs = _tuned(event, pilot)
    if np.exp(logs).mean() < LIKELY:
        return sampler
    # Near 1 it is the rare shortfall that must be sampled, or the error bar would miss it.
    try:
        opposite, logs = _tuned(event.mirrored(), pilot)
    except Refused:
        return crude(event, pilot)
    if logs.max() > math.log(0.25):
        return crude(event, pilot)
    draw = partial(_complement, opposite)
    return Sampler(draw, opposite.cost, warnings=opposite.warnings, details={"complement": True})


def _single_term(event: Event, pilot: Pilot) -> Sampler:
    law, warnings = event.law(pilot)
    return Sampler(partial(_constant, -hazard(law, event.level)), 1e-8, warnings=warnings)


def _constant(log_value: float, rng: Rng, size: int, halt: Halt) -> Floats:
    return np.full(size, min(log_value, -1e-300))  # a weight of exactly 1 would pass for a hit


def _complement(opposite: Sampler, rng: Rng, size: int, halt: Halt) -> Floats:
    return log_complement(opposite.draw(rng, size, halt))


def _tuned(event: Event, pilot: Pilot) -> tuple[Sampler, Floats]:
    """The sampler, and the log-weights of its last pilot round."""
    (law, warnings), m, level = event.law(pilot), event.terms, event.level
    # A term above `ceiling` settles the matter, and the chance of that is known. Only the rest is
    # sampled, so its error can be far below a table's own; tables therefore go without.
    ceiling = math.inf if law.kind == TABLE else hazard(law, level - (m - 1) * law.loc)
    deepest = min(ceiling, 15 + math.log(m) - event.log_floor())
    if deepest > 1e3 * MAX_DEPTH:
        raise Refused(
            f"b = {event.b:g} is too far out: the tail of one term is exp(-{deepest:.0e})"
        )
    tilts = find_tilts(law, m, level, deepest)
    log_jumps = _second_jump(law, m, level, ceiling, tilts)
    first_guess = np.exp((tilts.log_chances - tilts.log_chances.max()) / 2)
    first_guess = np.r_[0.6 * first_guess / first_guess.sum(), 0.1, 0.3]
    mixture = _shared(_components(tilts, log_jumps), tilts, m, first_guess)
    shares, size = first_guess, min(PILOT_SAMPLES, PILOT_TERMS // m)
    for _ in range(PILOT_ROUNDS):
        pilot.check()
        parts = np.zeros((size, shares.size))
        logs = _draw(law, m, level, ceiling, mixture, parts, pilot.rng, size, pilot.halt)
        if size >= 100 and logs.max() > -math.inf:
            fitted = _fitted(np.exp(logs - logs.max()), parts / shares, shares)
            shares = DEFENSIVE * first_guess + (1 - DEFENSIVE) * fitted
            mixture = _shared(mixture, tilts, m, shares)
    log_known = _log_any_above(ceiling, m)
    draw = partial(_draw_with_known, log_known, law, m, level, ceiling, mixture)
    details = {"tilts": tilts.tops.size, "second_jump_share": float(shares[JUMP])}
    cost = (m + 2) * (4e-8 + term_seconds(law))
    return Sampler(draw, cost, warnings=warnings, details=details), np.logaddexp(log_known, logs)


def _fitted(weights: Floats, densities: Floats, shares: Floats) -> Floats:
    """Steps towards the least cross-entropy: each component gets the weight it accounts for."""
    for _ in range(FITTING_STEPS):
        shares = shares * ((weights / (densities @ shares + 1e-300)) @ densities) / weights.sum()
    return shares


def _log_any_above(h: float, terms: int) -> float:
    """The log-chance that some term's hazard exceeds h."""
    if h > 60:
        return math.log(terms) - h
    return math.log(-math.expm1(terms * math.log1p(-math.exp(-h)))) if h > 1e-16 else 0.0


def _second_jump(law: Law, terms: int, level: float, ceiling: float, tilts: Tilts) -> Floats:
    """Favour each bin by how much one term in it moves the score, the others being typical."""
    median = quantile(law, math.log(2))
    x = np.r_[tilts.centres + level / terms, quantile(law, 0.0) if law.kind != TABLE else median]
    needed = np.minimum(hazards(law, np.maximum(x, level - (terms - 2) * median - x)), 1e300)
    with np.errstate(divide="ignore"):
        scores = np.log(-np.expm1(np.minimum(needed - ceiling, 0))) - needed
        scores = np.maximum(scores, -1e300)
        larger = np.maximum(scores[:-1], scores[-1])
        changes = larger + np.log(-np.expm1(-abs(scores[:-1] - scores[-1])))
    log_total = np.logaddexp.reduce(tilts.log_masses + changes)
    if log_total < -1e299:  # no single term makes a difference
        return np.zeros(changes.size)
    return np.maximum(changes - log_total, -1e300)


def _components(tilts: Tilts, log_jumps: Floats) -> Mixture:
    tops, slopes = np.r_[tilts.tops, tilts.centres.size], np.r_[tilts.slopes, 0]
    below = np.arange(tilts.centres.size) < tops[:, None]
    log_ratios = np.where(below, slopes[:, None] * np.where(below, tilts.centres, 0), -np.inf)
    logs = tilts.log_masses + np.vstack([log_ratios, log_jumps])
    cumulative = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
    cumulative /= cumulative[:, -1:]
    spans, unset = -np.expm1(-np.diff(tilts.edges)), np.empty(0)
    return Mixture(
        tilts.edges, spans, tilts.centres, cumulative, tops, slopes, log_jumps, unset, unset
    )


def _shared(mixture: Mixture, tilts: Tilts, terms: int, shares: Floats) -> Mixture:
    log_normalisers = np.r_[(terms - 1) * tilts.log_normalisers, 0, math.log(terms - 1)]
    return mixture._replace(
        cumulative_shares=shares.cumsum()[None], log_factors=np.log(shares) - log_normalisers
    )


def _draw_with_known(
    log_known: float,
    law: Law,
    terms: int,
    level: float,
    ceiling: float,
    mixture: Mixture,
    rng: Rng,
    size: int,
    halt: Halt,
) -> Floats:
    logs = _draw(law, terms, level, ceiling, mixture, np.empty((0, 0)), rng, size, halt)
    return np.logaddexp(log_known, logs, out=logs)


@kernel
def _draw(
    law: Law,
    terms: int,
    level: float,
    ceiling: float,
    mixture: Mixture,
    parts: Floats,
    rng: Rng,
    size: int,
    halt: Halt,
) -> Floats:
    """Log-weights for a sum past `level` with no hazard above `ceiling`.

    If `parts` has rows, they receive each component's part of each sample's mixture density.
    """
    edges, spans, centres, cumulative, tops, slopes, log_jumps, shares, log_factors = mixture
    jump = shares.size - 1
    logs, densities = np.full(size, -math.inf), np.empty(shares.size)
    for i in range(size):
        if halt[0]:
            break
        component = _pick(shares, 0, rng.random())
        total, centred, highest, top = 0.0, 0.0, 0.0, 0
        log_jump, jumps = -math.inf, 0.0  # the terms' jump ratios add up to jumps * exp(log_jump)
        for term in range(terms - 1):
            # The score is symmetric, so the jump may as well be the first term.
            row = jump - 1 if component == jump and term > 0 else component
            j = _pick(cumulative, row, rng.random())
            h = edges[j] - math.log(1 - rng.random() * spans[j])
            total += quantile(law, h)
            centred += centres[j]
            highest, top = max(highest, h), max(top, j)
            ratio = math.exp(-abs(log_jumps[j] - log_jump))
            jumps = jumps * ratio + 1 if log_jumps[j] > log_jump else jumps + ratio
            log_jump = max(log_jump, log_jumps[j])
        needed = max(highest, hazard(law, level - total))
        if needed >= ceiling:
            continue
        peak = densities[jump] = log_factors[jump] + log_jump
        for c in range(jump):
            densities[c] = log_factors[c] + slopes[c] * centred if top < tops[c] else -math.inf
            peak = max(peak, densities[c])
        density = 0.0
        for c in range(jump + 1):
            relative = math.exp(densities[c] - peak) if densities[c] > peak - 40 else 0.0
            densities[c] = relative * jumps if c == jump else relative
            density += densities[c]
        logs[i] = math.log(-terms * math.expm1(needed - ceiling) / density) - needed - peak
        if parts.size:
            for c in range(jump + 1):
                parts[i, c] = densities[c] / density
    return logs


@inlined
def _pick(cumulative: Floats, row: int, u: float) -> int:
    """The first entry of this row that exceeds u, found without branches."""
    low, length = 0, cumulative.shape[1]
    while length > 1:
        half = length // 2
        low += half * (cumulative[row, low + half - 1] <= u)
        length -= half
    return low
