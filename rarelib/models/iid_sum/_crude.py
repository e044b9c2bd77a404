"""Plain simulation."""

import math
from functools import partial

import numpy as np

from rarelib.core.kernels import Floats, Halt, Rng, kernel
from rarelib.core.problem import Pilot, Sampler
from rarelib.models.iid_sum._event import Event
from rarelib.models.iid_sum._law import LOMAX, WEIBULL, Law, quantile


def crude(event: Event, pilot: Pilot) -> Sampler:
    law, warnings = event.law(pilot)
    draw = partial(_draw, law, event.terms, event.level)
    return Sampler(draw, event.terms * term_seconds(law), indicator=True, warnings=warnings)


def term_seconds(law: Law) -> float:
    """The rough cost of drawing one term."""
    return 3e-8 if law.kind in (LOMAX, WEIBULL) else 1.5e-7


@kernel
def _draw(law: Law, terms: int, level: float, rng: Rng, size: int, halt: Halt) -> Floats:
    logs = np.empty(size)
    for i in range(size):
        total = 0.0
        for _ in range(terms):
            total += quantile(law, rng.standard_exponential())
        logs[i] = 0.0 if total > level else -math.inf
    return logs
