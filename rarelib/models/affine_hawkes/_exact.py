"""Tails of the count by contour inversion of its transform.

With G(s) = E exp(sJ + end·λ), the mean of exp(-damping·J + end·λ) on {J >= k} is the average of
G(s) exp(-ku)/(1 - exp(-u)), u = s + damping, around a circle Re u > 0. The trapezoid rule
converges geometrically there, so the points are doubled until the value stands still.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import DOP853

from rarelib.core.problem import NoExactSolution, Solution
from rarelib.models.affine_hawkes._dynamics import Dynamics
from rarelib.models.affine_hawkes._riccati import Transform, best_theta, saddle_point

Complexes = NDArray[np.complex128]

MAX_POINTS = 2**19
MAX_STEPS = 20_000
TOO_HARD = "the contour integral needs too many {}; use rl.estimate"


def log_tail(
    model: Dynamics, k: int, horizon: float, damping: float = 0.0, end: float = 0.0
) -> Solution:
    # Unless the tail is thin, a circle with Re u < 0 needs far fewer points. Crossing the pole at
    # 0 subtracts 1, so that the tail comes out as a difference, good to an absolute error only.
    theta = best_theta(model, k, horizon)
    if not damping and Transform(model, theta, horizon).cumulant - k * theta > -5:
        solution = _integral(model, k, horizon, damping, end, side=-1)
        if solution.rel_error < 1e-6:
            return solution
    solution = _integral(model, k, horizon, damping, end, side=1)
    if not solution.rel_error < 1e-3:
        raise NoExactSolution("the contour integral does not converge; use rl.estimate")
    return solution


def _integral(
    model: Dynamics, k: int, horizon: float, damping: float, end: float, side: int
) -> Solution:
    radius, spread = _contour(model, k, horizon, side)
    if 16 * spread > MAX_POINTS:
        raise NoExactSolution(TOO_HARD.format("points"))

    def log_terms(angles: NDArray[np.float64], tolerance: float) -> Complexes:
        s = radius + 1j * angles
        u = s + damping
        return _log_transform(model, s, horizon, end, tolerance) - k * u - np.log(-np.expm1(-u))

    log_value, grid_error, points = _refined(log_terms, side, 2 ** math.ceil(math.log2(8 + spread)))
    coarse = _log_average(log_terms(np.linspace(0, math.pi, points // 2 + 1), 1e-11), side)
    rel_error = grid_error + abs(coarse - log_value) + 1e-15 * (1 + k * abs(radius))
    return Solution(log_value, rel_error, "contour inversion", details={"points": points})


def _contour(model: Dynamics, k: int, horizon: float, side: int) -> tuple[float, float]:
    """Re s, and the range of counts that matter under that tilt."""
    saddle = saddle_point(model, horizon, lambda s: k + 1 / math.expm1(s), side)

    def log_height(s: float) -> float:
        return Transform(model, s, horizon).cumulant - k * s - math.log(abs(math.expm1(-s)))

    # The saddle can sit next to a singularity. Moving away costs one digit and saves many points.
    lowest, shift = log_height(saddle), 0.5 * abs(saddle)
    while log_height(saddle - shift) > lowest + 2:
        shift /= 2
    if not math.isfinite(lowest):
        raise NoExactSolution("the transform has no usable saddle point; use rl.estimate")
    if side < 0 and saddle - shift > -6 / k:
        return -6 / k, k
    return saddle - shift, 1 / shift


def _refined(
    log_terms: Callable[[NDArray[np.float64], float], Complexes], side: int, points: int
) -> tuple[float, float, int]:
    """The integral, its change in the last doubling, and the points on the circle."""
    terms = log_terms(np.linspace(0, math.pi, points // 2 + 1), 1e-13)
    log_value = _log_average(terms, side)
    while points < MAX_POINTS:
        between = log_terms((np.arange(points // 2) + 0.5) * 2 * math.pi / points, 1e-13)
        terms = np.insert(terms, np.arange(1, terms.size), between)
        points *= 2
        previous, log_value = log_value, _log_average(terms, side)
        if abs(log_value - previous) < 1e-8:
            break
    return log_value, abs(log_value - previous), points


def _log_average(log_terms: Complexes, side: int) -> float:
    """The trapezoid rule on the upper half circle; the lower half is its conjugate."""
    log_unit = float(log_terms.real.max())
    average = float(np.trapezoid(np.exp(log_terms - log_unit).real)) / (log_terms.size - 1)
    if side < 0:
        below = -average * math.exp(log_unit)
        return math.log1p(-below) if below < 1 else math.nan
    return log_unit + math.log(average) if average > 0 else math.nan


def _log_transform(
    model: Dynamics, s: Complexes, horizon: float, end: float, tolerance: float
) -> Complexes:
    """log G(s). Points leave the solver as B settles, which long horizons depend on."""
    kappa, inflow, sigma, delta, start = model
    b, integral = np.full_like(s, end), np.zeros_like(s)
    live, now, steps = np.arange(s.size), 0.0, 0

    def slope(b: Complexes) -> Complexes:
        return (sigma**2 * b / 2 - kappa) * b + np.expm1(s[live] + delta * b)

    def slopes(_: float, state: Complexes) -> Complexes:
        return np.concatenate([slope(state[: live.size]), state[: live.size]])

    while live.size and now < horizon:
        stop = min(horizon, 2 * now + 8 / model.gamma)
        floor = tolerance * min(horizon, 1 / model.gamma) * min(abs(s[0]), 1)
        state = np.concatenate([b[live], integral[live]])
        with np.errstate(over="ignore", invalid="ignore"):  # the solver rejects such trial steps
            solver = DOP853(slopes, now, state, stop, rtol=tolerance, atol=floor)
            while solver.status == "running" and steps < MAX_STEPS:
                solver.step()
                steps += 1
        if solver.status != "finished":
            raise NoExactSolution(TOO_HARD.format("steps"))
        b[live], integral[live] = np.split(solver.y, 2)
        now = stop
        # Next to its limit B is linear, and the rest of the way is in closed form.
        pull = sigma**2 * b[live] - kappa + delta * np.exp(s[live] + delta * b[live])
        speed = slope(b[live])
        settled = (pull.real < 0) & (abs(speed) < 1e-8 * abs(pull * b[live]))
        done, pull, left = live[settled], pull[settled], horizon - now
        distance = speed[settled] / pull
        limit = b[done] - distance
        integral[done] += limit * left + distance * np.expm1(pull * left) / pull
        b[done] = limit + distance * np.exp(pull * left)
        live = live[~settled]
    return inflow * integral + start * b
