"""Finding the ways in which a network fails, by trying jumps on a typical path."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rarelib.core.kernels import Floats, Halt, Ints, inner, lean
from rarelib.core.problem import Pilot
from rarelib.models.reinsurance_network._network import (
    EVERY_FACTOR,
    LARGEST_DRAW,
    START,
    Books,
    Network,
    enter_claims,
    open_books,
    room,
    size_at,
)
from rarelib.models.reinsurance_network._programme import cheapest_cover
from rarelib.models.reinsurance_network._question import Question
from rarelib.models.reinsurance_network._settlement import advance

MUTATIONS = 120  # at the least; up to 5 times as many where many ways are nearly as likely
PRECISION = 0.05  # of a level


class Jump(NamedTuple):
    factor: int
    period: int
    level: float


class Way(NamedTuple):
    """Jumps that are just large enough, and a rough logarithm of their chance."""

    log_chance: float
    jumps: tuple[Jump, ...]


class Search:
    """The typical path has the mean counts, at least 1, and draws that give the mean claims."""

    def __init__(self, question: Question, pilot: Pilot) -> None:
        net, _, horizon, _ = self._question = question
        self._pilot, self._found = pilot, dict[object, Way]()
        d, exposure = net.loadings.shape[1], net.exposure
        self.active = np.flatnonzero(exposure.any(axis=0))
        self._log_slots = np.log(np.maximum(horizon * net.slots, 1e-300))
        self.floor = np.maximum(self._log_slots, 0)  # a path has about one level above it
        money = net.reserves.sum() + horizon * np.abs(net.premiums).sum() + net.deductibles.sum()
        weakest = np.where(exposure > 0, exposure, np.inf).min(axis=0)
        huge = np.minimum(1e4 * money / weakest, LARGEST_DRAW)
        self._top = np.maximum(net.tail * np.log1p(huge / net.scale), self.floor + 1)

        books = self._books = open_books(net, room(net, net.rates, horizon), horizon)
        counts = np.maximum(np.round(net.slots), 1)
        thinning = net.slots / counts
        thinning[:d] = net.rates @ net.loadings / np.maximum(counts[d:] @ net.loadings, 1e-300)
        # The mean of a draw, cut off where a path seldom goes: it is finite for any index.
        levels = np.linspace(0, 1, 65)[:, None] * (self.floor + 1)
        sizes = np.minimum(net.scale * np.expm1(np.minimum(levels / net.tail, 100)), LARGEST_DRAW)
        means = net.location + (
            np.diff(sizes, axis=0) * np.exp(-(levels[1:] + levels[:-1]) / 2)
        ).sum(0)
        books.counts[:] = counts
        books.draws[:] = np.tile(np.repeat(means * thinning, np.diff(books.offsets)), horizon)
        _enter_all(net, books)

    def ways(self) -> list[Way]:
        """The likeliest way of each kind that was met, best first."""
        rng, horizon = self._pilot.rng, self._question.horizon
        for jumps in self._starts():
            self._try(jumps, together=True)
            if len({jump.factor for jump in jumps}) == len(jumps) > 1:
                self._try(jumps, together=False)
        for turn in range(5 * MUTATIONS if self._found and self.active.size else 0):
            if turn % 10 == 0:
                ranked = sorted(self._found.values(), reverse=True)
                good = sum(way.log_chance > ranked[0].log_chance - 4 for way in ranked)
                if turn >= MUTATIONS * (1 + good / 5):
                    break
            jumps = list(ranked[int(min(len(ranked), 80) * rng.random() ** 2)].jumps)
            rng.shuffle(jumps)
            period = int(np.clip(rng.uniform(-0.2, 1.2) * horizon, 0, horizon - 1))
            kind = rng.integers(4) if jumps else 0
            if kind == 0:  # another factor, which may replace some
                jumps += self._huge([int(rng.choice(self.active))], period)
            elif kind == 1:  # another time
                jumps[-1:] = self._huge([jumps[-1].factor], period)
            elif kind == 2:  # another factor, of middling size
                c = int(rng.choice(self.active))
                jumps.append(Jump(c, period, self.floor[c] + rng.uniform(1, 7)))
            else:  # one jump grows, so that the rest may shrink
                jumps[-1] = jumps[-1]._replace(level=jumps[-1].level + rng.exponential(2))
            self._try(jumps, together=False)
        return sorted(self._found.values(), reverse=True)

    def crowd(self) -> tuple[float, float]:
        """The cheapest failure by the target's counts alone: its log chance, and their multiple."""
        net, target, horizon, _ = self._question
        books, best = self._books, (-math.inf, 1.0)
        for multiple in 1 + np.append(0, np.geomspace(0.02, 100, 40)):
            busy = np.ones((net.rates.size, 1))
            busy[target] = multiple
            crowded = books._replace(
                gross=books.gross * busy[:, 0], below=books.below * busy, above=books.above * busy
            )
            if periods := advance(net, crowded, target, 0, horizon) + 1:
                rate = net.rates[target].sum() * (multiple * math.log(multiple) - multiple + 1)
                best = max(best, (-periods * rate, multiple))
            self._pilot.check()
        return best

    def _starts(self) -> Iterator[list[Jump]]:
        """Sets of factors that cover the target, alone, after any other factor, and repeated."""
        net, target, horizon, _ = self._question
        rows, last = net.exposure[target] > 0, horizon - 1
        rows = rows[rows.any(axis=1)]
        own = {int(np.flatnonzero(row)[-1]) for row in rows}
        best = set(np.flatnonzero(cheapest_cover(net.tail, rows)[1]).tolist())
        for cover in [best] if own == best else [best, own]:
            yield from (self._huge(cover, period) for period in {0, last})
            for c in self.active.tolist():
                yield self._huge(cover - {c}, last) + self._huge([c], 0)
                yield self._huge(cover - {c}, 0) + self._huge([c], 0)
            for repeats in (2, 3, 4, 6, 9) if len(cover) <= 4 else ():  # deductibles cap each claim
                for spacing in {0, 1, horizon // repeats}:
                    periods = (min(k * spacing, last) for k in range(repeats))
                    yield [jump for period in periods for jump in self._huge(cover, period)]

    def _huge(self, factors: Iterable[int], period: int) -> list[Jump]:
        return [Jump(c, period, self._top[c]) for c in factors]

    def _try(self, jumps: list[Jump], *, together: bool) -> None:
        """Shrink the jumps in their order, after shrinking them `together`, and keep the way."""
        self._pilot.check()
        net, target, _, _ = self._question
        books, taken, rows, levels = self._books, Counter[tuple[int, int]](), [], []
        for c, n, level in jumps:
            if taken[c, n] < books.counts[n, c]:
                rows.append((n * books.offsets[-1] + books.offsets[c] + taken[c, n], n, c))
                levels.append(level)
                taken[c, n] += 1
        places, least = (
            np.array(rows, np.int64).reshape(-1, 3),
            np.tile(np.array(levels, float), (3, 1)),
        )
        if not _shrink(net, books, target, places, least, self.floor, together, self._pilot.halt):
            return
        left = sorted(
            Jump(c, n, x) for (_, n, c), x in zip(rows, least[0].tolist(), strict=True) if x >= 0
        )
        repeats = Counter(jump.factor for jump in left)
        log_chance = sum(self._log_slots[jump.factor] - jump.level for jump in left)
        log_chance -= sum(math.lgamma(count + 1) for count in repeats.values())
        # Ways differ in kind by their factors, their rough levels, and which of them come first.
        start = min((jump.period for jump in left), default=0)
        kind = tuple((j.factor, round(j.level / 2), j.period == start) for j in left)
        way = Way(log_chance, tuple(left))
        self._found[kind] = max(way, self._found.get(kind, way))


@lean
def _enter_all(net: Network, books: Books) -> None:
    for n in range(books.counts.shape[0]):
        enter_claims(net, books, n, EVERY_FACTOR)


@lean
def _shrink(
    net: Network,
    books: Books,
    target: Ints,
    places: Ints,
    work: Floats,
    floor: Floats,
    together: bool,
    halt: Halt,
) -> bool:
    """Lower the levels as far as failure allows, to -1 if not needed. False if they fall short.

    All three rows of `work` start as the levels, and the first ends as the answer.
    """
    levels, trial, before = work[0], work[1], work[2]
    if not _fails(net, books, target, places, levels, before):
        return False
    for turn in range(-1 if together else 0, levels.size):
        # Turn -1 lowers all sizes by one ratio. A turn bisects on how much it takes off.
        enough, too_much = 0.0, math.log(LARGEST_DRAW)
        tolerance = 1.0
        for k in range(levels.size):
            tolerance = min(tolerance, PRECISION / net.tail[places[k, 2]])
        if turn >= 0:
            trial[turn], c = -1.0, places[turn, 2]
            if _fails(net, books, target, places, trial, before):
                levels[turn] = -1.0
                continue
            too_much, tolerance = (levels[turn] - floor[c]) / net.tail[c], PRECISION / net.tail[c]
        while not halt[0]:
            done = too_much - enough <= tolerance
            cut = enough if done else (enough + too_much) / 2
            for k in range(levels.size):
                if turn < 0 or k == turn:
                    c = places[k, 2]
                    trial[k] = max(levels[k] - cut * net.tail[c], floor[c])
            if done:
                break
            if _fails(net, books, target, places, trial, before):
                enough = cut
            else:
                too_much = cut
        for k in range(levels.size):
            levels[k] = trial[k]
    return True


@inner
def _fails(
    net: Network, books: Books, target: Ints, places: Ints, levels: Floats, before: Floats
) -> bool:
    """Whether the typical path fails with these jumps. It is left as it was."""
    for k in range(levels.size):
        slot, n, c = places[k, 0], places[k, 1], places[k, 2]
        before[k] = books.draws[slot]
        if levels[k] >= 0:
            books.draws[slot] = size_at(levels[k], net.tail[c], net.scale[c], net.location[c])
            enter_claims(net, books, n, c)
    failed = advance(net, books, target, START, books.counts.shape[0]) >= 0
    for k in range(levels.size):
        books.draws[places[k, 0]] = before[k]
        enter_claims(net, books, places[k, 1], places[k, 2])
    return failed
