"""Compiling a user's function, without letting numba's frozen globals go stale."""

import ctypes
import math
import threading
import types
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numba
import numpy as np

# intensity(t, address of the past times, their number), as the kernels call it.
Pointer = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_void_p, ctypes.c_int64)
MAX_KEPT = 256

_kept: dict[Hashable, Any] = {}
_lock = threading.Lock()


def compiled(function: Callable[..., Any]) -> Any:
    """A numba cfunc of type `Pointer` for `function` as it stands now, or why there is none."""
    if not isinstance(function, types.FunctionType):
        return "numba compiles only plain functions and lambdas"
    key = _fingerprint(function)
    with _lock:
        if key not in _kept:
            if len(_kept) >= MAX_KEPT:
                del _kept[next(iter(_kept))]
            _kept[key] = _compile(function)
        return _kept[key]


def detached(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy that pickles by value, so that a worker sees our globals and not its own."""
    if not isinstance(function, types.FunctionType):
        return function
    code, scope = function.__code__, _globals(function) | {"__name__": "__main__"}
    copy = types.FunctionType(code, scope, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _compile(function: types.FunctionType) -> Any:
    def guarded(t: float, address: Any, count: int) -> float:
        try:
            return inner(t, numba.carray(address, count, np.float64))
        except Exception:
            return math.nan  # the caller repeats the call in Python, for the real error

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            inner = numba.njit(boundscheck=True, error_model="numpy")(function)
            return numba.cfunc("float64(float64, voidptr, int64)")(guarded)
    except Exception as error:  # numba has no one class for what it cannot compile
        lines = str(error).splitlines()
        reason = next((line for line in lines if line and not line.startswith("Failed in")), "")
        return f"numba cannot compile it: {reason:.200}"


def _fingerprint(function: types.FunctionType) -> Hashable:
    """The code, and the present value of all that numba would treat as a constant."""
    names = sorted(set(_names(function.__code__)))
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    defaults = function.__defaults__, *(function.__kwdefaults__ or {}).items()
    constants = (*_globals(function).items(), *cells, *defaults)
    return function.__code__, _frozen(constants, names, set())


def _frozen(value: Any, names: list[str], modules_seen: set[int]) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, hash(value.tobytes())
    if isinstance(value, tuple):
        return type(value), *(_frozen(each, names, modules_seen) for each in value)
    if isinstance(value, types.ModuleType) and id(value) not in modules_seen:
        modules_seen.add(id(value))
        used = tuple((name, vars(value)[name]) for name in names if name in vars(value))
        return value, _frozen(used, names, modules_seen)
    if isinstance(value, int | float | complex | str | np.generic):
        return type(value), repr(value)
    try:
        hash(value)
    except TypeError:
        return type(value)  # a list or a dict, which numba refuses whatever it holds
    return value


def _globals(function: types.FunctionType) -> dict[str, Any]:
    scope = function.__globals__
    return {name: scope[name] for name in _names(function.__code__) if name in scope}


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
