"""The network's jump chain, and plain simulation of it."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rarelib.core.kernels import Floats, Halt, Ints, Rng, inlined, kernel
from rarelib.core.problem import Pilot, Sampler
from rarelib.models.jackson_network._network import Overflow

PILOT_STEPS = 500_000
NO_LIMIT = 2**62
# Skipped samples cost nothing. They keep the error bar honest where nearly all weights are equal,
# and a run might otherwise never meet one of the exceptions.
SKIPPED = 0.1


class Chain(NamedTuple):
    """Each station's rate while busy, and the running sums of its routing row."""

    rates: Floats
    routes: Floats

    @classmethod
    def of(cls, moves: Floats) -> "Chain":
        sums = moves.cumsum(axis=-1)
        rates = sums[..., -1].copy()
        return cls(rates, sums / np.where(rates > 0, rates, 1)[..., None])


def step_seconds(event: Overflow) -> float:
    return 15e-9 + 2.5e-9 * event.start.size


@inlined
def total_rate(rates: Floats, state: Ints) -> float:
    total = 0.0
    for i in range(state.size):
        total += rates[i] * (state[i] > 0)
    return total


@inlined
def move(rates: Floats, routes: Floats, state: Ints, total: float, rng: Rng) -> tuple[int, int]:
    """Move one job, and say from where to where. Idle stations cost no steps, however fast."""
    point, passed, source = rng.random() * total, 0.0, 0
    for i in range(state.size - 1):
        passed += rates[i] * (state[i] > 0)
        source += passed <= point
    point, sink = rng.random(), 0
    for j in range(state.size - 1):
        sink += routes[source, j] <= point
    state[source] -= 1
    state[sink] += 1
    return source, sink


@inlined
def copy(source: Ints, sink: Ints) -> None:
    for i in range(source.size):
        sink[i] = source[i]


@inlined
def count(state: Ints, inside: Ints) -> tuple[int, int]:
    """The jobs in the network, and those in the target."""
    jobs = held = 0
    for i in range(state.size - 1):
        jobs += state[i]
        held += state[i] * inside[i]
    return jobs, held


def crude(event: Overflow, pilot: Pilot) -> Sampler:
    run = partial(_paths, Chain.of(event.moves), *event.padded(), event.level)
    drawn, steps = run(PILOT_STEPS, pilot.rng, 1000, pilot.halt)
    cost = step_seconds(event) * (1 + steps / max(drawn.size, 1))
    return Sampler(partial(unlimited, run), cost, indicator=True)


def unlimited(run: partial[tuple[Floats, int]], rng: Rng, size: int, halt: Halt) -> Floats:
    """A kernel's log-weights, without the limit on steps that a pilot needs."""
    return run(NO_LIMIT, rng, size, halt)[0]


@kernel
def _paths(
    chain: Chain,
    start: Ints,
    inside: Ints,
    level: int,
    budget: int,
    rng: Rng,
    size: int,
    halt: Halt,
) -> tuple[Floats, int]:
    log_weights, state, steps = np.empty(size), start.copy(), 0
    (rates, routes), outside = chain, start.size - 1
    for sample in range(size):
        copy(start, state)
        jobs, held = count(state, inside)
        while True:
            source, sink = move(rates, routes, state, total_rate(rates, state), rng)
            jobs += (source == outside) - (sink == outside)
            held += inside[sink] - inside[source]
            steps += 1
            if jobs == 0 or held == level:
                break
            if steps > budget or halt[0]:
                return log_weights[:sample], steps
        log_weights[sample] = 0.0 if jobs else -math.inf
    return log_weights, steps
