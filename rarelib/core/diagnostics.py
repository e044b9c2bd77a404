"""From moments to a value and its error, and the reasons not to trust that error."""

import math
from typing import NamedTuple

import numpy as np

from rarelib.core.kernels import Floats
from rarelib.core.moments import CUBES, FOURTHS, HITS, LOG_UNIT, MEAN, ONES, SQUARES, Moments
from rarelib.core.problem import OneMinus, Output

FEW = 30  # hits, misses or effective samples below which the normal approximation is poor
UNSTEADY_VARIANCE = 0.2  # relative variance of the sample variance; 1/m if m weights carry it
# Skewness of the mean beyond which Cochran's rule distrusts the normal approximation. A run that
# comes out low then has too small an error too, which matters once that error is large.
SKEWED, LARGE_ERROR = 0.2, 0.05
HEAVY_TAIL = 0.7  # Pareto shape beyond which averages converge too slowly to be of use


class Reading(NamedTuple):
    """What the moments say about one output."""

    log_value: float
    rel_error: float
    hits: int
    effective_samples: float


def read(moments: Moments, output: Output) -> Reading:
    """An output's value and error; for a ratio, by the delta method."""
    if isinstance(output, OneMinus):
        rest = read(moments, output.score)
        if rest.log_value >= 0:
            return rest._replace(log_value=-math.inf, rel_error=math.inf)
        mean = math.exp(rest.log_value)
        rel_error = rest.rel_error * mean / (1 - mean) if rest.hits else math.inf
        return rest._replace(log_value=math.log1p(-mean), rel_error=rel_error)
    if isinstance(output, tuple):
        return _read_ratio(moments, *output)
    n, row = moments.samples, moments.scores[output].tolist()
    hits = int(row[HITS])
    if hits == 0:
        return Reading(-math.inf, math.inf, 0, 0.0)
    spread = row[SQUARES] / (n * row[MEAN] ** 2)
    rel_error = math.sqrt(spread / (n - 1)) if n > 1 else math.inf
    log_value = row[LOG_UNIT] + math.log(row[MEAN])
    return Reading(log_value, rel_error, hits, n / (1 + spread))


def _read_ratio(moments: Moments, top: int, bottom: int) -> Reading:
    numerator, denominator = read(moments, top), read(moments, bottom)
    variance = numerator.rel_error**2 + denominator.rel_error**2
    if math.isfinite(variance):
        pair = (moments.pairs == (top, bottom)).all(axis=1)
        scale = (
            moments.samples * (moments.samples - 1.0) * moments.scores[[top, bottom], MEAN].prod()
        )
        variance -= 2 * moments.cross[pair][0] / scale
    return Reading(
        numerator.log_value - denominator.log_value if denominator.hits else math.nan,
        math.sqrt(max(variance, 0.0)),
        min(numerator.hits, denominator.hits),
        min(numerator.effective_samples, denominator.effective_samples),
    )


def is_indicator(moments: Moments, score: int) -> bool:
    """Whether every weight so far was 0 or 1, with at least one hit."""
    return bool(0 < moments.scores[score, ONES] == moments.scores[score, HITS])


def doubts(moments: Moments, output: Output) -> tuple[str, ...]:
    """Sentences that say why this output's error bar cannot be trusted; none if it can."""
    if isinstance(output, OneMinus):
        if read(moments, output.score).log_value >= 0:
            return ("The complement came out above 1: the value is unknown, not zero.",)
        output = output.score
    scores = list(output) if isinstance(output, tuple) else [output]
    if isinstance(output, tuple) and is_indicator(moments, output[1]):
        scores.pop()  # dividing by a count of hits adds no doubt to the numerator's
    return tuple(filter(None, (_doubt(moments, score) for score in scores)))[:1]


def _doubt(moments: Moments, score: int) -> str | None:
    n, (_, rel_error, hits, effective) = moments.samples, read(moments, score)
    if hits == 0:
        return f"No hits in {n:,} samples: the value is unknown, not zero."
    if hits < FEW:
        return f"Only {hits} hits in {n:,} samples: too few to trust the error bar."
    if is_indicator(moments, score):
        few_misses = f"Only {n - hits} misses in {n:,} samples: too few to trust the error bar."
        return few_misses if n - hits < FEW else None
    if effective < FEW:
        return (
            f"A few weights dominate: {n:,} samples are worth only {effective:.1f} equal ones, "
            "and the true error may be much larger than stated."
        )
    row = moments.scores[score].tolist()
    if row[SQUARES] <= n * (1e-13 * row[MEAN]) ** 2:  # equal up to rounding
        return None
    unsteadiness = row[FOURTHS] / row[SQUARES] ** 2 - 1 / n
    if unsteadiness > UNSTEADY_VARIANCE:
        return (
            f"A few weights dominate the variance: about {1 / unsteadiness:.0f} of {n:,} carry "
            "it, and the true error may be much larger than stated."
        )
    if rel_error > LARGE_ERROR and row[CUBES] > SKEWED * row[SQUARES] ** 1.5:
        return "The weights are too skewed for so few samples: the value may be too low."
    if score == 0 and unsteadiness > UNSTEADY_VARIANCE / 4:
        shape = tail_shape(moments.tail, hits)
        if shape > HEAVY_TAIL:
            return (
                f"The largest weights have a heavy tail (Pareto shape {shape:.2f}): "
                "the true error may be much larger than stated."
            )
    return None


def tail_shape(largest_logs: Floats, hits: int) -> float:
    """Shape of a generalised Pareto law fitted to the largest weights; -inf if they are tied.

    The fit is that of Zhang and Stephens, "A new and efficient estimation method for the
    generalized Pareto distribution" (2009): a likelihood-weighted mean over a small grid.
    """
    length = min(hits // 5, round(3 * math.sqrt(hits))) + 1
    top = np.exp(np.sort(largest_logs)[-length:] - largest_logs.max())
    excess = top[1:] - top[0]
    if excess.size < 5 or excess[excess.size // 4] <= 1e-12:
        return -math.inf
    grid = np.arange(40) + 0.5
    slopes = (np.sqrt(40 / grid) - 1) / (3 * excess[excess.size // 4]) - 1 / excess[-1]
    slopes = slopes[slopes != 0]
    shapes = np.log1p(np.outer(slopes, excess)).mean(axis=1)
    log_likelihood = excess.size * (np.log(slopes / shapes) - shapes)
    slope = np.average(slopes, weights=np.exp(log_likelihood - log_likelihood.max()))
    return float(np.log1p(slope * excess).mean())
