"""The two estimators of Kim and Shkolnik (2021): Algorithm 3 and the trapezoidal scheme."""

import math
from functools import partial

import numpy as np

from rarelib.core import checks
from rarelib.core.kernels import Floats, Halt, Rng, kernel
from rarelib.core.problem import Pilot, Refused, Sampler
from rarelib.models.jump_short_rate._dynamics import LOG_NEGLIGIBLE, Dynamics, jumped
from rarelib.models.square_root import draw_end, log_bridge, transform

MAX_STEPS = 10**8


def cis(model: Dynamics, maturity: float, pilot: Pilot) -> Sampler:
    if model.lambda0 == model.start == 0 < model.lambda1:
        raise Refused(
            'method "cis" freezes the jump intensity at its start, which is 0 here; use "auto"'
        )
    cost = 250e-9 * model.events(maturity)
    return Sampler(partial(_cis_scores, model, maturity), cost, related={"1 - price": 1})


def trapezoid(model: Dynamics, maturity: float, pilot: Pilot, *, steps: int = 100) -> Sampler:
    steps = checks.integer("steps", steps, at_least=1, at_most=MAX_STEPS)
    return Sampler(
        partial(_trapezoid_weights, model, maturity, steps),
        cost=25e-9 * steps,
        warnings=(f"The trapezoidal scheme is biased by its step of {maturity / steps:.3g}.",),
        details={"steps": steps, "step": maturity / steps},
    )


def _cis_scores(model: Dynamics, maturity: float, rng: Rng, size: int, halt: Halt) -> Floats:
    """The logs of 1 - L, and of Algorithm 3's weight L."""
    log_losses = _log_losses(model, maturity, rng, size, halt)
    losses = np.exp(log_losses)
    with np.errstate(divide="ignore"):
        prices = np.log1p(-losses) if losses.max() <= 1 else np.log(_stand_ins(losses))
    return np.array([prices, log_losses])


def _stand_ins(losses: Floats) -> Floats:
    """Weights that are not negative, with the same mean and variance as 1 - `losses`.

    The engine keeps only moments of logged weights, so the estimate and its error are unchanged.
    Powers of the losses keep their tail, for the diagnostics. In a batch too small or too wild
    for a match, the mean alone is kept, and cut off at 0.
    """
    from scipy import optimize  # slow to load, and seldom needed

    mean, shape = max(1 - losses.mean(), 0.0), losses / losses.max()

    def powered(power: float) -> Floats:
        raised = np.maximum(shape, 1e-300) ** power
        return mean * raised / raised.mean()

    def excess(power: float) -> float:
        return float(powered(power).std() - losses.std())

    steepest = 1e3
    matched = excess(0) < 0 < excess(steepest)
    return powered(optimize.brentq(excess, 0, steepest, xtol=1e-10) if matched else steepest)


@kernel
def _log_losses(model: Dynamics, maturity: float, rng: Rng, size: int, halt: Halt) -> Floats:
    kappa, theta, sigma, start, lambda0, lambda1 = model[:6]
    log_losses = np.empty(size)
    for sample in range(size):
        rate, left, log_loss = start, maturity * rng.random(), math.log(maturity)
        while not halt[0]:
            frozen = lambda0 + lambda1 * rate
            step = min(rng.standard_exponential() / frozen, left)
            end = draw_end(rng, transform(kappa, theta, sigma, 0.0, step), rate)
            bridge = log_bridge(kappa, theta, sigma, 1 + lambda1, step, rate, end)
            log_loss += bridge + lambda1 * rate * step
            if step == left or log_loss < LOG_NEGLIGIBLE:
                log_loss += np.log(end)
                break
            log_loss += np.log((lambda0 + lambda1 * end) / frozen)
            rate, left = jumped(model, end, rng.standard_normal()), left - step
        log_losses[sample] = log_loss
    return log_losses


@kernel
def _trapezoid_weights(
    model: Dynamics, maturity: float, steps: int, rng: Rng, size: int, halt: Halt
) -> Floats:
    step, log_weights = maturity / steps, np.empty(size)
    law = transform(model.kappa, model.theta, model.sigma, 0.0, step)
    for sample in range(size):
        rate, total = model.start, 0.0
        for _ in range(steps):
            end = draw_end(rng, law, rate)
            total += rate + end
            jumps = rng.random() < (model.lambda0 + model.lambda1 * end) * step
            rate = jumped(model, end, rng.standard_normal()) if jumps else end
            if halt[0]:
                break
        log_weights[sample] = -step * total / 2
    return log_weights
