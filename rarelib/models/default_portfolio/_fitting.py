"""Fitting a guide by cross-entropy: weighted maximum likelihood on discarded pilot paths."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from rarelib.core import checks
from rarelib.core.kernels import Floats, Halt, Rng
from rarelib.core.problem import Pilot, Sampler
from rarelib.core.weights import effective_samples, log_complement, log_mean
from rarelib.models.default_portfolio import _updates
from rarelib.models.default_portfolio._book import Book, can_default, own_laws
from rarelib.models.default_portfolio._guide import FADE, HAZARD, Guide
from rarelib.models.default_portfolio._guided import Paths, cost, walk
from rarelib.models.default_portfolio._hazards import Rates

ROUND, ELITE, MAX_ROUNDS = 300, 40, 16
WANDER, PILOT_WANDER = 0.04, 0.3  # picks per path that ignore the tilts
LONG_PATH = 80  # defaults from which `_approach` pays
SEARCH_SECONDS, LAST_ROUND_SECONDS = 3.0, 0.06  # by the cost formula, never by the clock


class Fit(NamedTuple):
    guide: Guide
    log_value: float  # the last round's estimate
    log_largest: float  # its largest weight
    evenness: float  # and its effective share of the paths


@dataclass(frozen=True)
class Terrain:
    """A portfolio and a horizon, with what all guides for them have in common."""

    book: Book
    horizon: float

    @cached_property
    def rates(self) -> Rates:
        return Rates.of(self.book, self.horizon)

    @cached_property
    def traits(self) -> Floats:
        """Per name: the hazard it gets alone, and per default; those it fells, and their chain."""
        book = self.book
        alone, slope = own_laws(book, self.horizon)
        common = book.start[-1] + min(1, book.reversion[-1] * self.horizon) * book.level[-1]
        fells = -np.expm1(-book.spread * slope)
        np.fill_diagonal(fells, 0)
        chain = impact = fells.sum(axis=1)
        for _ in range(3):
            chain = np.minimum(fells @ (1 + chain), np.maximum(impact, len(impact) / 2))
        alone = alone + book.loading * common * self.horizon / 2
        return np.array([alone, fells.mean(axis=0), impact, chain])

    def walk(self, guide: Guide, rng: Rng, size: int, halt: Halt, noting: bool = False) -> Paths:
        return walk(self.book, self.rates, guide, self.horizon, noting, rng, size, halt)


def guided(
    book: Book, k: int, horizon: float, equal: bool, pilot: Pilot, *, polish: bool = True
) -> Sampler:
    """The method that "auto" stands for. Without `polish`, the pilot skips its largest round."""
    terrain = Terrain(book, horizon)
    found = fit(terrain, k, equal, pilot, polish=checks.flag("polish", polish))
    price = cost(book.loading.size, k)
    if not equal and found.log_value > math.log(0.95):
        # Nearly certain: the rare event is the opposite one, and its error is far smaller.
        fewer = _refine(terrain, _unforced(terrain, k - 1, pilot), pilot, polish)
        if fewer.log_value < math.log(0.02) and fewer.log_largest < math.log(0.1):
            draw = partial(_draw_complement, terrain, fewer.guide)
            return Sampler(draw, price, details={"complement": True})
    return Sampler(partial(_draw, terrain, found.guide), price, details={"complement": False})


def _draw(terrain: Terrain, guide: Guide, rng: Rng, size: int, halt: Halt) -> Floats:
    return terrain.walk(guide, rng, size, halt).logs


def _draw_complement(terrain: Terrain, guide: Guide, rng: Rng, size: int, halt: Halt) -> Floats:
    return log_complement(_draw(terrain, guide, rng, size, halt))


def fit(
    terrain: Terrain,
    k: int,
    equal: bool,
    pilot: Pilot,
    *,
    near: Guide | None = None,
    polish: bool = True,
) -> Fit:
    """A guide for exactly or at least k defaults, starting from that of a `near` count if given."""
    fits = []
    if near is not None and near.forced:
        fits.append(_refine(terrain, stretched(near, k), pilot, polish=False, warm=True))
    if not fits or fits[0].evenness < 0.15:  # the way to this count may be a different one
        first = _first_guide(terrain, k, equal, pilot)
        fits.append(_refine(terrain, first, pilot, polish and not fits))
    # A guide that misses the main way has a far lower estimate, however even its weights are.
    return max(fits, key=lambda each: each.log_value + math.log(each.evenness + 1e-300))


def stretched(guide: Guide, k: int) -> Guide:
    """The same guide, spread over k defaults."""
    old, new = (np.linspace(0, 1, count) for count in (guide.forced, k))
    resample = _updates.hats(np.interp(new, old, np.arange(guide.forced)), guide.forced).T
    knots = _knots(k)
    places = np.interp(new[knots], old, guide.places)
    tilts = np.exp(_updates.hats(places, len(guide.tilts)).T @ np.log(guide.tilts))
    return guide._replace(
        forced=k,
        clocks=resample @ guide.clocks,
        pulls=resample @ guide.pulls,
        places=np.interp(np.arange(k), knots, np.arange(knots.size)),
        tilts=np.vstack([tilts, guide.tilts[-1]]),
        wander=WANDER / k,
    )


def _knots(k: int) -> np.ndarray:
    """The steps that have coefficients of their own; closer at the ends, where more changes."""
    angles = np.linspace(0, math.pi / 2, 5 + int(k ** (1 / 3)))
    return (
        np.arange(k) if k <= 7 else np.unique(np.round((k - 1) * np.sin(angles) ** 2)).astype(int)
    )


def _first_guide(terrain: Terrain, k: int, equal: bool, pilot: Pilot) -> Guide:
    """Times as for a birth process, whose rates are all shifted alike to fill the horizon."""
    knots, chain = _knots(k), terrain.traits[3]
    curiosity = 1 + (chain / (chain.mean() or 1)) ** 2
    guide = Guide(
        forced=k,
        closed=equal,
        least=0.0 if equal else 1.0,
        clocks=np.tile([0.0 if equal else 0.5, 1.0, 0.3, 0.4 / max(k, 1) ** 0.5], (k, 1)),
        pulls=np.tile([-1.0, 1.0], (k, 1)),
        places=np.interp(np.arange(k), knots, np.arange(knots.size)) if k else np.zeros(0),
        tilts=np.vstack([np.exp(_thrift(terrain, k, equal)), np.ones(chain.size)]),
        curiosity=curiosity,
        wander=0.0,
    )
    for _ in range(3 if k else 0):
        hazards = _typical_hazards(terrain, guide, pilot)
        after = hazards[-1] * (1 - 1 / (chain.size - k + 1)) if equal else 0.0
        gaps = _birth_gaps(np.append(hazards, after) * terrain.horizon)
        rate, left = 1 / gaps[:-1], np.cumsum(gaps[::-1])[::-1]
        scaled = np.maximum(hazards * terrain.horizon, 1e-300)
        follow = np.minimum(0.9 if not equal else 0.5, 0.7 * rate / scaled)
        follow = np.where(rate < 1.2 * scaled, 0.9 * np.minimum(rate / scaled, 1.05), follow)
        hurry = (rate - follow * scaled) * (left[:-1] + left[1:]) / 2 / np.arange(k, 0, -1)
        hurry = np.clip(hurry, 1e-3 / k, 1.0)
        clocks = np.column_stack([follow, hurry, guide.clocks[:, FADE:]])
        guide = guide._replace(clocks=clocks, pulls=np.column_stack([follow - 1, hurry]))
    return guide


def _unforced(terrain: Terrain, k: int, pilot: Pilot) -> Guide:
    """A first guide for at most k defaults."""
    guide = _first_guide(terrain, k, True, pilot)
    clocks = guide.clocks * [1, 0, 0, 1]
    return guide._replace(forced=0, clocks=clocks, pulls=guide.pulls * [1, 0])


def _typical_hazards(terrain: Terrain, guide: Guide, pilot: Pilot) -> Floats:
    paths = terrain.walk(guide, pilot.rng, 24, pilot.halt, noting=True)
    pilot.check()
    return np.median(paths.notes[:, :, HAZARD], axis=0)


def _birth_gaps(rates: Floats) -> Floats:
    """Mean gaps 1/(rate + shift) that add up to 1."""
    above = rates - rates.min()
    shift = optimize.brentq(lambda shift: (1 / (above + shift)).sum() - 1, 0.5, 2 * rates.size)
    return 1 / (above + shift)


def _thrift(terrain: Terrain, k: int, equal: bool) -> Floats:
    """Log-tilts at each knot for independent names: one that will default anyway can wait."""
    alone, per_default = terrain.traits[:2]
    hazards = np.clip(alone + per_default * k / 2, 1e-200, 30)
    log_odds = np.log(np.expm1(hazards))
    target = max(min(k, can_default(terrain.book).sum() - 0.05), 0.05)
    boost = optimize.brentq(lambda x: special.expit(log_odds + x).sum() - target, -60, 500)
    boost = boost if equal else max(boost, 0.0)
    ahead = np.outer(1 - _knots(k) / max(k, 1), hazards)
    tilts = -np.logaddexp(-ahead - boost, np.log(-np.expm1(-ahead)))
    return np.clip(tilts - np.median(tilts, axis=1, keepdims=True), -100, 100)


def _refine(terrain: Terrain, guide: Guide, pilot: Pilot, polish: bool, warm: bool = False) -> Fit:
    """Small rounds until the weights are even, then larger ones to take the noise out."""
    steps, names = guide.places.size, guide.curiosity.size
    if steps == 0:
        log_value = float(terrain.walk(guide, pilot.rng, 1, pilot.halt).logs[0])
        return Fit(guide, log_value, log_value, 1.0)
    fixed = np.vstack([terrain.traits[1:], terrain.book.loading])
    traits = np.broadcast_to(fixed, (len(guide.tilts) - 1, *fixed.shape))
    traits = np.concatenate([traits, _thrift(terrain, steps, guide.closed)[:, None]], axis=1)
    coefficients = len(traits) * (4 + traits.shape[1])

    def draw(guide: Guide, size: int, wander: float) -> Paths:
        wandering = guide._replace(wander=wander / steps)
        paths = terrain.walk(wandering, pilot.rng, size, pilot.halt, noting=True)
        pilot.check()
        return paths

    def cross_entropy(guide: Guide, paths: Paths, damped: bool) -> Guide:
        if paths.logs.max() == -math.inf:
            return guide
        weights = _tamed(paths.logs)
        fitted = _updates.improved(guide, paths, weights, weights, traits)
        # Move as far as the unevenness that is left outweighs the noise of the fit.
        uneven = math.log(paths.logs.size / effective_samples(paths.logs)) + 1e-12
        part = uneven / (uneven + coefficients / weights.sum() / 2) if damped else 1.0
        return _updates.blend(guide, fitted, part)

    long = steps >= LONG_PATH
    if long:
        guide = _approach(guide, traits, partial(draw, size=ROUND, wander=0.0))
    for number in range(int(np.clip(SEARCH_SECONDS / ROUND / cost(names, steps), 2, MAX_ROUNDS))):
        paths = draw(guide, ROUND, PILOT_WANDER)
        guide = cross_entropy(guide, paths, long or warm or number > 3)
        if (number or warm or long) and effective_samples(paths.logs) > ROUND / (3 + number / 2):
            break
    affordable = min(LAST_ROUND_SECONDS / cost(names, steps), 1e7 / guide.tilts.size)
    last = int(np.clip(affordable, 2 * ROUND, 4000))
    for size in [max(ROUND, last // 4), last] if polish and not long else [2 * ROUND]:
        paths = draw(guide, size, WANDER)
        guide = cross_entropy(guide, paths, True)
    log_value = log_mean(paths.logs)
    guide = guide._replace(wander=WANDER / steps)
    return Fit(guide, log_value, float(paths.logs.max()), effective_samples(paths.logs) / size)


def _approach(guide: Guide, traits: Floats, draw: Callable[[Guide], Paths]) -> Guide:
    """Raise the mean log-weight, for as long as that goes quickly.

    Over many defaults the first weights span many powers of ten. Cross-entropy then learns from
    a few paths, and this from all. It is blind to rare routes, so it only comes first.
    """
    best, highest = guide, -math.inf
    for _ in range(8):
        paths = draw(guide)
        low, middle, high = np.quantile(np.maximum(paths.logs, -1e300), [0.05, 0.5, 0.95])
        if low == -1e300 or middle < highest:
            break
        best, gain, highest = guide, middle - highest, middle
        if high - low < 2.5 or gain < 0.15:
            break
        pushes = np.clip(paths.logs - middle, 1.5 * (low - middle), 1.5 * (high - middle))
        pushes = pushes - pushes.mean()
        fitted = _updates.improved(guide, paths, np.ones(pushes.size), pushes, traits)
        guide = _updates.blend(guide, fitted, 0.75)
    return best


def _tamed(logs: Floats) -> Floats:
    """Weights in effective paths, the largest cut down until enough paths have a say."""
    ranked = np.sort(logs[np.isfinite(logs)])[::-1]
    enough = ELITE * math.sqrt(logs.size / ROUND)
    cut = 0
    while cut + 1 < ranked.size and effective_samples(np.minimum(logs, ranked[cut])) < enough:
        cut = min(max(cut + 1, int(1.5 * cut)), ranked.size - 1)
    weights = np.exp(np.minimum(logs - ranked[cut], 0))
    return weights * weights.sum() / (weights @ weights)
