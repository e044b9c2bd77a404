"""The paper's estimators: one constant exponential twist, simulated on the intensities.

Type j fires at rate f_j(λ_j + X_j), claims and exponential marks are tilted, and a path stopped at
τ has the likelihood ratio exp(Λ(θ)τ - θ·Z - b·X), with b_i = (f_i - 1)/α_i.
"""

import math
from functools import partial

import numpy as np

from rarelib.core.kernels import Floats, Halt, Ints, Rng, kernel
from rarelib.core.problem import Pilot, Refused, Sampler, refuse_long_paths
from rarelib.models.compound_hawkes._dynamics import MAX_EVENTS, Dynamics, Twist
from rarelib.models.compound_hawkes._exceedance import SECONDS_PER_GAMMA, draw_claims
from rarelib.models.compound_hawkes._ruin import events_to_ruin

SECONDS_PER_EVENT_AND_TYPE = 30e-9


def lundberg_twist(model: Dynamics, premium: float) -> Twist:
    theta, is_root = model.adjustment(premium)
    if not is_root:
        highest = model.cumulant(np.array([theta])) / theta
        raise Refused(
            f"Lundberg's equation has no root for a premium_rate above {highest:.6g}, got "
            f"{premium:g}; method 'auto' needs none"
        )
    return model.twist(np.array([theta]))


def twist_ruin(model: Dynamics, reserve: float, premium: float, pilot: Pilot) -> Sampler:
    twist = lundberg_twist(model, premium)
    twisted, theta = model.twisted(twist.theta, twist.f - 1), float(twist.theta[0])
    events = refuse_long_paths(events_to_ruin(model, theta, reserve, premium), MAX_EVENTS)
    draw = partial(_draw_ruin, twisted, _worth(model, twist), theta, reserve, premium)
    cost = SECONDS_PER_EVENT_AND_TYPE * model.base.size * events
    return Sampler(draw, cost, details={"theta": theta})


def twist_exceedance(model: Dynamics, levels: Floats, horizon: float, pilot: Pilot) -> Sampler:
    twist = model.twist(model.best_theta(levels / horizon))
    twisted = model.twisted(twist.theta, twist.f - 1)
    events = refuse_long_paths(twisted.mean_events(horizon), MAX_EVENTS)
    draw = partial(_draw_exceedance, twisted, _worth(model, twist), twist, levels, horizon)
    cost = SECONDS_PER_EVENT_AND_TYPE * model.base.size * (2 + events)
    cost += SECONDS_PER_GAMMA * model.claims.size
    return Sampler(draw, cost, details={"theta": tuple(twist.theta.tolist())})


def _worth(model: Dynamics, twist: Twist) -> Floats:
    """b, per unit of the twisted excitation fX."""
    return (twist.f - 1) / (model.decay * twist.f)


def _draw_ruin(
    twisted: Dynamics,
    worth: Floats,
    theta: float,
    reserve: float,
    premium: float,
    rng: Rng,
    size: int,
    halt: Halt,
) -> Floats:
    _, loss, excitement = _run(twisted, worth, math.inf, reserve, premium, rng, size, halt)
    return -theta * loss - excitement


def _draw_exceedance(
    twisted: Dynamics,
    worth: Floats,
    twist: Twist,
    levels: Floats,
    horizon: float,
    rng: Rng,
    size: int,
    halt: Halt,
) -> Floats:
    counts, _, excitement = _run(twisted, worth, horizon, math.inf, 0.0, rng, size, halt)
    claims = draw_claims(twisted.claims, counts, rng)
    log_ratio = twist.cumulant * horizon - np.einsum("pk,k->p", claims, twist.theta) - excitement
    return np.where((claims >= levels).all(axis=1), log_ratio, -math.inf)


@kernel
def _run(
    model: Dynamics,
    worth: Floats,
    horizon: float,
    reserve: float,
    premium: float,
    rng: Rng,
    size: int,
    halt: Halt,
) -> tuple[Ints, Floats, Floats]:
    """Thin against the current total rate, up to `horizon` or ruin. Gives N, Y and b·X."""
    base, decay, litters, claims, random_marks = model
    d = base.size
    counts, losses, excitement = np.zeros((size, d), np.int64), np.empty(size), np.zeros(size)
    excitation = np.zeros(d)
    for path in range(size):
        now = loss = 0.0
        while loss <= reserve and now < horizon and not halt[0]:
            bound = 0.0
            for i in range(d):
                bound += base[i] + excitation[i]
            step = min(rng.standard_exponential() / bound, horizon - now)
            now = horizon if step == horizon - now else now + step
            loss -= premium * step
            pick, total, j = rng.random() * bound, 0.0, np.uint64(0)
            for i in range(d):
                excitation[i] *= math.exp(-decay[i] * step)
                total += base[i] + excitation[i]
                j += np.uint64(pick >= total)
            if pick < total and now < horizon:
                counts[path, j] += 1
                for i in range(d):
                    mark = rng.standard_exponential() if random_marks else 1.0
                    excitation[i] += decay[i] * litters[i, j] * mark
                if reserve < math.inf:
                    loss += claims[0, j] * rng.standard_exponential()
        losses[path] = loss
        for i in range(d):
            excitement[path] += worth[i] * excitation[i]
            excitation[i] = 0
    return counts, losses, excitement
