"""Kim and Shkolnik (2021), section 5.3."""

import math

import rarelib as rl
from benchmarks.case import Case, Rival


def queue(n: int) -> rl.PeriodicQueue:
    return rl.PeriodicQueue(
        arrival_rate=0.5 * n,
        service_rate=0.7 * n,
        arrival_amplitude=0.25 * n,
        service_amplitude=0.2 * n,
        period=0.25,
        service_lag=0.05,
    )


def cases() -> list[Case]:
    rivals = []
    for method in ("cis", "rate_exchange"):
        first, second = (
            queue(25).weight_moment(50, horizon=1, start=2, method=method, order=order).log_value
            for order in (1, 2)
        )
        rivals.append(Rival(method, relative_variance=math.expm1(second - 2 * first)))
    return [Case("Periodic queue, n = 25", published()["n = 25"], rivals, 100, headline=True)]


def published() -> dict[str, rl.Problem]:
    return {f"n = {n}": queue(n).overflow(2 * n, horizon=1, start=n // 10) for n in range(1, 26)}
