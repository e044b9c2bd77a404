"""The stopping rule of Karim, Laeven and Mandjes, and the errors that it leaves in their tables."""

import math
from typing import Any, NamedTuple

import numpy as np

import rarelib as rl
from rarelib.compendium.table import Table
from rarelib.core.kernels import Floats, Rng

MIN_RUNS = 30  # as printed, the rule is met by the first run, whose sample variance is 0
MIN_HITS = 10
MAX_RUNS = 3_000_000  # in one experiment

Pair = tuple[float, float]
UNKNOWN = (math.nan, math.nan)


class Experiments(NamedTuple):
    """Repeated runs of the rule. Pairs are a value and its standard error."""

    estimate: Pair = UNKNOWN
    variance: Pair = UNKNOWN
    runs: Pair = UNKNOWN
    # The relative standard deviations of what a single experiment reports.
    variance_spread: float = math.nan
    runs_spread: float = math.nan
    seconds_per_run: float = math.nan


def stopping_time(weights: Floats, precision: float) -> int | None:
    """The first n at which the relative standard error is below `precision`: equation (E.2)."""
    n = np.arange(1, weights.size + 1)
    total, squares = np.cumsum(weights), np.cumsum(weights**2)
    precise = squares - total**2 / n < (precision * total) ** 2
    stop = precise & (n >= MIN_RUNS) & (np.cumsum(weights > 0) >= MIN_HITS)
    return int(stop.argmax()) + 1 if stop.any() else None


def experiments(
    problem: rl.Problem, method: str, *, precision: float, repeats: int, rng: Rng, **settings: Any
) -> Experiments:
    """Run the rule `repeats` times. All is NaN if the method refuses or needs too many runs.

    The estimate and the variance pool every run drawn, so stopping does not bias them.
    """
    try:
        trial = rl.estimate(problem, method=method, samples=2000, rng=rng, **settings)
    except rl.Refused:
        return Experiments()
    if trial.value == trial.rel_error == 0:  # the event is impossible
        return Experiments()
    unit = trial.log_value if trial.hits else 0.0  # weights may underflow
    guess = trial.relative_variance / precision**2 if trial.hits >= MIN_HITS else 100_000
    seconds = trial.cpu_seconds / max(trial.samples, 1)
    waiting, powers, counts = np.empty(0), np.zeros(5), list[int]()
    while len(counts) < repeats:
        if waiting.size > MAX_RUNS:
            return Experiments(seconds_per_run=seconds)
        wanted = 1.1 * (repeats - len(counts)) * (np.mean(counts) if counts else guess)
        size = int(min(max(wanted, 2000), 500_000))
        logs = rl.log_weights(problem, method=method, samples=size, rng=rng, **settings)
        hits = np.exp(logs[logs > -math.inf] - unit)
        powers += [size, *((hits**order).sum() for order in (1, 2, 3, 4))]
        waiting = np.append(waiting, np.exp(logs - unit))
        while len(counts) < repeats and (n := stopping_time(waiting, precision)):
            counts.append(n)
            waiting = waiting[n:]
    drawn, (_, mean, second, third, fourth) = powers[0], powers / powers[0]
    variance, runs, scale = second - mean**2, float(np.mean(counts)), math.exp(unit)
    if variance <= 1e-12 * second:  # the event is certain
        return Experiments((mean * scale, 0.0), (0.0, 0.0), (runs, 0.0), 0.0, 0.0, seconds)
    # The delta method, for the sample variance v and for the run count v/(εp)².
    skew = (third - 3 * mean * second + 2 * mean**3) / (variance * mean)
    of_variance = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2 - 1
    runs_spread = math.sqrt(max(of_variance - 4 * skew + 4 * variance / mean**2, 0) / runs)
    return Experiments(
        estimate=(mean * scale, scale * math.sqrt(variance / drawn)),
        variance=(variance * scale**2, variance * scale**2 * math.sqrt(of_variance / drawn)),
        runs=(runs, runs * runs_spread / math.sqrt(repeats)),
        variance_spread=math.sqrt(of_variance / runs),
        runs_spread=runs_spread,
        seconds_per_run=seconds,
    )


def judge(
    table: Table, row: float, column: str, ours: Pair, spread: float, cause: str = "", **others: Any
) -> None:
    """Judge a cell whose printed value has the relative standard deviation `spread`.

    `others` are further values of ours, as for `Table.judge`. If the printed digits fit but the
    power of ten does not, that is given as the cause.
    """
    best = others.get("exact") or others.get("check") or ours
    value = best.value if isinstance(best, rl.Estimate) else float(np.ravel(best)[0])
    printed = table.printed(row, column)
    if printed > 0 and value > 0:
        shift = round(math.log10(value / printed))
        if shift and abs(printed * 10.0**shift / value - 1) < 4 * spread:
            cause = f"The digits fit, but the exponent is wrong: read {printed * 10.0**shift:.2e}."
    table.judge(row, column, ours, source_error=spread * value, cause=cause, **others)
