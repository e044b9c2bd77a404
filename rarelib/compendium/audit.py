"""Do the error bars hold? Many seeded runs of every method on problems with a known value."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import rarelib as rl
from rarelib.compendium.sources.default_portfolios import kim_portfolio
from rarelib.compendium.sources.shi_2013_ch5 import star
from rarelib.core import checks
from rarelib.core.workers import cores

BAD_MISS = 0.9999  # the interval that the true value must leave: 3.9 standard errors


class Case(NamedTuple):
    model: str
    name: str
    on_paper: bool
    problem: rl.Problem
    truth: float | None = None  # a closed form, where `rl.exact` has none
    slow: tuple[str, ...] = ()  # methods that get a tenth of the samples


def audit(
    case: Case, method: str, samples: int, seeds: list[int], truth: float
) -> dict[str, float]:
    """The shares of runs that cover the truth, warn, miss it badly, and do so without a warning."""

    def run(seed: int) -> tuple[float, ...]:
        options = {"samples": samples, "rng": seed, "workers": 1, "progress": False}
        result = rl.estimate(case.problem, method=method, **options)  # type: ignore[arg-type]
        usual, wide = result.confidence_interval(), result.confidence_interval(BAD_MISS)
        bad, warned = not wide.low <= truth <= wide.high, bool(result.warnings)
        return usual.low <= truth <= usual.high, warned, bad, bad and not warned, result.rel_error

    with ThreadPoolExecutor(cores()) as pool:
        *flags, errors = np.array(list(pool.map(run, seeds))).T
    coverage, warned, bad, silent = map(float, np.mean(flags, axis=1))
    # Where a warning would be a false alarm.
    lowest = stats.binom.ppf(0.005, len(seeds), 0.95) / len(seeds)
    sound = bool(not bad and coverage >= lowest and np.median(errors) < 0.1)
    return {"coverage": coverage, "warned": warned, "bad": bad, "silent": silent, "sound": sound}


def audit_all(
    chosen: list[Case], sizes: list[int], seeds: int, rng: np.random.Generator
) -> pd.DataFrame:
    """A row per case, method and sample size."""
    rows = []
    for case in chosen:
        truth = rl.exact(case.problem).value if case.truth is None else case.truth
        for method in case.problem.methods:
            for size in sizes:
                samples = max(size // 10, 2) if method in case.slow else size
                drawn = rng.integers(2**53, size=seeds).tolist()
                rows.append(
                    {"model": case.model, "problem": case.name, "on paper": case.on_paper}
                    | {"method": method, "auto": method == case.problem.default_method}
                    | {"size": size, "samples": samples, "seeds": seeds}
                    | audit(case, method, samples, drawn, truth)
                )
    return pd.DataFrame(rows)


def cases(models: str = "") -> list[Case]:
    """For each model, problems on and off its source's parameters, cheap enough to repeat."""
    every = [*_counts(), *_portfolios(), *_bonds_and_queues(), *_heavy_tails()]
    valid = dict.fromkeys(case.model for case in every)
    wanted = [checks.choice("models", name.strip(), valid) for name in models.split(",") if name]
    return [case for case in every if case.model in (wanted or valid)]


def _counts() -> Iterator[Case]:
    paper = rl.AffineHawkes(reversion=5, level=0.7, volatility=0.2, jump=1, start=0.7)
    noisy = rl.AffineHawkes(reversion=1.5, level=0.8, volatility=1.4, jump=0.6, start=2)
    yield Case(
        "AffineHawkes", "121 events", True, paper.count_at_least(121, horizon=100), slow=("twist",)
    )
    yield Case("AffineHawkes", "noisy", False, noisy.count_at_least(30, horizon=4))

    two = rl.CompoundHawkes(
        base_rates=[0.5, 0.5],
        decay=[2, 1.5],
        marks=[[0.5, 0.25], [0.3, 0.4]],
        claims=[[2, 2.5], [2.5, 3]],
    )
    one = rl.CompoundHawkes(
        base_rates=[1], decay=[2], marks=[[0.8]], claims=[[1.5]], mark_law="constant"
    )
    yield Case("CompoundHawkes", "exceedance", True, two.exceedance([10, 12], horizon=5))
    yield Case("CompoundHawkes", "ruin", False, one.ruin(5, premium_rate=3.5), slow=("crude",))

    ramp = rl.CountingProcess(lambda t, past: 10 * t).count_at_least(14, horizon=1)
    yule = rl.CountingProcess(lambda t, past: 1 + len(past)).count_at_least(10, horizon=0.5)
    yield Case("CountingProcess", "Poisson", True, ramp, stats.poisson.sf(13, 5))
    yield Case("CountingProcess", "Yule", False, yule, (-math.expm1(-0.5)) ** 10)


def _portfolios() -> Iterator[Case]:
    paper = kim_portfolio().count_at_least(3, horizon=1)
    yield Case("DefaultPortfolio", "3 of 100", True, paper, slow=paper.methods[:-1])
    small = rl.DefaultPortfolio(
        common=rl.SquareRootFactor(reversion=0.8, level=0.03, volatility=0.3, start=0.02),
        reversion=[1, 1.5, 0.5, 1],
        level=[0.01, 0.02, 0.005, 0.03],
        volatility=[0.1, 0.1, 0.2, 0],
        start=[0.01, 0.02, 0, 0.03],
        loading=[1, 0.5, 0.2, 0],
        contagion=np.outer([1, 0.5, 0.2, 1], [0.1, 0.05, 0.4, 0]),
    )
    yield Case("DefaultPortfolio", "3 of 4", False, small.count_at_least(3, horizon=1))


def _bonds_and_queues() -> Iterator[Case]:
    paper = rl.JumpShortRate(
        reversion=0.1,
        level=0.08,
        volatility=0.05,
        start=0.05,
        jump_rate=1,
        jump_rate_slope=5,
        jump_pull=1,
        jump_volatility=1,
        proportional_jumps=True,
    )
    wild = rl.JumpShortRate(
        reversion=0.6,
        level=0.03,
        volatility=0.25,
        start=0.02,
        jump_rate=0.5,
        jump_rate_slope=2,
        jump_pull=3,
        jump_volatility=0.4,
    )
    yield Case("JumpShortRate", "3 years", True, paper.bond_price(3), slow=("trapezoid",))
    yield Case("JumpShortRate", "volatile", False, wild.bond_price(2), slow=("trapezoid",))

    names = ("arrival_rate", "service_rate", "arrival_amplitude", "service_amplitude")
    fast, slow = (dict(zip(names, v, strict=True)) for v in [(12.5, 17.5, 6.25, 5), (5, 15, 4, 6)])
    queue = rl.PeriodicQueue(**fast, period=0.25, service_lag=0.05)
    yield Case("PeriodicQueue", "n = 25", True, queue.overflow(50, horizon=1, start=2))
    queue = rl.PeriodicQueue(**slow, period=1.3, service_lag=0.4)
    yield Case("PeriodicQueue", "idles first", False, queue.overflow(14, horizon=4, start=3))

    tandem = rl.JacksonNetwork(
        arrival_rates=[0.1, 0], service_rates=[0.45, 0.45], routing=[[0, 1], [0, 0]]
    )
    loop = rl.JacksonNetwork(
        arrival_rates=[0.1, 0.05], service_rates=[0.5, 0.4], routing=[[0, 0.6], [0.3, 0]]
    )
    swarms = ("splitting", "guided")
    yield Case("JacksonNetwork", "tandem", True, tandem.overflow(10), slow=swarms)
    problem = loop.overflow(9, stations=[1], start=[2, 3])
    yield Case("JacksonNetwork", "feedback", False, problem, slow=swarms)


def _heavy_tails() -> Iterator[Case]:
    weibull, student = rl.IidSum(stats.weibull_min(0.75), 4), rl.IidSum(stats.t(3), 3)
    yield Case("IidSum", "Weibull", True, weibull.exceeds(25), slow=("mhfs",))
    yield Case("IidSum", "Student", False, student.exceeds(30), slow=("mhfs",))

    # With reserves this large, only one jump of the common factor can sink insurer 2.
    counts = np.meshgrid(np.arange(60), np.arange(60), np.arange(1, 60), indexing="ij")
    chance = math.prod(stats.poisson(4 * 2**i).pmf(n) for i, n in enumerate(counts))
    needed = 1e12 * (0.84 / (0.8 * counts[0] + 0.4 * counts[1] + 0.2 * counts[2]) + 1 / counts[2])
    problem = star((2.1, 4.9, 5.2, 6.3), 1e12).failure([2], horizon=2)
    limit = 2 * float(np.sum(chance * (100 / needed) ** 2.1))
    yield Case("ReinsuranceNetwork", "star", True, problem, limit)
    # A single claim must use up both reserves; the mean excess of a Lomax law is linear.
    alone = rl.ReinsuranceNetwork(
        claim_rates=[0.3],
        claim_trials=[1],
        common_factors=[],
        own_factors=[stats.lomax(4.5, scale=3)],
        common_loadings=[],
        own_loadings=[1],
        insurer_reserves=[200],
        reinsurer_reserves=[100],
        insurer_premiums=[0],
        reinsurer_premiums=[0],
        cession=[[1]],
        deductibles=0.5,
    )
    yield Case("ReinsuranceNetwork", "spillover", False, alone.spillover([0], horizon=1), 303 / 3.5)
