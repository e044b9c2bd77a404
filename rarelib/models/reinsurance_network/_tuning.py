"""The default method: routes from the search, refined by cross entropy on a pilot."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from rarelib.core.kernels import Floats
from rarelib.core.problem import Pilot, Sampler
from rarelib.core.weights import effective_samples
from rarelib.models.reinsurance_network._mixture import CROWD, Mixture, Record, draw, simulate
from rarelib.models.reinsurance_network._network import MAX_SLOTS, path_seconds
from rarelib.models.reinsurance_network._question import Question
from rarelib.models.reinsurance_network._search import Jump, Search

MAX_ROUTES = 64
NEGLIGIBLE = 9.0  # a way this far below the best, in log chance, is left to the strays
ROUNDS = (400, 400, 800, 1600)  # paths in each; while the weights are uneven, the last is repeated
MAX_ROUNDS = 10
EVEN = 0.1  # the share of effective samples at which the pilot may stop
STRAYS = 0.03  # for each path, at the least
DEFENCE = 0.03  # the share of tries that follows the search rather than the pilot
UNSETTLED = (
    "The pilot found no mixture with even weights: a likelier way to fail may have been missed, "
    "and the true error may be much larger than stated."
)


@dataclass
class _Law:
    """The jumps of one factor within a route."""

    factor: int
    repeats: int
    shape: Floats  # centre, left and right scale
    timing: Floats

    @classmethod
    def around(cls, jumps: list[Jump], horizon: int) -> "_Law":
        levels, timing = [jump.level for jump in jumps], np.full(horizon, 0.8 / horizon)
        for jump in jumps:
            near = np.exp(-np.abs(np.arange(horizon) - jump.period) / (1 + horizon / 50))
            timing += 0.2 * near / near.sum() / len(jumps)
        shape = np.array([min(levels), 0.4, 1 + np.ptp(levels) / 2])
        return cls(jumps[0].factor, len(jumps), shape, timing)

    def name(self, common_factors: int) -> str:
        own = self.factor - common_factors
        name = f"own {own}" if own >= 0 else f"common {self.factor}"
        return name if self.repeats == 1 else f"{name} ({self.repeats} times)"

    def refit(self, levels: Floats, periods: Floats, weights: Floats) -> None:
        """Move towards the weighted maximum of the likelihood, as far as the data carry."""
        effective = 1 / (weights @ weights)
        weights = np.repeat(weights / self.repeats, self.repeats)
        order = np.argsort(levels.ravel())
        x, mass = levels.ravel()[order], weights[order]
        # With each point as the centre: the mean distance of the levels below it, and above it.
        below = np.maximum(x * mass.cumsum() - (mass * x).cumsum(), 0)
        above = np.maximum(below + mass @ x - x, 0)
        best = np.argmin(np.sqrt(below) + np.sqrt(above))
        both = math.sqrt(below[best] * above[best])
        fitted = np.array([x[best], below[best] + both, above[best] + both])
        self.shape += effective / (effective + 10) * (fitted - self.shape)

        # Periods are pooled in blocks, short at both ends, where the odds change fastest.
        horizon = self.timing.size
        edges = np.unique(
            np.round(horizon * np.sin(np.linspace(0, np.pi / 2, 17)) ** 2).astype(int)
        )
        widths = np.diff(edges)
        timing = np.repeat(
            np.histogram(periods.ravel(), edges, weights=weights)[0] / widths, widths
        )
        self.timing += effective / (effective + 60) * (timing - self.timing)


@dataclass
class _Route:
    laws: list[_Law]
    prior: float  # its chance by the search, over that of the best
    mass: float  # its part of the probability


def jump_mixture(question: Question, pilot: Pilot) -> Sampler:
    net, _, horizon, _ = question
    tuner = _Tuner(question, Search(question, pilot))
    cost = 2 * path_seconds(net, horizon)
    thrift = min(1.0, max(0.25, 1e-4 / cost))  # long paths get a smaller pilot
    even = 0.0
    for turn in range(MAX_ROUNDS):
        size = int(thrift * ROUNDS[min(turn, len(ROUNDS) - 1)])
        mixture = tuner.mixture(exploring=True)
        record = simulate(question, mixture, pilot.rng, size, pilot.halt)
        pilot.check()
        even = _effective(record.log_weights) / size
        tuner.refit(record, mixture, prune=turn >= 2 and even > EVEN)
        if turn >= len(ROUNDS) - 1 and even > EVEN:
            break
    mixture = tuner.mixture(exploring=False)
    return question.sampler(
        partial(draw, question, mixture),
        cost,
        warnings=(UNSETTLED,) if even < 0.005 else (),
        details={"routes": tuner.summary(), "crowd_share": mixture.crowd_share},
    )


class _Tuner:
    def __init__(self, question: Question, search: Search) -> None:
        net, target, horizon, _ = self._question = question
        self._floor, self._active = search.floor, search.active
        ways = search.ways()
        best = ways[0].log_chance if ways else -math.inf
        self._routes = [_Route([], 1e-4, 1e-4)]  # no jumps, so that every path can occur
        for way in ways[:MAX_ROUTES]:
            if way.log_chance > best - NEGLIGIBLE:
                groups = groupby(way.jumps, key=lambda jump: jump.factor)
                laws = [_Law.around(list(jumps), horizon) for _, jumps in groups]
                prior = math.exp(way.log_chance - best)
                self._routes.append(_Route(laws, prior, math.sqrt(prior)))

        self._rates, self._stretch = np.tile(net.rates, (2, 1)), np.ones((2, net.tail.size))
        self._rates[0, target] = np.maximum(net.rates[target], 1 / horizon)  # a jump needs a claim
        log_chance, multiple = search.crowd()
        # Larger claims share the work with more of them, so the crowd is likelier than it looks.
        self._crowd_mass = 0.3 if log_chance > 4 * (best - NEGLIGIBLE) else 0.0
        if self._crowd_mass:
            self._rates[1, target] *= multiple

    def mixture(self, *, exploring: bool) -> Mixture:
        net, target, horizon, _ = self._question
        laws = [law for route in self._routes for law in route.laws]
        factor = np.array([law.factor for law in laws], np.int64)
        repeats = np.array([law.repeats for law in laws], np.int64)
        first_law = np.cumsum([0] + [len(route.laws) for route in self._routes])
        jumps = np.array([sum(j.repeats for j in r.laws) for r in self._routes for _ in r.laws])

        # A deficit grows like exp(level / index). On this scale, weight times deficit is bounded.
        tame = net.tail / np.maximum(net.tail - 1, 0.05)
        centre, left, right = np.reshape([law.shape for law in laws], (-1, 3)).T
        # The blurrier the event, the less a small pilot knows of it: every defence then widens.
        blur = self._blur()
        left = np.maximum(left, 0.03 + 0.6 * blur)
        right = np.maximum(right, np.minimum((1 + tame[factor]) / 2, 2))
        wide_right = np.maximum(2 * right, tame[factor])
        wide = (0.5 * blur + (0.5 if exploring else 0.3)) / (1 + jumps)
        shape = np.column_stack([centre, left, right, 1.5 * left + 1 + 2 * blur, wide_right, wide])
        timing = np.reshape([law.timing for law in laws], (-1, horizon)) + 0.1 / horizon

        highest = np.max(centre - self._floor[factor] + wide_right, initial=0.0)
        stray = np.zeros(net.tail.size)
        slots = np.maximum(horizon * net.slots[self._active], 1)
        stray[self._active] = (STRAYS + 0.5 * blur) / (slots * max(slots.size, 1))

        defence = 0.3 if exploring else DEFENCE + 0.2 * blur
        prior = _shares(np.sqrt([route.prior for route in self._routes]))
        shares = (1 - defence) * _shares(
            [route.mass**0.8 for route in self._routes]
        ) + defence * prior
        least = 0.25 if exploring else 0.02 + 0.1 * blur
        counterparties = (net.cession @ net.retrocession)[target].any(axis=0)
        return Mixture(
            rates=self._possible_rates(),
            stretch=self._stretch.copy(),
            crowd_share=float(np.clip(self._crowd_mass, least, 0.8)) if self._crowd_mass else 0.0,
            floor=self._floor,
            stray=stray,
            reach=np.maximum(tame, highest / (1 + 2.5 * blur)),
            cushion=float(net.reserves[net.rates.size :] @ counterparties),
            shares=shares,
            first_law=first_law,
            factor=factor,
            repeats=repeats,
            shape=shape,
            timing=timing,
        )

    def refit(self, record: Record, mixture: Mixture, *, prune: bool) -> None:
        """One step of EM. The labels that were drawn stand in for their conditional law."""
        logs, hit = record.log_weights, np.isfinite(record.log_weights)
        if not hit.any():
            return
        crowd, weights = record.routes == CROWD, _tempered(logs)
        if self._crowd_mass:
            self._crowd_mass = max(float(weights[crowd].sum()), 1e-9)
        for row, chosen in enumerate([hit & ~crowd, hit & crowd]):
            if chosen.any():
                self._refit_background(row, record, _tempered(np.where(chosen, logs, -np.inf)))
        for k, route in enumerate(self._routes):
            chosen = hit & (record.routes == k)
            route.mass = float(weights[chosen].sum()) + 0.02 * mixture.shares[k]
            if chosen.sum() >= 5:
                levels, periods = record.jump_levels[chosen], record.jump_periods[chosen]
                own, start = _tempered(logs[chosen, None])[:, 0], 0
                for law in route.laws:
                    columns = slice(start, start := start + law.repeats)
                    law.refit(levels[:, columns], periods[:, columns], own)
        if prune:
            self._routes[1:] = [r for r in self._routes[1:] if max(r.mass, r.prior / 10) > 3e-4]

    def summary(self) -> dict[str, float]:
        """The pilot's share for each set of large factors, such as "own 1 + own 2"."""
        d, found = self._question.net.loadings.shape[1], dict[str, float]()
        for route, share in zip(self._routes, _shares([r.mass for r in self._routes]), strict=True):
            name = " + ".join(law.name(d) for law in route.laws) or "none"
            found[name] = found.get(name, 0.0) + float(share)
        return dict(sorted(found.items(), key=lambda item: -item[1]))

    def _blur(self) -> float:
        """0 if jumps must pass sharp thresholds, up to 1 if the rest of the path matters."""
        masses = _shares([route.mass for route in self._routes])
        softest = [max((law.shape[1] for law in r.laws), default=1.0) for r in self._routes]
        return min(2 * float(masses @ softest), 1.0) ** 2

    def _refit_background(self, row: int, record: Record, weights: Floats) -> None:
        """Match the weighted mean counts and levels, where they stand out from the noise."""
        net, weights = self._question.net, weights.sum(axis=1)
        effective, d = 1 / (weights @ weights), net.loadings.shape[1]
        periods, slots, levels = (
            weights @ x for x in (record.periods, record.slots, record.levels)
        )
        step = effective / (effective + 5)
        rates = _beyond_noise(slots[d:], periods * net.rates, effective) / periods
        stretch = (_beyond_noise(levels, slots, effective) + 1e-9) / (slots + 1e-9)
        self._rates[row] += step * (rates - self._rates[row])
        self._stretch[row] += step * (np.minimum(stretch, 10) - self._stretch[row])

    def _possible_rates(self) -> Floats:
        """Tilted rates that a binomial count allows, and that fit in the books."""
        net, _, horizon, _ = self._question
        spare = max(MAX_SLOTS / (4 * horizon) - net.rates.sum(), 0) / net.rates.size
        most = net.rates + np.where(net.trials > 0, 0.98 * (net.trials - net.rates), np.inf)
        return np.clip(
            self._rates, net.rates, np.minimum(most, net.rates + spare) * (net.rates > 0)
        )


def _beyond_noise(seen: Floats, usual: Floats, effective: float) -> Floats:
    """`seen` if it is clearly above `usual`, which is also its variance; otherwise `usual`."""
    return np.where(seen - usual > 2.5 * np.sqrt(usual / effective), seen, usual)


def _shares(masses: Floats | list[float]) -> Floats:
    return np.asarray(masses) / np.sum(masses)


def _effective(log_weights: Floats) -> float:
    """The effective number of samples, each a row of tries."""
    return effective_samples(np.logaddexp.reduce(log_weights, axis=1))


def _tempered(log_weights: Floats) -> Floats:
    """Weights that sum to 1, flattened until enough of them count to support a fit."""
    wanted, power = min(30, np.isfinite(log_weights).any(axis=1).sum() / 4), 1.0
    while power > 1e-4 and _effective(power * log_weights) < wanted:
        power *= 0.7
    return _shares(np.exp(power * (log_weights - log_weights.max())))
