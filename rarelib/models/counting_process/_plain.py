"""Crude simulation, the paper's estimator, and the survey that sets their quadrature."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rarelib.core import checks
from rarelib.core.kernels import NEVER_HALT, Floats, Halt, Rng, kernel
from rarelib.core.problem import NoExactSolution, Pilot, Sampler, Solution
from rarelib.models.counting_process._intensity import Intensity
from rarelib.models.counting_process._quadrature import (
    POINTS,
    RIGHT,
    Grid,
    integrate,
    new_table,
    rate,
    time_of,
)

TOLERANCE = 1e-5
FINEST_TOLERANCE = 1e-13
SURVEY_PANELS = 1024
SURVEY_TRIALS = 12
MAX_RESOLUTION = 10**5
NARROW = 32  # panels; an intensity that needs as many has narrow pulses
_PULSES = (
    "The intensity has narrow pulses, which uniform times seldom hit: the true error may be much "
    "larger than stated."
)


class Count(NamedTuple):
    """The event: at least `k` events by `horizon`, or exactly `k`."""

    k: int
    horizon: float
    exactly: bool

    @property
    def one_integral(self) -> bool:
        """Whether the answer depends only on the intensity before the first event."""
        return self.k == (0 if self.exactly else 1)


class Setup(NamedTuple):
    intensity: Intensity
    event: Count
    grid: Grid

    def run(self, simulate: Callable[..., Any], *arguments: Any) -> Any:
        return self.intensity.run(simulate, self.event, self.grid, new_table(), *arguments)

    def sampler(self, draw: Any, panels: float, indicator: bool = False, **details: Any) -> Sampler:
        """`panels` is the number tried on one path."""
        details |= {
            "compiled": not self.intensity.obstacle,
            "tolerance": self.grid.tolerance,
            "panels": self.grid.panels,
        }
        if self.intensity.obstacle:
            details["not_compiled_because"] = self.intensity.obstacle
        cost = POINTS * (1 + panels) * self.intensity.seconds_per_call
        return Sampler(draw, cost, indicator=indicator, details=details)

    @property
    def usual_panels(self) -> float:
        return 2 * self.event.k + self.grid.panels


def set_up(
    function: Callable[..., Any], event: Count, pilot: Pilot, tolerance: float, panels: int | None
) -> Setup:
    tolerance = checks.real("tolerance", tolerance, at_least=FINEST_TOLERANCE, at_most=0.01)
    if panels is not None:
        panels = checks.integer("panels", panels, at_least=1, at_most=MAX_RESOLUTION)
    intensity = Intensity(function, event.k, event.horizon)
    fine = Setup(intensity, event, Grid(event.horizon, tolerance, SURVEY_PANELS))
    panels = panels or fine.run(_survey, pilot.rng, pilot.halt)
    pilot.check()
    if event.one_integral:  # no sampling error would then hide that of the quadrature
        tolerance = FINEST_TOLERANCE
    return Setup(intensity, event, Grid(event.horizon, tolerance, panels))


def crude(
    function: Callable[..., Any],
    event: Count,
    pilot: Pilot,
    *,
    tolerance: float = TOLERANCE,
    panels: int | None = None,
) -> Sampler:
    setup = set_up(function, event, pilot, tolerance, panels)
    return setup.sampler(partial(setup.run, _crude), setup.usual_panels, indicator=True)


def cis(
    function: Callable[..., Any],
    event: Count,
    pilot: Pilot,
    *,
    tolerance: float = TOLERANCE,
    panels: int | None = None,
) -> Sampler:
    setup = set_up(function, event, pilot, tolerance, panels)
    sampler = setup.sampler(partial(draw_uniform, setup), setup.usual_panels)
    if panels is None and event.k and setup.grid.panels >= NARROW:
        return replace(sampler, warnings=(_PULSES,))
    return sampler


def draw_uniform(setup: Setup, rng: Rng, size: int, halt: Halt) -> Floats:
    return setup.run(uniform_times, rng, size, halt)[0]


def first_event(function: Callable[..., Any], event: Count) -> Solution:
    """The chance of no event, or of any, on two grids that share no panel."""
    if not event.one_integral:
        raise NoExactSolution(
            "for a general intensity only count_equal(0) and count_at_least(1) can be solved; "
            "use rl.estimate"
        )
    intensity, horizon = Intensity(function, 0, event.horizon), event.horizon
    enough = math.inf if event.exactly else 50.0  # from there on, 1 - exp(-x) rounds to 1

    def solve(panels: int) -> float:
        grid = Grid(horizon, FINEST_TOLERANCE, panels)
        span = (0, 0.0, horizon, enough, 1.0)
        total = intensity.run(integrate, *span, grid, new_table(), NEVER_HALT)[0]
        if event.exactly:
            return -total
        return math.log(-math.expm1(-total)) if total else -math.inf

    rough, value = solve(1531), solve(4099)
    error = 0.0 if rough == value == -math.inf else abs(value - rough) + 1e-14 * (1 + abs(value))
    doubt = f"Two grids differ by a relative {error:.2g}: the intensity has very narrow features."
    return Solution(value, error, "quadrature", (doubt,) if error > 1e-6 else ())


@kernel
def _survey(
    intensity: Any, past: Floats, event: Count, fine: Grid, table: Floats, rng: Rng, halt: Halt
) -> int:
    """The number of panels per horizon that finds all that a very fine grid finds.

    Adaptive panels refine what they see, but can step over a narrow pulse. So, after the first
    few events of one path, coarse grids at random offsets must all match the fine one.
    """
    panels, time, horizon = 1, 0.0, event.horizon
    enough = 50.0 + 2 * event.k  # no path goes further than this without an event
    for count in range(min(event.k + event.exactly, 4)):
        total, rows, _ = integrate(
            intensity, past, count, time, horizon, enough, 1.0, fine, table, halt
        )
        if total == 0 or halt[0]:
            break
        end = table[rows - 1, RIGHT]
        past[count] = time_of(rng.random() * min(total, 1.0) / 4, table, rows)
        passed = 0
        while passed < SURVEY_TRIALS and panels < SURVEY_PANELS and not halt[0]:
            grid = Grid(horizon, fine.tolerance, panels)
            cut = time + rng.random() * min(horizon / panels, end - time)
            coarse, used = 0.0, 0
            for left, right in ((time, cut), (cut, end)):
                part, rows, _ = integrate(
                    intensity, past, count, left, right, math.inf, 1.0, grid, table, halt
                )
                coarse, used = coarse + part, used + rows
            allowed = (10 + used) * fine.tolerance * min(total, 1.0) + 1e-12 * total
            passed += 1
            if abs(coarse - total) > allowed:
                panels, passed = 2 * panels, 0
        time = past[count]
    return 1 if panels == 1 else 2 * panels  # a grid that only just passed may have been lucky


@kernel
def _crude(
    intensity: Any,
    past: Floats,
    event: Count,
    grid: Grid,
    table: Floats,
    rng: Rng,
    size: int,
    halt: Halt,
) -> Floats:
    """Each event comes when the compensator has grown by an exponential: no bound is needed."""
    log_weights = np.empty(size)
    for sample in range(size):
        count, time = 0, 0.0
        while count < event.k + event.exactly and not halt[0]:
            wait = rng.standard_exponential()
            total, rows, _ = integrate(
                intensity, past, count, time, event.horizon, wait, math.inf, grid, table, halt
            )
            if total <= wait:
                break
            past[count] = time = time_of(wait, table, rows)
            count += 1
        log_weights[sample] = 0.0 if count == event.k else -math.inf
    return log_weights


@kernel
def uniform_times(
    intensity: Any,
    past: Floats,
    event: Count,
    grid: Grid,
    table: Floats,
    rng: Rng,
    size: int,
    halt: Halt,
) -> tuple[Floats, int]:
    """Algorithm 1 and Corollary 3.2: the log-weights, and the panels tried."""
    k, horizon, exactly = event
    log_weights, panels = np.empty(size), 0
    for sample in range(size):
        elapsed = 0.0
        for j in range(k + 1):  # sums of exponentials, rescaled, are ordered uniforms
            past[j] = elapsed = elapsed + rng.standard_exponential()
        for j in range(k + 1):
            past[j] = horizon * (past[j] / elapsed)
        log_weight, time = k * math.log(horizon) - math.lgamma(k + 1), 0.0
        for j in range(k + exactly):
            if j < k:
                log_weight += math.log(rate(intensity, past, j, past[j]))
            if log_weight == -math.inf or halt[0]:
                break  # the intensity need not be defined after an impossible past
            total, _, tried = integrate(
                intensity, past, j, time, past[j], math.inf, 1.0, grid, table, halt
            )
            log_weight, time, panels = log_weight - total, past[j], panels + tried
        log_weights[sample] = log_weight
        if halt[0]:
            break
    return log_weights, panels
