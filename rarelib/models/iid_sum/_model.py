"""The model's public face."""

import functools
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from rarelib.core import checks
from rarelib.core.problem import Problem, methods_for
from rarelib.models.iid_sum._bands import sdis, sdis_ce
from rarelib.models.iid_sum._crude import crude
from rarelib.models.iid_sum._event import Event, Term
from rarelib.models.iid_sum._exact import log_tail
from rarelib.models.iid_sum._largest import largest_term
from rarelib.models.iid_sum._splitting import hfsr, mhfs

MAX_TERMS = 100_000


@dataclass(frozen=True, repr=False)
class IidSum:
    """The sum S = X₁ + ... + Xₘ of independent terms with one continuous law.

    From Shi, "Rare events in stochastic systems: modeling, simulation design and algorithm
    analysis" (2013), chapters 3 and 4. Tails may be heavy or light, and terms may be negative.

    Parameters
    ----------
    distribution
        A frozen continuous ``scipy.stats`` distribution. Lomax, Pareto, Weibull, exponential and
        lognormal laws use closed forms; any other is first tabulated from its density.
    terms
        m, from 1 to 100,000.

    Examples
    --------
    >>> import rarelib as rl
    >>> from scipy import stats
    >>> problem = rl.IidSum(stats.lomax(1.5), terms=4).exceeds(1e5)
    >>> print(f"{rl.estimate(problem, rng=1).value:.3e}")
    1.265e-07
    >>> print(f"{rl.exact(problem).value:.6e}")
    1.265006e-07
    """

    distribution: Any
    terms: int

    def __post_init__(self) -> None:
        checks.store(self, terms=checks.integer("terms", self.terms, at_least=1, at_most=MAX_TERMS))
        _ = self._term

    def __repr__(self) -> str:
        return f"IidSum(distribution={self._term}, terms={self.terms})"

    def exceeds(self, b: float) -> Problem:
        """P(S > b).

        Methods: "crude"; "hfsr" and "mhfs", which split in the hazard (chapter 3); "sdis" and
        "sdis_ce", which sample from bands (chapter 4); and "largest_term", the default.
        """
        event = Event(self._term, self.terms, checks.real("b", b))
        if not math.isfinite(event.level):
            raise ValueError(f"b must be finite in units of the distribution's scale, got {b}")
        low, high = (self.terms * end for end in self._term.support)
        return Problem(
            f"P(sum of {self.terms} {self._term.family.name} terms > {event.b:g})",
            _methods=methods_for([event], crude, hfsr, mhfs, sdis, sdis_ce, largest_term),
            _auto="largest_term",
            _solver=partial(log_tail, event),
            _known=1.0 if event.level <= low else 0.0 if event.level >= high else None,
        )

    @functools.cached_property
    def _term(self) -> Term:
        return Term.of(self.distribution)
