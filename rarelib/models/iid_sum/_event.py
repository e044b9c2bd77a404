"""From a frozen SciPy distribution and a threshold to what the kernels need."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rarelib.core.kernels import Floats
from rarelib.core.problem import Pilot, Refused
from rarelib.models.iid_sum._law import (
    EDGE,
    HAZARD,
    LOGNORMAL,
    LOMAX,
    WEIBULL,
    Law,
    hazard,
    quantile,
)
from rarelib.models.iid_sum._table import Tabulated, first_edges, tabulate

MAX_DEPTH = 3e5  # -log of the smallest tail that a table may have to reach
TOLERANCE = 1e-11
_LOG_UNDERFLOW = -700.0


@dataclass(frozen=True)
class Term:
    """The law of loc + scale * Y. The methods are those of Y, which is mirrored if `sign` is -1."""

    family: Any
    shapes: tuple[float, ...]
    loc: float
    scale: float
    sign: int = 1

    @classmethod
    def of(cls, distribution: Any) -> "Term":
        from scipy import stats  # slow to load, but whoever has a distribution has loaded it

        family = getattr(distribution, "dist", None)
        if isinstance(family, stats.rv_discrete) or isinstance(distribution, stats.rv_discrete):
            name = (family or distribution).name
            raise TypeError(f"distribution must be continuous, got the discrete law {name}")
        if not isinstance(family, stats.rv_continuous):
            raise TypeError(
                "distribution must be a frozen scipy.stats distribution, such as "
                f"scipy.stats.lomax(1.5), got {distribution!r:.80}"
            )
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1} | dict(zip(names, distribution.args, strict=False))
        values = [(given | distribution.kwds)[name] for name in names]
        if any(np.ndim(value) for value in values):
            raise ValueError("distribution must have scalar parameters, got an array")
        *shapes, loc, scale = map(float, values)
        term = cls(family, tuple(shapes), loc, scale)
        closed_form = term.closed_form()
        finite = math.isfinite(loc + scale + (closed_form.shape if closed_form else 0))
        if not (finite and scale > 0) or math.isnan(term.support[0]):
            raise ValueError(f"distribution must have valid parameters, got {term}")
        return term

    def __str__(self) -> str:
        shapes = "".join(f"{shape:g}, " for shape in self.shapes)
        return f"{self.family.name}({shapes}loc={self.loc:g}, scale={self.scale:g})"

    def closed_form(self) -> Law | None:
        """The law of Y, if it has formulas of its own here."""
        from scipy import stats

        for family, kind, start in [
            (stats.lomax, LOMAX, 0.0),
            (stats.pareto, LOMAX, 1.0),
            (stats.weibull_min, WEIBULL, 0.0),
            (stats.expon, WEIBULL, 0.0),
            (stats.lognorm, LOGNORMAL, 0.0),
        ]:
            if type(self.family) is type(family) and self.sign == 1:
                return Law(kind, self.shapes[0] if self.shapes else 1.0, start)
        return None

    @property
    def support(self) -> tuple[float, float]:
        low, high = map(float, self.family.support(*self.shapes))
        return (low, high) if self.sign == 1 else (-high, -low)

    def log_density(self, y: Floats) -> Floats:
        logs = self._call("logpdf", self.sign * y)
        return np.where(np.isfinite(logs), logs, -np.inf)  # a pole, or an overflow far out

    def quantiles(self, levels: Any) -> Floats:
        return self.sign * self._call("ppf" if self.sign == 1 else "isf", levels)

    def rough_log_tail(self, y: float) -> float:
        """Erring low. Far out SciPy's tail may be 1 - F or underflow, so the density stands in."""
        log_tail = float(self._call("logsf" if self.sign == 1 else "logcdf", self.sign * y))
        if log_tail > -25:
            return log_tail
        log_density = float(self.log_density(np.array(y)))
        if log_density == -math.inf or y >= self.support[1]:
            return -math.inf
        length = min(max(abs(y), 1e-300), self.support[1] - y)
        return min(log_density + math.log(length / (100 + abs(log_density))), -25)

    def _call(self, name: str, points: Any) -> Floats:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # we probe far beyond the usual range
            return np.asarray(getattr(self.family, name)(points, *self.shapes), dtype=float)


@dataclass(frozen=True)
class Event:
    """The sum of `terms` copies of Y exceeds `level`; `b` is that level in the user's units."""

    term: Term
    terms: int
    b: float
    log_resolution: float = -math.inf  # a chance below this need not be told from 0
    _tables: dict[float, Tabulated] = field(default_factory=dict, init=False, compare=False)

    @property
    def level(self) -> float:
        return (self.b - self.terms * self.term.loc) / self.term.scale

    def mirrored(self) -> "Event":
        """The complement, to the precision that shows when it is taken from 1."""
        term = replace(self.term, loc=-self.term.loc, sign=-self.term.sign)
        return Event(term, self.terms, -self.b, log_resolution=-40.0)

    def log_floor(self) -> float:
        """A lower bound on the answer: all terms share the work, or one of them does it."""
        m, law = self.terms, self.term.closed_form()
        if law:
            low = quantile(law, 1 / m)
            shared, alone = -hazard(law, self.level / m), -hazard(law, self.level - (m - 1) * low)
        else:
            low = float(self.term.quantiles(-math.expm1(-1 / m)))
            shared, alone = map(
                self.term.rough_log_tail, (self.level / m, self.level - (m - 1) * low)
            )
        return max(m * shared, alone - 1, self.log_resolution)

    def table(self, log_floor: float, tolerance: float, pilot: Pilot | None = None) -> Tabulated:
        term = self.term
        if not log_floor > -MAX_DEPTH:
            raise Refused(f"b = {self.b:g} is too far out to tabulate the tail of {term}")
        quartiles = term.quantiles([0.25, 0.5, 0.75])
        edges = first_edges(term.log_density, term.support, quartiles, log_floor)
        check = pilot.check if pilot else lambda: None
        law, error = tabulate(term.log_density, edges, log_floor, tolerance, check)
        end = law.table[-1, EDGE]
        inside, outside = term.log_density(end + (end - law.table[-2, EDGE]) * np.array([-1, 1]))
        # Either the table ran out of numbers, or the density did, while the tail still mattered.
        underflowed = inside < _LOG_UNDERFLOW and outside == -math.inf and end < term.support[1]
        if (end > 1e289 or underflowed) and law.table[-2, HAZARD] < 15 - log_floor:
            raise Refused(f"the tail of {term} that b = {self.b:g} needs is beyond floating point")
        return Tabulated(law, error)

    def law(self, pilot: Pilot) -> tuple[Law, tuple[str, ...]]:
        """The law of Y, and a warning if its table is not accurate."""
        if law := self.term.closed_form():
            return law, ()
        if TOLERANCE not in self._tables:
            self._tables[TOLERANCE] = self.table(self.log_floor(), TOLERANCE, pilot)
        law, error = self._tables[TOLERANCE]
        doubt = f"The density could be integrated only to {error:.0e}: the estimate may be biased."
        return law, (doubt,) if self.terms * error > 1e-4 else ()
