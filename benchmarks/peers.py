"""Other packages, timed in the same run. They come with the `peers` extra."""

import importlib.util
import itertools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import rarelib as rl
from benchmarks.work import seconds_to_1_percent

MODULES = ("tick", "hawkesbook", "hawkes", "openturns")
# Base rates, and the mean offspring of column in row. One decay, since hawkes-rs has no more.
DECAY = 2.0
PROCESSES = {
    "one type": (np.array([0.7]), np.array([[0.2]])),
    "two types": (np.array([0.5, 0.5]), np.array([[0.25, 0.125], [0.2, 0.27]])),
}
HORIZONS = {"one long path": 1e5, "many short paths": 20.0}


def installed() -> bool:
    return all(importlib.util.find_spec(name) for name in MODULES)


def hawkes(_: Sequence[str]) -> pd.DataFrame:
    """CPU nanoseconds per event (target: half the fastest peer's). Peers yield whole paths."""
    rows = []
    for (name, process), (shape, horizon) in itertools.product(PROCESSES.items(), HORIZONS.items()):
        theirs = {peer: _per_event(run) for peer, run in _peers(*process, horizon).items()}
        ours = {kind: _per_event(run) for kind, run in _ours(*process, horizon).items()}
        ratios = {f"ratio, {kind}": min(theirs.values()) / cost for kind, cost in ours.items()}
        ours = {f"our {kind}": cost for kind, cost in ours.items()}
        rows.append({"case": f"{name}, {shape}", **theirs, **ours, **ratios})
    return pd.DataFrame(rows)


def _ours(base: np.ndarray, offspring: np.ndarray, horizon: float) -> dict[str, Callable[[], int]]:
    rng, paths = np.random.Generator(np.random.SFC64(1)), math.ceil(1e6 / horizon)
    model = rl.CompoundHawkes(
        base_rates=base,
        decay=[DECAY] * base.size,
        marks=DECAY * offspring,
        claims=np.ones((1, base.size)),
        mark_law="constant",
    )
    runs = {
        "paths": lambda: model.path(horizon, rng=rng).times.size,
        "counts": lambda: int(model.counts(horizon, paths=paths, rng=rng).sum()),
    }
    if base.size == 1:
        level, jump = base.item(), DECAY * offspring.item()
        plain = rl.AffineHawkes(reversion=DECAY, level=level, volatility=0, jump=jump, start=level)
        runs["paths"] = lambda: plain.event_times(horizon, rng=rng).size
    return runs


def _peers(base: np.ndarray, offspring: np.ndarray, horizon: float) -> dict[str, Callable[[], int]]:
    import hawkesbook
    from hawkes import multivariate, univariate
    from tick.hawkes import SimuHawkesExpKernels

    seeds = itertools.count(1)
    simulator = SimuHawkesExpKernels(offspring, DECAY, base, horizon, seed=1, verbose=False)

    def tick() -> int:
        simulator.reset()
        simulator.simulate()
        return simulator.n_total_jumps

    if base.size == 1:
        single = univariate.Parameters(base.item(), offspring.item(), DECAY)
        theta = np.array([base.item(), DECAY * offspring.item(), DECAY])
        return {
            "tick": tick,
            "hawkesbook": lambda: len(hawkesbook.exp_simulate_by_thinning(theta, horizon)),
            "hawkes-rs": lambda: univariate.simulate(single, horizon, next(seeds)).size,
        }
    several = multivariate.Parameters(base, offspring, DECAY)
    mutual = (base, np.ascontiguousarray(DECAY * offspring.T), np.full(base.size, DECAY))
    return {
        "tick": tick,
        "hawkesbook": lambda: len(hawkesbook.mutual_exp_simulate_by_thinning(mutual, horizon)),
        "hawkes-rs": lambda: sum(map(len, multivariate.simulate(several, horizon, next(seeds)))),
    }


def _per_event(run: Callable[[], int]) -> float:
    """The best of three stretches, after a call that compiles."""
    run()
    costs = []
    for _ in range(3):
        events, started = 0, time.process_time()
        while time.process_time() - started < 0.1:
            before = events
            while events - before < 20_000:  # reading the clock costs as much as a short path
                events += run()
        costs.append(1e9 * (time.process_time() - started) / events)
    return min(costs)


def sums(_: Sequence[str]) -> pd.DataFrame:
    """Seconds to 1% for four terms (target: 100 times faster than OpenTURNS at its best)."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    cases = {
        "Lomax(1.5) above 1e5": (stats.lomax(1.5), ot.Pareto(1, 1.5, -1), 1e5),
        "Weibull(0.75) above 55": (stats.weibull_min(0.75), ot.WeibullMin(1, 0.75), 55),
    }
    rows = []
    for name, (law, their_law, b) in cases.items():
        problem = rl.IidSum(distribution=law, terms=4).exceeds(b)
        terms = ot.RandomVector(ot.JointDistribution([their_law] * 4))
        total = ot.LinearFunction([0] * 4, [0], ot.Matrix([[1] * 4]))
        event = ot.ThresholdEvent(ot.CompositeRandomVector(total, terms), ot.Greater(), b)
        truth = rl.exact(problem).value
        algorithms = {
            "subset sampling": lambda share, event=event: ot.SubsetSampling(event, 2.0, share),
            "cross entropy": lambda share, event=event: (
                ot.StandardSpaceCrossEntropyImportanceSampling(event, share)
            ),
        }
        theirs = {label: _their_seconds(build, 0.1, truth) for label, build in algorithms.items()}
        rl.estimate(problem, samples=10, rng=0)
        ours = float(np.median([seconds_to_1_percent(problem) for _ in range(9)]))
        rows.append({"case": name, **theirs, "ours": ours, "ratio": min(theirs.values()) / ours})
    return pd.DataFrame(rows)


def _their_seconds(build: Callable[[float], Any], share: float, truth: float) -> float:
    """Extrapolated from the true error of 30 runs of 20,000 samples a stage."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(1)
    errors, started = [], time.perf_counter()
    for _ in range(30):
        algorithm = build(share)
        algorithm.setBlockSize(1000)
        algorithm.setMaximumOuterSampling(20)
        algorithm.setMaximumCoefficientOfVariation(0)
        algorithm.run()
        errors.append(algorithm.getResult().getProbabilityEstimate() / truth - 1)
    return (time.perf_counter() - started) / 30 * float(np.mean(np.square(errors))) / 0.01**2
