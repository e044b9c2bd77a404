"""Shi (2013), chapter 2. It prints no probability, so these are the tandems of our notebook."""

import numpy as np

import rarelib as rl
from benchmarks.case import Case, Rival


def tandem(*services: float) -> rl.JacksonNetwork:
    d = len(services)
    return rl.JacksonNetwork(
        arrival_rates=[0.1] + [0] * (d - 1), service_rates=services, routing=np.eye(d, k=1)
    )


def cases() -> list[Case]:
    model = tandem(0.45, 0.45)
    variances = {r: model.splitting_moments(100, copies=r).relative_variance for r in (2, 3)}
    rivals = [Rival("splitting", {"copies": r}, variance) for r, variance in variances.items()]
    name = "Tandem overflow, n = 100"
    return [Case(name, model.overflow(100), rivals, target=10_000, headline=True, seconds=3)]


def published() -> dict[str, rl.Problem]:
    services = [(0.45,), (0.45, 0.45), (0.7, 0.2), (0.2, 0.7), (0.4, 0.3, 0.2), (0.3, 0.3, 0.3)]
    return {f"μ = {each}, n = 100": tandem(*each).overflow(100) for each in services}
