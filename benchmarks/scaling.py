"""How cost grows from the sources' sizes to ten times those."""

import time
import tracemalloc
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import stats

import rarelib as rl
from benchmarks.models import affine_hawkes, compound_hawkes, jump_short_rate, periodic_queue
from rarelib.compendium.sources.default_portfolios import kim_portfolio
from rarelib.compendium.sources.shi_2013_ch5 import star


def tenfold(_: Sequence[str]) -> pd.DataFrame:
    """Growth at ten times the size; 10 is linear. Memory is the peak of a run's own arrays."""
    jobs: list[tuple[str, Callable[[int], rl.Problem], str, dict[str, float], int]] = [
        ("100 names, k = 20", _defaults, "auto", {}, 3000),
        ("100 names, k = 20", _defaults, "cis", {}, 200),
        ("100 names, k = 20", _defaults, "shift", {"beta": 0.14}, 300),
        ("Hawkes horizon 10000", _hawkes, "auto", {}, 50_000),
        ("compound horizon 100", _compound, "auto", {}, 2000),
        ("bond maturity 3", _bond, "auto", {}, 20_000),
        ("queue n = 25", _queue, "auto", {}, 20_000),
        ("Jackson level 100", _tandem, "auto", {}, 3000),
        ("25 terms", _sum, "auto", {}, 20_000),
        ("12 reinsurance periods", _star, "auto", {}, 1000),
    ]
    rows = []
    for name, problem, method, settings, samples in jobs:
        base, large = (_cost(problem(factor), method, settings, samples) for factor in (1, 10))
        growth = dict(zip(("time per sample", "whole call", "memory"), large / base, strict=True))
        rows.append({"from": name, "method": method, **growth, "MiB at 10x": large[2] / 2**20})
    return pd.DataFrame(rows)


def _cost(problem: rl.Problem, method: str, settings: dict[str, float], samples: int) -> np.ndarray:
    options = {"method": method, "workers": 1, "progress": False, **settings}
    rl.estimate(problem, samples=2, rng=0, **options)
    started = time.process_time()
    run = rl.estimate(problem, samples=samples, rng=1, **options)
    seconds = time.process_time() - started
    tracemalloc.start()
    rl.estimate(problem, samples=samples // 10, rng=1, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([run.cpu_seconds, seconds, peak])


def _defaults(factor: int) -> rl.Problem:
    # A shorter horizon keeps the event rare in the larger portfolio.
    return kim_portfolio(seed=0, size=100 * factor).count_at_least(20, horizon=1 / factor)


def _hawkes(factor: int) -> rl.Problem:
    return affine_hawkes.MODEL.count_at_least(12000 * factor + 1, horizon=10000 * factor)


def _compound(factor: int) -> rl.Problem:
    return compound_hawkes.MODEL.exceedance([10, 12], horizon=100 * factor)


def _bond(factor: int) -> rl.Problem:
    return jump_short_rate.MODEL.bond_price(3 * factor)


def _queue(factor: int) -> rl.Problem:
    return periodic_queue.queue(25 * factor).overflow(50 * factor, horizon=1, start=5 * factor // 2)


def _tandem(factor: int) -> rl.Problem:
    rates = {"arrival_rates": [0.1, 0], "service_rates": [0.45, 0.45]}
    return rl.JacksonNetwork(**rates, routing=[[0, 1], [0, 0]]).overflow(100 * factor)


def _sum(factor: int) -> rl.Problem:
    return rl.IidSum(stats.lomax(0.5), 25 * factor).exceeds(1e12)


def _star(factor: int) -> rl.Problem:
    return star((2.1, 4.9, 5.2, 6.3), 1e9).failure([2], horizon=12 * factor)
