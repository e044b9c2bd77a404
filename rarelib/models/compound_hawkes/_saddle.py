"""The tilt that gives the best Chernoff bound on an exceedance at a finite horizon.

Besides Z_k >= level_k, the event implies at least one claim on output k, and at least one
immigrant that can lead to such a claim. Tilting for these too changes nothing on long horizons,
and keeps the event common when events themselves are rare.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarelib.core.kernels import Floats
from rarelib.models.compound_hawkes._dynamics import Dynamics
from rarelib.models.compound_hawkes._newton import saddle
from rarelib.models.compound_hawkes._transform import TINY, integrals

MAX_TYPES_TO_SPLIT = 12


class Tilt(NamedTuple):
    theta: Floats
    log_z: Floats  # per event of each type
    log_boost: Floats  # per immigrant of each type, on top of that
    counts: Floats  # the tilted mean number of events of each type


def log_transform(
    model: Dynamics,
    horizon: float,
    log_z: Floats,
    directions: Floats,
    *,
    base: Floats | None = None,
    start: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The tilted mean number of immigrants of each type, and its total's slopes in log z."""
    base = model.base if base is None else base
    nudges = directions if directions.size else np.zeros((1, log_z.size))
    z = np.exp(np.minimum(log_z, 700) + 1j * TINY * nudges)
    areas, _ = integrals(model, z, horizon, start=start)
    return base * areas[0].real, (areas.imag / TINY @ base)[: len(directions)]


def with_first_claims_apart(model: Dynamics, horizon: float) -> Dynamics:
    """Where a claim takes a rare child, give the first claim of a lineage types of its own.

    Those can then be tilted hard without making their descendants explode.
    """
    for output in range(len(model.claims)):
        types, d = model.claims[output] > 0, model.base.size
        if d <= MAX_TYPES_TO_SPLIT and model.litters[types][:, ~types].any():
            _, (claims,) = log_transform(model, horizon, np.zeros(d), 1.0 * types[None])
            if claims < 0.5:
                model = model.split_after(types)
    return model


def best_tilt(model: Dynamics, levels: Floats, horizon: float, check: Callable[[], None]) -> Tilt:
    claimants = np.unique([model.firsts(row > 0) for row in model.claims], axis=0)
    founders = np.unique([model.ancestors(row) & (model.base > 0) for row in claimants], axis=0)
    cuts = [levels.size, levels.size + len(claimants)]
    needed = np.concatenate([levels, np.ones(len(claimants) + len(founders))])

    def unpack(x: Floats) -> tuple[Floats, Floats, Floats]:
        theta, per_claim, per_founder = np.split(x, cuts)
        log_z = model.log_claim_transform(theta) + per_claim @ claimants
        return theta, log_z, per_founder @ founders

    def cumulant(x: Floats, wanted: NDArray[np.intp]) -> tuple[float, Floats]:
        check()
        theta, log_z, log_boost = unpack(x)
        directions = np.vstack([model.tilted_claims(theta), claimants])[wanted[wanted < cuts[1]]]
        base = model.base * np.exp(np.minimum(log_boost, 700))
        immigrants, means = log_transform(model, horizon, log_z, directions, base=base)
        means = np.append(means, (founders @ immigrants)[wanted[wanted >= cuts[1]] - cuts[1]])
        return immigrants.sum(), means

    start = np.zeros(needed.size)
    for index in np.argsort(founders.sum(axis=1)):
        mean = horizon * model.base * np.exp(unpack(start)[2]) @ founders[index]
        start[cuts[1] + index] = -math.log(min(max(mean, 1e-300), 1))
    poles = np.append(1 / model.claims.max(axis=1), np.full(needed.size - levels.size, math.inf))
    theta, log_z, log_boost = unpack(saddle(cumulant, needed, start, poles, tolerance=1e-4))
    base = model.base * np.exp(log_boost)
    _, counts = log_transform(model, horizon, log_z, np.eye(base.size), base=base)
    return Tilt(theta, log_z, log_boost, counts)
