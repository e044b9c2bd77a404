"""The default estimator: each event is drawn from the true intensity, scaled to stay on schedule.

Given the past, let F be the integral of the intensity up to the horizon if nothing more happened.
The next event comes after a share x of F, and the true density of x is F exp(-Fx). We draw x on
[0, 1] with a density proportional to exp(-zx), so the event comes in time, never where the
intensity is 0, and in whatever shape the intensity has. The pace z is a function of F, the events
still needed and the time left, which a pilot fits by weighted maximum likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rarelib.core.kernels import Floats, Halt, Rng, inlined, kernel
from rarelib.core.problem import OneMinus, Pilot, Sampler
from rarelib.core.weights import log_mean, relative_variance
from rarelib.models.counting_process._plain import (
    TOLERANCE,
    Count,
    Setup,
    draw_uniform,
    set_up,
    uniform_times,
)
from rarelib.models.counting_process._quadrature import Grid, integrate, time_of

MAX_ROUNDS = 8
FEWEST_PATHS = 64
FEATURES = 9
# A recorded step holds the features, then these.
LOG_REACH, SHARE, DRAWN = range(FEATURES, FEATURES + 3)
LOG_SLOWEST, LOG_FASTEST = -7.0, 30.0
# Of the complement's paths. It bounds their weights, whichever way of falling short the fit missed.
TRUE_PACE_SHARE = 0.4


def guided(
    function: Callable[..., Any],
    event: Count,
    pilot: Pilot,
    *,
    tolerance: float = TOLERANCE,
    panels: int | None = None,
) -> Sampler:
    setup = set_up(function, event, pilot, tolerance, panels)
    slopes = np.zeros(FEATURES)  # the true pace, z = F
    if event.one_integral:
        return setup.sampler(partial(_draw, setup, slopes), setup.usual_panels, times="true")
    paths = int(np.clip(20_000 / event.k, FEWEST_PATHS, 96 if setup.intensity.obstacle else 256))
    slopes, log_weights, tried = _fit(setup, paths, pilot)
    log_value = log_mean(log_weights)
    if log_value > math.log(0.6) and not event.exactly:
        # All but certain: the rare event is then the complement, and the true pace would miss it.
        fewer = setup._replace(event=Count(event.k - 1, event.horizon, exactly=True))
        slower, log_fewer, tried_fewer = _fit(fewer, paths, pilot, or_fewer=True)
        if log_mean(log_fewer) < math.log(0.01 if relative_variance(log_fewer) < 3 else 0.001):
            draw = partial(_draw, fewer, slower, or_fewer=True)
            sampler = setup.sampler(draw, tried_fewer / paths, times="complement")
            return replace(sampler, output=OneMinus(0))
    if log_value > math.log(0.6):  # not rare: at the true pace no weight exceeds 1
        draw = partial(_draw, setup, np.zeros(FEATURES))
        return setup.sampler(draw, tried / paths, times="true")

    # Uniform times need no look ahead, and win where the intensity hardly varies. Their pilot
    # cannot see a rare spike, so the quadrature must also have found nothing to refine.
    plain, plain_tried = setup.run(uniform_times, pilot.rng, FEWEST_PATHS, pilot.halt)
    per_path, plain_per_path = tried / paths, plain_tried / FEWEST_PATHS
    pilot.check()
    variance, plain_variance = relative_variance(log_weights), relative_variance(plain)
    if (
        plain_variance < 0.15
        and setup.grid.panels == 1
        and plain_per_path < 1.2 * (event.k + event.exactly)
        and abs(log_mean(plain) - log_value) < 4 * math.sqrt(variance / paths + 0.003)
        and plain_variance * plain_per_path < variance * per_path
    ):
        return setup.sampler(partial(draw_uniform, setup), plain_per_path, times="uniform")
    return setup.sampler(partial(_draw, setup, slopes), per_path, times="fitted")


def _fit(
    setup: Setup, paths: int, pilot: Pilot, or_fewer: bool = False
) -> tuple[Floats, Floats, int]:
    """The cross-entropy method: the slopes, and the last round's log-weights and panels."""
    slopes = np.zeros(FEATURES)
    slopes[1 if setup.event.exactly else 2] = 1  # about right for a Poisson process
    good_rounds = 0
    for _ in range(MAX_ROUNDS):
        steps = np.zeros((paths, setup.event.k, DRAWN + 1))
        log_weights, tried = setup.run(
            _paced, or_fewer, slopes, steps, pilot.rng, paths, pilot.halt
        )
        pilot.check()
        hits = np.isfinite(log_weights)
        if hits.sum() < 4:  # time ran out on nearly every path
            slopes[0] += 0.7
            continue
        logs = log_weights[hits] - log_weights.max()
        power = 1.0  # flatten the weights until enough paths have a say
        while relative_variance(power * logs) > 5:
            power *= 0.7
        weights = np.exp(power * logs)
        slopes = _likeliest(slopes, steps[hits], weights / weights.sum())
        good_rounds += power == 1
        if good_rounds == 2 or relative_variance(log_weights) < 0.3:
            break
    return slopes, log_weights, tried


def _likeliest(slopes: Floats, steps: Floats, weights: Floats) -> Floats:
    """Weighted maximum likelihood, with a weak pull towards the present slopes."""
    from scipy.optimize import minimize  # slow to load

    drawn = steps[..., DRAWN] > 0
    rows, weights = steps[drawn], np.broadcast_to(weights[:, None], drawn.shape)[drawn]
    features, log_reach, shares = rows[:, :FEATURES], rows[:, LOG_REACH], rows[:, SHARE]
    # The features are nearly collinear, so search in coordinates that make them orthonormal.
    pull = 0.01
    curvature = np.einsum("ni,nj,n->ij", features, features, weights) + pull * np.eye(FEATURES)
    basis = np.linalg.inv(np.linalg.cholesky(curvature)).T

    def loss(point: Floats) -> tuple[float, Floats]:
        move = basis @ point
        free = log_reach + np.einsum("ni,i->n", features, slopes + move)
        log_pace = free.clip(LOG_SLOWEST, LOG_FASTEST)
        pace = np.exp(log_pace)
        mass = -np.expm1(-pace)
        misfit = pace * shares + np.log(mass) - log_pace
        slope = (pace * shares + pace * (1 - mass) / mass - 1) * (free == log_pace)
        gradient = np.einsum("n,ni->i", weights * slope, features) + pull * move
        return float((weights * misfit).sum() + pull * move @ move / 2), basis.T @ gradient

    best = minimize(loss, np.zeros(FEATURES), jac=True, options={"gtol": 1e-3, "maxiter": 50})
    return slopes + basis @ best.x


def _draw(
    setup: Setup, slopes: Floats, rng: Rng, size: int, halt: Halt, *, or_fewer: bool = False
) -> Floats:
    return setup.run(_paced, or_fewer, slopes, np.empty((0, 0, 0)), rng, size, halt)[0]


@inlined
def _describe(event: Count, count: int, time: float, reach: float, features: Floats) -> None:
    """What log(z/F) is linear in."""
    needed = event.k - count
    shortfall = math.log(needed) - math.log(reach)
    delay = math.log(needed / event.k * event.horizon / (event.horizon - time))
    features[0], features[1], features[2] = 1.0, shortfall, max(shortfall, 0.0)
    features[3], features[4] = delay, max(delay, 0.0)
    features[5], features[6] = 1 / needed, shortfall / needed
    features[7], features[8] = count == 0, count / event.k


@inlined
def _density(share: float, pace: float) -> float:
    return math.exp(-pace * share) * pace / -math.expm1(-pace)


@inlined
def _mixed(log_weight: float, log_odds: float) -> float:
    """From the weight against the fitted pace to that against its mixture with the true one."""
    true_part = math.log(TRUE_PACE_SHARE) + log_odds
    return log_weight - np.logaddexp(math.log1p(-TRUE_PACE_SHARE), true_part)


@kernel
def _paced(
    intensity: Any,
    past: Floats,
    event: Count,
    grid: Grid,
    table: Floats,
    or_fewer: bool,
    slopes: Floats,
    steps: Floats,
    rng: Rng,
    size: int,
    halt: Halt,
) -> tuple[Floats, int]:
    """The log-weights, and the panels tried. Each step is recorded in `steps`, if it has room.

    With `or_fewer`, a path also scores the chance of stopping at each count on its way.
    """
    k, horizon, exactly = event
    log_weights, features, panels = np.empty(size), np.empty(FEATURES), 0
    fitted = False
    for slope in slopes:
        fitted |= slope != 0
    # Now and then a slow step, or the weight of an unusually long pause would be huge.
    caution = 0.2 / (k + 4) if fitted else 0.0
    for sample in range(size):
        log_weight, log_stopped, time = 0.0, -math.inf, 0.0
        defensive = or_fewer and rng.random() < TRUE_PACE_SHARE
        log_odds = 0.0  # of the path so far, at the true pace against the fitted one
        for count in range(k + exactly):
            last = count == k + exactly - 1
            unit = 1.0 if last or or_fewer else math.inf
            enough = 1e100 if exactly else 50.0 if last else 50.0 * k
            reach, rows, tried = integrate(
                intensity, past, count, time, horizon, enough, unit, grid, table, halt
            )
            panels += tried
            if last:  # only whether another event comes matters, so it is not drawn
                log_weight += -reach if exactly else math.log(-math.expm1(-reach))
                break
            if or_fewer:
                log_stopped = np.logaddexp(log_stopped, _mixed(log_weight, log_odds) - reach)
            if reach == 0 or halt[0]:
                log_weight = -math.inf
                break
            pace = reach
            if fitted:
                _describe(event, count, time, reach, features)
                log_pace = math.log(reach)
                for i in range(FEATURES):
                    log_pace += slopes[i] * features[i]
                pace = math.exp(min(max(log_pace, LOG_SLOWEST), LOG_FASTEST))
            slow = min(pace / 4, reach)
            chosen = reach if defensive else slow if rng.random() < caution else pace
            share = -math.log1p(rng.random() * math.expm1(-chosen)) / chosen
            density = (1 - caution) * _density(share, pace) + caution * _density(share, slow)
            density = max(density, 1e-300)  # a path at the true pace can leave the fitted law
            log_weight += math.log(reach / density) - reach * share
            if or_fewer:
                log_odds += math.log(reach / density / -math.expm1(-reach)) - reach * share
            past[count] = time = time_of(share * reach, table, rows)
            if steps.size:
                step = steps[sample, count]
                for i in range(FEATURES):
                    step[i] = features[i]
                step[LOG_REACH], step[SHARE], step[DRAWN] = math.log(reach), share, 1.0
        if or_fewer:
            log_weight = np.logaddexp(_mixed(log_weight, log_odds), log_stopped)
        log_weights[sample] = log_weight
        if halt[0]:
            break
    return log_weights, panels
