"""The rule that turns a printed number and ours into a verdict."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from rarelib.compendium.published import Printed
from rarelib.core.result import Estimate

VERDICTS = ("agrees", "erratum", "unresolved", "not comparable", "inconclusive", "differs")
COLUMNS = "source exhibit row column published ours std_error exact verdict reason".split()  # noqa: SIM905

# Both limits are in standard errors and allow for about 800 comparisons. The printed numbers
# never change, so their limit accuses a sound source with a chance of 5% in all. Ours are drawn
# anew on every run, so their limit fails a sound run with a chance of 0.05%.
SOURCE_LIMIT = 4.0
OUR_LIMIT = 5.0
TOO_NOISY = 0.2  # a relative error of ours beyond which agreement would mean nothing

Value: TypeAlias = Estimate | tuple[float, float] | float


class Measured(NamedTuple):
    value: float
    error: float
    sound: bool

    @classmethod
    def of(cls, given: Value) -> "Measured":
        """From an Estimate, a (value, standard error) pair, or a number without error."""
        if isinstance(given, Estimate):
            value, error, trusted = given.value, given.std_error, not given.warnings
        else:
            value, error, trusted = (*given, True) if isinstance(given, tuple) else (given, 0, True)
        return cls(float(value), float(error), trusted and math.isfinite(value + error))


class Verdict(NamedTuple):
    name: str
    reason: str


def clash(ours: Sequence[Measured]) -> Verdict | None:
    """The verdict `differs` if our own methods contradict each other."""
    sound = sorted((each for each in ours if each.sound), key=lambda each: each.error)
    for other in sound[1:]:
        best = sound[0]
        # A skewed estimator that comes out low also understates its error, in proportion.
        error = other.error * max(1, abs(best.value / other.value) if other.value else 1)
        allowed = OUR_LIMIT * math.hypot(best.error, error) + 1e-9 * abs(best.value)
        if abs(other.value - best.value) > allowed:
            return Verdict(
                "differs",
                f"Our own methods disagree: {other.value:.6g} ± {other.error:.2g} against "
                f"{best.value:.6g} ± {best.error:.2g}.",
            )
    return None


def decide(
    printed: Printed,
    ours: Sequence[Measured],
    *,
    source_error: float = 0.0,
    limit: float = SOURCE_LIMIT,
    log: bool = False,
    truncated: bool = False,
    cause: str = "",
    unresolved: str = "",
) -> Verdict:
    """Judge a printed number against our independent values for it; see `Table.judge`."""
    if contradiction := clash(ours):
        return contradiction
    sound = [each for each in ours if each.sound]
    if not sound or math.isnan(source_error):
        return Verdict("inconclusive", "This run was too small to give a trustworthy value.")
    value, error, _ = min(sound, key=lambda each: each.error)
    rounding = printed.last_digit * (1 if truncated else 0.5) * (1 + 1e-9)
    nearest = min(max(value, printed.value - rounding), printed.value + rounding)
    gap, noise = abs(nearest - value), error
    if log:
        gap = abs(math.log(nearest / value)) if nearest * value > 0 else math.inf
        noise = error / abs(value) if value else 0.0
    combined = math.hypot(source_error, noise)
    if gap == 0:
        evidence = f"Our best value, {value:.6g}, rounds to the printed one."
    else:
        evidence = f"Our best value is {value:.6g}"
        if combined > 1e-6 * gap:
            evidence += f"; the printed one is {gap / combined:.1f} standard errors away"
        evidence += "."

    if gap <= math.hypot(limit * source_error, OUR_LIMIT * noise):
        suspect = (cause or unresolved) and gap > limit * source_error
        if suspect or (error > TOO_NOISY * abs(value) and noise > source_error):
            return Verdict("inconclusive", f"{evidence} This run was too small to tell.")
        return Verdict("agrees", evidence)
    if unresolved:
        return Verdict("unresolved", f"{evidence} {unresolved}")
    if cause and len(sound) >= 2:
        return Verdict("erratum", f"{evidence} {cause}")
    if cause and len(ours) >= 2:
        return Verdict("inconclusive", f"{evidence} Our second method was too noisy to confirm it.")
    return Verdict("differs", evidence)
