"""Ruin on the pending-offspring chain: plain simulation, and the default estimator.

From a distance x to ruin and with K children pending, Chernoff's bound on being ruined at time s is

    exp(A(s) - θ(x + rs)) Π f(s)^K,    where A and f are the finite-horizon transform at θ.

The best θ for each s, and then the worst s, describe the likeliest way to ruin from here. The
default estimator keeps looking up that saddle on a grid, and tilts by its θ and f. Far from ruin
this is Lundberg's twist. Unlike that twist it does not overshoot with a crowd of pending children,
needs no Lundberg root, and knows when ruin is likelier to come before the excitation builds up.
Most of the remaining variance arises in the last few claims, so there the path forks.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rarelib.core import checks
from rarelib.core.kernels import Floats, Halt, Ints, Rng, kernel
from rarelib.core.problem import Pilot, Sampler, refuse_long_paths
from rarelib.models.compound_hawkes._chain import SECONDS_PER_EVENT_AND_TYPE, draw_litter
from rarelib.models.compound_hawkes._dynamics import MAX_EVENTS, Dynamics
from rarelib.models.compound_hawkes._transform import profile

BRANCHES = 3
FORK = 8  # claims from ruin
MEMO = 2**13  # the look-ups that a batch remembers


class Plans(NamedTuple):
    """The tilts to choose from: a grid of times to ruin by θ, flattened in all but `bound`."""

    # The log of the bound is the product of these with (1, x, K); the first is inf past a blow-up.
    bound: Floats
    arrival: Floats
    fire: Floats  # per pending child
    claims: Floats
    f: Floats
    bits: int  # the leading binary digits of x and K that a look-up heeds; 0 for crude
    patience: float  # events between look-ups, per unit of x
    fork: float  # the x below which a path forks
    root: int  # the column of Lundberg's θ


class Floor(NamedTuple):
    """A path is abandoned once its distance to ruin, less K·worth, is above `distance`."""

    distance: float
    worth: Floats


def events_to_ruin(model: Dynamics, theta: float, reserve: float, premium: float) -> float:
    """A rough count of the events in a twisted path, whose drift mirrors the true one."""
    rates = model.event_rates()
    mean = model.claims[0] @ rates
    climb = reserve + model.claims.max() + 0.1 / theta
    return 2 + climb * rates.sum() / mean * premium / (premium - mean)


def crude(
    model: Dynamics, reserve: float, premium: float, pilot: Pilot, *, cutoff: float = 1e-8
) -> Sampler:
    """Plain paths, each abandoned once its chance of ruin is below `cutoff` times exp(-θu).

    At a distance x from ruin that chance is at most exp(-θx) Π f^K, a supermartingale.
    """
    cutoff = checks.real("cutoff", cutoff, above=0, below=1)
    theta, _ = model.adjustment(premium)
    depth, rates = -math.log(cutoff) / theta, model.event_rates()
    drift = premium - model.claims[0] @ rates
    events = refuse_long_paths(2 + depth * rates.sum() / drift, MAX_EVENTS)
    floor = Floor(reserve + depth, np.log(model.twist(np.array([theta])).f) / theta)
    plain = _plans(model, np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1, model.base.size)))
    bias = cutoff * math.exp(-theta * reserve)
    coarse = (f"With cutoff={cutoff:g} the value may be too low by up to {bias:.2g}.",)
    return Sampler(
        partial(_draw, model, plain, floor, reserve, premium),
        SECONDS_PER_EVENT_AND_TYPE * (1 + model.base.size) * events,
        indicator=True,
        warnings=coarse if cutoff > 1e-4 else (),
        details={"cutoff": cutoff, "bias_bound": bias},
    )


def steered(model: Dynamics, reserve: float, premium: float, pilot: Pilot) -> Sampler:
    theta, is_root = model.adjustment(premium)
    events = refuse_long_paths(events_to_ruin(model, theta, reserve, premium), MAX_EVENTS)
    # A mismatch of the tilt costs more on a long way, and if one large cluster causes the ruin.
    fineness = min(max(1.0 if is_root else 1.7, math.sqrt(reserve / model.claims.max() / 100)), 2.4)
    plans = _grid_of_plans(model, theta, reserve, premium, fineness, pilot)
    draw = partial(_draw, model, plans, Floor(math.inf, 0 * model.base), reserve, premium)
    cost = SECONDS_PER_EVENT_AND_TYPE * (4 + model.base.size) * (events + 30) * fineness
    return Sampler(draw, cost, details={"theta": theta})


def _grid_of_plans(
    model: Dynamics, root: float, reserve: float, premium: float, fineness: float, pilot: Pilot
) -> Plans:
    """θ is dense on both sides of `root` and near the pole; s has equal ratios."""
    claim = model.claims.max()
    nearest = min(1e-3, 0.1 / (1 + root * reserve))
    odds = np.geomspace(min(nearest * root * claim, 1.0), 10 + reserve / claim, int(56 * fineness))
    below = root * (1 - np.geomspace(1, nearest, int(28 * fineness)))
    thetas = np.concatenate([below, [root], root + (1 / claim - root) * odds / (1 + odds)])
    longest = 2 * (reserve + 10 / root) / (premium - model.claims[0] @ model.event_rates())
    times = np.geomspace(0.2 * claim / premium, longest, 8 * round(3 * fineness))
    log_bound = np.full((times.size, thetas.size), math.inf)
    excess = np.zeros((*log_bound.shape, model.base.size))
    for column, theta in enumerate(thetas):
        pilot.check()
        z = np.exp(model.log_claim_transform(np.array([theta])))
        steps, excesses, log_transform = profile(model, z, longest)
        s = times[times <= steps[-1]]
        log_bound[: s.size, column] = np.interp(s, steps, log_transform - theta * premium * steps)
        for j, each in enumerate(excesses.T):
            excess[: s.size, column, j] = np.interp(s, steps, each)
    # The last claim overshoots, so aim one claim beyond ruin.
    plans = _plans(model, thetas, log_bound - thetas * claim, excess)
    patience = 0.16 / (claim * fineness**2)
    bits = 1 + round(fineness)
    return plans._replace(bits=bits, patience=patience, fork=FORK * claim, root=below.size)


def _plans(model: Dynamics, thetas: Floats, log_bound: Floats, excess: Floats) -> Plans:
    log_z = np.array([model.log_claim_transform(theta) for theta in thetas[:, None]])
    value = np.exp([log_z + model.log_litter_transform(row) for row in excess])  # G
    bound = np.dstack([log_bound, np.broadcast_to(-thetas, log_bound.shape), np.log1p(excess)])
    claims = model.claims / (1 + bound[..., [1]] * model.claims)
    tables = (model.base * value, model.decay * value / (1 + excess), claims, 1 + excess)
    arrival, fire, claims, f = (table.reshape(log_bound.size, -1) for table in tables)
    return Plans(bound, arrival, fire, claims, f, bits=0, patience=0.0, fork=0.0, root=0)


@kernel
def _draw(
    model: Dynamics,
    plans: Plans,
    floor: Floor,
    reserve: float,
    premium: float,
    rng: Rng,
    size: int,
    halt: Halt,
) -> Floats:
    """Waiting times are tilted by θ too, which leaves a ratio of total rates for each event."""
    base, decay, litters, _, geometric = model
    bound, arrival, fire, mean_claim, f, bits, patience, fork, root = plans
    d, log_weights = base.size, np.empty(size)
    ratios = litters / (1 + litters)
    slopes = bound.reshape(-1, 2 + d)
    pending, at_fork, below = np.zeros(d), np.zeros(d), np.zeros(d)
    state = np.ones(2 + d)  # 1, x and K, rounded
    digits, drop = state.view(np.int64), 52 - bits
    keys, memo = np.zeros(MEMO, np.int64), np.zeros(MEMO, np.uint64)
    best = np.zeros(bound.shape[0], np.int64)
    for sample in range(size):
        distance, log_ratio, ratio, credit, plan = reserve, 0.0, 1.0, 0.0, np.uint64(0)
        saved, left, score = (distance, log_ratio, ratio, plan), -1, -math.inf
        for i in range(d):
            pending[i] = 0
        while not halt[0]:
            if distance < fork and left < 0:
                ratio /= BRANCHES
                saved, left = (distance, log_ratio, ratio, plan), BRANCHES - 1
                for i in range(d):
                    at_fork[i] = pending[i]
            if credit <= 0:
                credit = patience * distance if bits else math.inf
                state[1], key = distance, 1
                for i in range(d):
                    state[2 + i] = pending[i]
                for i in range(1, 2 + d):
                    leading = (digits[i] + (1 << (drop - 1))) >> drop
                    digits[i], key = leading << drop, (key + leading) * 6364136223846793005
                slot = (key >> 40) & (MEMO - 1)
                if keys[slot] != key:
                    keys[slot], memo[slot] = key, _saddle(bound, root, state, best)
                old, plan = plan, memo[slot]
                log_ratio += (slopes[plan, 1] - slopes[old, 1]) * distance
                for i in range(d):
                    log_ratio += (slopes[plan, 2 + i] - slopes[old, 2 + i]) * pending[i]
            credit -= 1
            total, clock = 0.0, -slopes[plan, 1] * premium
            for i in range(d):
                below[i] = total
                total += arrival[plan, i] + fire[plan, i] * pending[i]
                clock += base[i] + decay[i] * pending[i]
            wait = 1 / clock
            ratio *= total * wait
            if not 1e-100 < ratio < 1e100:
                log_ratio, ratio = log_ratio + math.log(ratio), 1.0
            pick, j = rng.random() * total, np.uint64(0)
            for i in range(1, d):
                j += np.uint64(pick >= below[i])
            pending[j] -= (pick - below[j] >= arrival[plan, j]) & (pending[j] > 0)
            distance += premium * wait * rng.standard_exponential()
            distance -= mean_claim[plan, j] * rng.standard_exponential()
            if distance < 0:
                # Averaged over its overshoot and its litter, the last event contributes 1/G_j.
                for i in range(d):
                    log_ratio -= slopes[plan, 2 + i] * pending[i]
                ratio *= decay[j] / (fire[plan, j] * f[plan, j])
                score = np.logaddexp(score, log_ratio + math.log(ratio)) if bits else 0.0
                if left <= 0:
                    break
                (distance, log_ratio, ratio, plan), left, credit = saved, left - 1, 0.0
                for i in range(d):
                    pending[i] = at_fork[i]
                continue
            for i in range(d):
                if geometric:
                    some = f[plan, i] * ratios[i, j]
                    mean = some / (1 - some)
                else:
                    mean = f[plan, i] * litters[i, j]
                    some = 1 - math.exp(-mean)
                pending[i] += draw_litter(1 - rng.random(), mean, some, geometric)
            if distance > floor.distance:
                outlook = distance
                for i in range(d):
                    outlook -= floor.worth[i] * pending[i]
                if outlook > floor.distance:
                    break
        log_weights[sample] = score
    return log_weights


@kernel
def _saddle(bound: Floats, root: int, state: Floats, best: Ints) -> int:
    """The plan whose bound is least over θ and then largest over s.

    The bound is convex in θ, so each row's search goes downhill from where it last ended.
    """

    def height(s: int, column: int) -> float:
        total = 0.0
        for i in range(state.size):
            total += bound[s, column, i] * state[i]
        return total

    worst, top = 0, -math.inf
    for s in range(best.size):
        lowest = height(s, best[s])
        for direction in (1, -1):
            while lowest > top and 0 <= best[s] + direction < bound.shape[1]:
                beside = height(s, best[s] + direction)
                if not beside < lowest:
                    break
                best[s], lowest = best[s] + direction, beside
        if lowest > top:
            worst, top = s, lowest
    if 0 < worst < best.size - 1:
        # If the bound at the root is flat in s and its slope in θ changes sign, then the saddle is
        # at the root itself, between two rows. Missing it would cost a little on every event.
        early, late = height(worst - 1, root), height(worst + 1, root)
        turns = height(worst - 1, root + 1) < early and height(worst + 1, root - 1) < late
        if turns and abs(late - early) < 0.05:
            return worst * bound.shape[1] + root
    return worst * bound.shape[1] + best[worst]
