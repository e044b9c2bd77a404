"""Argument checks. Each returns the converted value, or raises naming the argument and its rule."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from rarelib.core.kernels import Floats


def real(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """A finite number within the given bounds."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    for broken, rule in [
        (not math.isfinite(number), "finite"),
        (above is not None and number <= above, f"greater than {above}"),
        (at_least is not None and number < at_least, f"at least {at_least}"),
        (below is not None and number >= below, f"less than {below}"),
        (at_most is not None and number > at_most, f"at most {at_most}"),
    ]:
        if broken:
            raise ValueError(f"{name} must be {rule}, got {value}")
    return number


def integer(
    name: str, value: Any, *, at_least: int | None = None, at_most: int | None = None
) -> int:
    """A whole number within the given bounds; 1e6 counts as one."""
    if not real(name, value, at_least=at_least, at_most=at_most).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """True or False, and nothing that merely looks like them."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of the listed words."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def array(name: str, value: Any, shape: tuple[int | None, ...], **bounds: float) -> Floats:
    """A read-only copy with the given shape (None: any length) and the bounds of `real`."""
    kind = "a list of numbers" if len(shape) == 1 else "a matrix of numbers"
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "iufO":
            raise TypeError(given.dtype)
        entries = np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be {kind}, got {value!r:.80}") from error
    if entries.ndim != len(shape) or any(
        wanted not in (None, length) for wanted, length in zip(shape, entries.shape, strict=True)
    ):
        lengths = ", ".join("any" if length is None else str(length) for length in shape)
        raise ValueError(f"{name} must be {kind} with shape ({lengths}), got {entries.shape}")
    if entries.size:
        for extreme in (entries.argmin(), entries.argmax()):  # either finds a NaN first
            place = ", ".join(map(str, np.unravel_index(extreme, entries.shape)))
            real(f"{name}[{place}]", entries.flat[extreme], **bounds)
    entries.flags.writeable = False
    return entries


def store(model: Any, **fields: Any) -> None:
    """Put checked values back into a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(model, name, value)
