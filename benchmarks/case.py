"""What a model's benchmark module declares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import rarelib as rl


@dataclass(frozen=True)
class Rival:
    """One of the source's estimators, at its best settings.

    Give `relative_variance` where it can be computed without this method's own samples: those
    understate it when the weights are heavy-tailed.
    """

    method: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    relative_variance: float | None = None


@dataclass(frozen=True)
class Case:
    """The default should need `target` times less work than the best of `rivals`."""

    name: str
    problem: rl.Problem
    rivals: Sequence[Rival]
    target: float
    headline: bool = False
    seconds: float = 1.0  # of sampling, for each rival
