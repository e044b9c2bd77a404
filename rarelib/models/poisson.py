"""Poisson draws and tails for compiled code."""

import math

from rarelib.core.kernels import Rng, inlined, kernel


@inlined
def draw_poisson(rng: Rng, mean: float, chance_of_zero: float) -> int:
    """Poisson(mean). Given exp(-mean), a small mean costs one uniform and no exponential."""
    if mean > 10:
        return rng.poisson(mean)
    uniform, term, count = rng.random(), chance_of_zero, 0
    while uniform > term > 0:
        uniform -= term
        count += 1
        term *= mean / count
    return count


@kernel
def log_poisson_tail(k: int, mean: float) -> float:
    """log P(Poisson(mean) >= k), summing outwards from k on the side where terms fall."""
    if k <= 0:
        return 0.0
    if mean == 0:
        return -math.inf
    upper = k > mean
    j = k if upper else k - 1
    log_first = j * math.log(mean) - mean - math.lgamma(j + 1)
    term = total = 1.0
    while term > 1e-17 * total:
        term *= mean / (j + 1) if upper else j / mean
        j += 1 if upper else -1
        total += term
    return log_first + math.log(total) if upper else math.log1p(-math.exp(log_first) * total)
