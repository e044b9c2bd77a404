"""Plain paths of the events, for users rather than for an estimator."""

import math
from typing import NamedTuple

import numpy as np

from rarelib.core.kernels import NEVER_HALT, Floats, Ints, Rng
from rarelib.models.compound_hawkes._chain import Chain, count_events, run

MAX_STORED = 10**8  # events in a path, or entries in a table of counts
CHUNK = 2**23  # events between returns to Python, where Ctrl-C is noticed


class Path(NamedTuple):
    """The increasing times of a path's events, and the type of each."""

    times: Floats
    types: Ints


def path(chain: Chain, mean: float, rng: Rng) -> Path:
    pending, now, stored = np.zeros(len(chain.log_tilt)), 0.0, 0
    room = min(int(1.05 * mean + 16 * math.sqrt(mean)) + 32, CHUNK)
    parts = []
    while stored <= MAX_STORED:
        times, types = np.empty(room), np.empty(room, np.int64)
        events = sum(run(chain, 1, pending, now, times, types, rng, NEVER_HALT)[0][0].tolist())
        parts.append(Path(times[:events], types[:events]))
        if events < room:
            return Path(*map(np.concatenate, zip(*parts, strict=True))) if stored else parts[0]
        now, stored, room = times[-1], stored + events, min(2 * room, CHUNK)
    raise ValueError(f"horizon is too long: the path has passed {MAX_STORED:.0e} events")


def counts(chain: Chain, mean: float, paths: int, rng: Rng) -> Ints:
    table = np.empty((paths, len(chain.log_tilt)), np.int64)
    step = max(1, int(CHUNK / (mean + 100)))
    for first in range(0, paths, step):
        part = table[first : first + step]
        part[:] = count_events(chain, len(part), rng, NEVER_HALT)[0]
    return table
