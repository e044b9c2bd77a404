"""The whole-path jump mixture: its law, its paths and their weights.

A path starts as a *background* of counts and levels. A *route* then redraws a few slots at high
levels, its *jumps*. The weight divides by the density of the whole mixture, so any choice of routes
is unbiased, and the network is only ever asked whether the path fails. Two more parts guard against
what the routes miss: any slot of the background may *stray* to a high level, and a share of the
paths is a *crowd*, with no jumps but more and larger claims until the target has failed.
"""

import math
from typing import NamedTuple

import numpy as np

from rarelib.core.kernels import ZERO, Floats, Halt, Ints, Rng, inlined, inner, lean
from rarelib.models.reinsurance_network._network import (
    EVERY_FACTOR,
    START,
    Books,
    Network,
    draw_counts,
    enter_claims,
    level_of,
    open_books,
    room,
    size_at,
)
from rarelib.models.reinsurance_network._question import Question
from rarelib.models.reinsurance_network._settlement import advance, lost_reserves

TRIES = 6  # routes tried on each background, which costs more to draw than to settle
UNTILTED = ZERO + 2  # in place of a row of `Mixture.rates`
CROWD = -1  # in place of a route's number
# A jump's level is a two-sided exponential about CENTRE. With chance WIDE it takes the wider pair.
CENTRE, LEFT, RIGHT, WIDE_LEFT, WIDE_RIGHT, WIDE = range(6)


class Mixture(NamedTuple):
    """Row 0 of `rates` and `stretch` is for the routes' background, and row 1 for the crowd."""

    rates: Floats
    stretch: Floats  # each factor's mean level
    crowd_share: float
    floor: Floats  # for each factor, the level above which jumps and strays lie
    stray: Floats  # a slot's chance of straying
    reach: Floats  # and its mean level above the floor if it does
    cushion: float  # the reinsurers' reserves that a jump must exhaust
    shares: Floats  # of the routes
    first_law: Ints  # route k uses the laws from first_law[k] up to first_law[k + 1]
    factor: Ints  # this and the rest have a row for each law
    repeats: Ints  # how many slots of the factor jump
    shape: Floats
    timing: Floats  # the odds of each period


class Record(NamedTuple):
    """Sample by try, and what the pilot needs to know of how each was drawn."""

    log_weights: Floats
    deficits: Floats
    routes: Ints
    jump_levels: Floats  # by jump too, net of the shift
    jump_periods: Ints
    periods: Floats  # for each sample, how many were tilted
    slots: Floats  # sample by factor: the slots of those periods that did not stray
    levels: Floats  # and the sum of their levels


class _Slots(NamedTuple):
    """The levels of a path. The slots above the floor are chained together, factor by factor."""

    level: Floats
    period: Ints
    following: Ints
    head: Ints
    density: Floats  # of a chained slot's level in the background
    total: Floats  # period by factor: the sum of the levels
    strays: Floats  # how many of them strayed, and their sum
    shift: Floats  # how far this period's counts move a jump's level
    lean: Floats  # exp(-shift)
    norm: Floats  # for each law, the sum of its odds over all slots
    sums: Floats  # scratch for symmetric sums
    moved: Ints  # for each jump of this try: its slot, period and factor
    before: Floats  # and the level and draw that it replaced


def draw(question: Question, mixture: Mixture, rng: Rng, size: int, halt: Halt) -> Floats:
    record = simulate(question, mixture, rng, size, halt)
    unit = np.maximum(record.log_weights.max(axis=1), -1e300)
    weights = np.exp(record.log_weights - unit[:, None]) / TRIES
    with np.errstate(divide="ignore"):
        return unit + np.log([weights.sum(axis=1), (weights * record.deficits).sum(axis=1)])


def simulate(question: Question, mixture: Mixture, rng: Rng, size: int, halt: Halt) -> Record:
    net, target, horizon, _ = question
    books = open_books(net, room(net, mixture.rates.max(axis=0), horizon), horizon)
    jumps = int(np.diff(np.append(0, mixture.repeats.cumsum())[mixture.first_law]).max())
    record = Record(
        np.full((size, TRIES), -np.inf),
        np.zeros((size, TRIES)),
        np.full((size, TRIES), CROWD),
        np.zeros((size, TRIES, jumps)),
        np.zeros((size, TRIES, jumps), np.int64),
        np.zeros(size),
        *np.zeros((2, size, net.tail.size)),
    )
    slots = _Slots(
        np.empty(books.draws.size),
        np.empty(books.draws.size, np.int64),
        np.empty(books.draws.size, np.int64),
        np.empty(net.tail.size, np.int64),
        np.empty(books.draws.size),
        np.zeros(books.counts.shape),
        np.zeros((*books.counts.shape, 2)),
        np.zeros(books.counts.shape),
        np.ones(books.counts.shape),
        np.empty(mixture.factor.size),
        np.empty(jumps + 1),
        np.empty((jumps, 3), np.int64),
        np.empty((jumps, 2)),
    )
    _paths(rng, net, books, target, mixture, _tilt_terms(net, mixture), slots, record, halt)
    return record


def _tilt_terms(net: Network, mixture: Mixture) -> Floats:
    """Each background's log density ratio is linear: its terms per period, slot and level."""
    terms = np.zeros((2, 3, net.tail.size))
    terms[:, 1], terms[:, 2] = -np.log(mixture.stretch), 1 - 1 / mixture.stretch
    for row, i in np.argwhere(mixture.rates != net.rates):
        old, new, trials = net.rates[i], mixture.rates[row, i], net.trials[i]
        miss = math.log((trials - new) / (trials - old)) if trials else 0.0
        c = net.loadings.shape[1] + i
        terms[row, 0, c] = trials * miss if trials else old - new
        terms[row, 1, c] += math.log(new / old) - miss
    terms[0, 1] += np.log1p(-mixture.stray)
    return terms


@lean
def _paths(
    rng: Rng,
    net: Network,
    books: Books,
    target: Ints,
    mixture: Mixture,
    terms: Floats,
    slots: _Slots,
    record: Record,
    halt: Halt,
) -> None:
    horizon = books.counts.shape[0]
    level, draws, head = slots.level, books.draws, slots.head
    moved, before = slots.moved, slots.before
    for sample in range(record.routes.shape[0]):
        crowd = rng.random() < mixture.crowd_share
        _background(rng, net, books, mixture, slots, int(crowd), START)
        tilted = horizon
        if crowd:  # the time of failure is a stopping time, so the tilt may end there
            tilted = advance(net, books, target, START, horizon) + 1 or horizon
            _background(rng, net, books, mixture, slots, UNTILTED, tilted)
        _chain(books, mixture, slots)
        record.periods[sample] = tilted
        for n in range(tilted):
            for c in range(head.size):
                record.slots[sample, c] += books.counts[n, c] - slots.strays[n, c, 0]
                record.levels[sample, c] += slots.total[n, c] - slots.strays[n, c, 1]
        _lean(net, books, target, mixture, slots)
        spin = rng.random()
        for attempt in range(TRIES):
            if halt[0]:
                return
            jumps, valid = 0, True
            route, uniform = 0, (attempt + spin) / TRIES  # the tries are spread over the routes
            while route < mixture.shares.size - 1 and uniform >= mixture.shares[route]:
                uniform -= mixture.shares[route]
                route += 1
            record.routes[sample, attempt] = CROWD if crowd else route
            for law in range(
                mixture.first_law[route], 0 if crowd else mixture.first_law[route + 1]
            ):
                c = mixture.factor[law]
                for _ in range(mixture.repeats[law]):
                    n, slot = _pick_slot(rng, books, mixture, slots, law)
                    unshifted = _draw_level(rng, mixture.shape, law)
                    new = unshifted + slots.shift[n, c]
                    # A try that has no slot, repeats one or falls short scores 0. The density
                    # leaves out just these cases.
                    valid &= slot >= 0 and new > mixture.floor[c]
                    for k in range(jumps):
                        valid &= moved[k, 0] != slot
                    if not valid:
                        break
                    moved[jumps, 0], moved[jumps, 1], moved[jumps, 2] = slot, n, c
                    before[jumps, 0], before[jumps, 1] = level[slot], draws[slot]
                    record.jump_levels[sample, attempt, jumps] = unshifted
                    record.jump_periods[sample, attempt, jumps] = n
                    jumps += 1
                    if level[slot] <= mixture.floor[c]:
                        slots.following[slot], slots.period[slot], head[c] = head[c], n, slot
                    slots.total[n, c] += new - level[slot]
                    level[slot] = new
                    draws[slot] = size_at(new, net.tail[c], net.scale[c], net.location[c])
                    enter_claims(net, books, n, c)
            periods = advance(net, books, target, START, horizon) + 1 if valid else 0
            if periods:
                log_ratio = _log_tilt(books, terms[0], slots, horizon)
                log_ratio += _log_jump_ratio(mixture, slots)
                if mixture.crowd_share > 0:
                    log_ratio = np.logaddexp(
                        log_ratio + math.log1p(-mixture.crowd_share),
                        _log_tilt(books, terms[1], slots, periods) + math.log(mixture.crowd_share),
                    )
                record.log_weights[sample, attempt] = -log_ratio
                record.deficits[sample, attempt] = lost_reserves(books)
            for k in range(jumps - 1, -1, -1):
                slot, n, c = moved[k, 0], moved[k, 1], moved[k, 2]
                slots.total[n, c] += before[k, 0] - level[slot]
                level[slot], draws[slot] = before[k, 0], before[k, 1]
                if level[slot] <= mixture.floor[c]:
                    head[c] = slots.following[slot]
                enter_claims(net, books, n, c)


@inner
def _background(
    rng: Rng, net: Network, books: Books, mixture: Mixture, slots: _Slots, row: int, first: int
) -> None:
    """Draw and enter the periods from `first` on, without jumps, under the tilt in `row`."""
    horizon, factors = books.counts.shape
    levels, draws = slots.level, books.draws
    draw_counts(rng, net, books, net.rates if row == UNTILTED else mixture.rates[row], first)
    for c in range(factors):
        index, scale, location = net.tail[c], net.scale[c], net.location[c]
        stretch = 1.0 if row == UNTILTED else mixture.stretch[row, c]
        # One exponential decides whether to stray, and what is left of it is the level.
        cut = -math.log1p(-mixture.stray[c]) if row == 0 else 0.0
        for n in range(first, horizon):
            start = n * books.offsets[-1] + books.offsets[c]
            total = strays = strayed = 0.0
            for slot in range(start, start + books.counts[n, c]):
                level = (rng.standard_exponential() - cut) * stretch
                if level < 0:
                    level = mixture.floor[c] + mixture.reach[c] * rng.standard_exponential()
                    strays, strayed = strays + 1, strayed + level
                levels[slot], draws[slot] = level, size_at(level, index, scale, location)
                total += level
            slots.total[n, c], slots.strays[n, c, 0], slots.strays[n, c, 1] = total, strays, strayed
    for n in range(first, horizon):
        enter_claims(net, books, n, EVERY_FACTOR)


@inner
def _chain(books: Books, mixture: Mixture, slots: _Slots) -> None:
    for c in range(slots.head.size):
        floor, head = mixture.floor[c], -1
        for n in range(books.counts.shape[0]):
            if slots.total[n, c] > floor:
                start = n * books.offsets[-1] + books.offsets[c]
                for slot in range(start, start + books.counts[n, c]):
                    if slots.level[slot] > floor:
                        slots.following[slot], slots.period[slot], head = head, n, slot
        slots.head[c] = head


@inner
def _log_tilt(books: Books, terms: Floats, slots: _Slots, periods: int) -> float:
    total = 0.0
    for c in range(slots.head.size):
        for n in range(periods):
            total += (
                terms[0, c] + terms[1, c] * books.counts[n, c] + terms[2, c] * slots.total[n, c]
            )
    return total


@inner
def _lean(net: Network, books: Books, target: Ints, mixture: Mixture, slots: _Slots) -> None:
    """A common factor acts through every claim, so a busy period needs a smaller jump."""
    horizon, (insurers, d) = books.counts.shape[0], net.loadings.shape
    for c in range(d):
        usual = 0.0
        for n in range(-1, horizon):  # -1 stands for a period with the usual counts
            through, worst = 0.0, 0.0
            for i in range(insurers):
                count = max(net.rates[i], 1.0) if n < 0 else max(books.counts[n, d + i], 0.25)
                through += net.loadings[i, c] * count
            for i in target:
                count = max(net.rates[i], 1.0) if n < 0 else max(books.counts[n, d + i], 0.25)
                if net.loadings[i, c] > 0:
                    worst = max(worst, net.reserves[i] / (net.loadings[i, c] * count))
            size = worst + mixture.cushion / through if through > 0 else 0.0
            level = level_of(size, net.tail[c], net.scale[c], net.location[c])
            if n < 0:
                usual = level
            else:
                slots.shift[n, c] = max(-20.0, min(level - usual, 20.0))
                slots.lean[n, c] = math.exp(-slots.shift[n, c])
    for law in range(mixture.factor.size):
        c, total = mixture.factor[law], 0.0
        for n in range(horizon):
            total += mixture.timing[law, n] * slots.lean[n, c] * books.counts[n, c]
        slots.norm[law] = total


@inner
def _pick_slot(
    rng: Rng, books: Books, mixture: Mixture, slots: _Slots, law: int
) -> tuple[int, int]:
    c, uniform = mixture.factor[law], rng.random() * slots.norm[law]
    for n in range(books.counts.shape[0]):
        odds, count = mixture.timing[law, n] * slots.lean[n, c], books.counts[n, c]
        if uniform < odds * count:
            return n, n * books.offsets[-1] + books.offsets[c] + min(int(uniform / odds), count - 1)
        uniform -= odds * count
    return 0, -1


@inlined
def _draw_level(rng: Rng, shape: Floats, law: int) -> float:
    wide = rng.random() < shape[law, WIDE]
    left, right = shape[law, WIDE_LEFT if wide else LEFT], shape[law, WIDE_RIGHT if wide else RIGHT]
    return (
        shape[law, CENTRE] + right * rng.standard_exponential() - left * rng.standard_exponential()
    )


@inlined
def _level_density(shape: Floats, law: int, level: float) -> float:
    x = level - shape[law, CENTRE]
    left, right = shape[law, LEFT], shape[law, RIGHT]
    narrow = math.exp(x / left if x < 0 else -x / right) / (left + right)
    left, right = shape[law, WIDE_LEFT], shape[law, WIDE_RIGHT]
    wide = math.exp(x / left if x < 0 else -x / right) / (left + right)
    return narrow + shape[law, WIDE] * (wide - narrow)


@inner
def _log_jump_ratio(mixture: Mixture, slots: _Slots) -> float:
    """What strays and routes add to the log density ratio. Only chained slots have a part in it."""
    log_strays, sums = 0.0, slots.sums
    for c in range(slots.head.size):
        slot, stray = slots.head[c], mixture.stray[c]
        stretch, reach = mixture.stretch[0, c], mixture.reach[c]
        while slot >= 0:
            level, usual = slots.level[slot], (1 - stray) / stretch
            density = usual * math.exp(-level / stretch)
            density += stray / reach * math.exp((mixture.floor[c] - level) / reach)
            slots.density[slot] = density
            log_strays += math.log(density / usual) + level / stretch
            slot = slots.following[slot]
    log_unit, total = 0.0, 0.0
    for route in range(mixture.shares.size):
        ratio, log_scale = mixture.shares[route], 0.0
        for law in range(mixture.first_law[route], mixture.first_law[route + 1]):
            # sums[k] adds up, over ordered choices of k distinct slots, the product of their terms.
            c, repeats = mixture.factor[law], mixture.repeats[law]
            for k in range(repeats + 1):
                sums[k] = 0.0 if k else 1.0
            slot = slots.head[c]
            while slot >= 0:
                n = slots.period[slot]
                term = _level_density(mixture.shape, law, slots.level[slot] - slots.shift[n, c])
                term *= mixture.timing[law, n] * slots.lean[n, c] / slots.norm[law]
                for k in range(repeats, 0, -1):
                    sums[k] += k * sums[k - 1] * term / slots.density[slot]
                slot = slots.following[slot]
            ratio *= sums[repeats]
            if ratio == 0:
                break
            if ratio > 1e100:  # a route with dozens of jumps
                ratio, log_scale = 1.0, log_scale + math.log(ratio)
        if log_scale > log_unit:
            total, log_unit = total * math.exp(log_unit - log_scale), log_scale
        total += ratio if log_scale == log_unit else ratio * math.exp(log_scale - log_unit)
    return log_strays + log_unit + math.log(total)
