"""Chernoff bounds for the difference of two Poisson counts, which say how overflow comes about."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rarelib.core.kernels import Floats
from rarelib.models.periodic_queue._rates import Overflow, Series

_TINY = 1e-300  # stands for a mean of 0, whose tilt would be infinite


def saddle(gap: ArrayLike, ups: ArrayLike, downs: ArrayLike) -> tuple[Floats, Floats]:
    """The θ with ups e^θ - downs e^-θ = gap, and the log-bound on that difference occurring."""
    gap, ups, downs = np.asarray(gap, float), np.maximum(ups, _TINY), np.maximum(downs, _TINY)
    total = np.hypot(gap, 2 * np.sqrt(ups) * np.sqrt(downs))
    log_larger = np.log((total + np.abs(gap)) / 2)
    tilt = np.where(gap >= 0, log_larger - np.log(ups), np.log(downs) - log_larger)
    return tilt, total - ups - downs - tilt * gap


def log_tail_bound(gap: ArrayLike, ups: ArrayLike, downs: ArrayLike) -> Floats:
    """A bound on log P(Poisson(ups) - Poisson(downs) >= gap)."""
    tilt, log_bound = saddle(gap, ups, downs)
    return np.where(tilt > 0, log_bound, 0.0)


def durations(horizon: float, rate: float) -> Floats:
    """Lengths in (0, horizon], dense at both ends, for streams of this joint rate."""
    shortest = 1e-3 / max(rate * horizon, 1.0)
    ends = np.geomspace(shortest, 1, 768)
    # Multiples of the golden ratio meet every phase, where an even grid could meet just one.
    spread = np.arange(1, 513) * (np.sqrt(5) - 1) / 2 % 1
    return horizon * np.concatenate([ends, 1 - ends[:-1:4], spread])


class Climbs(NamedTuple):
    """Ways to gain `level` customers in a final stretch: its length, and the means over it."""

    lengths: Floats
    arrivals: Floats
    services: Floats

    @classmethod
    def of(cls, arrival: Series, service: Series, event: Overflow) -> "Climbs":
        lengths = durations(event.horizon, arrival.mean + service.mean)
        means = (rate.before(event.horizon, lengths) for rate in (arrival, service))
        return cls(lengths, *means)
