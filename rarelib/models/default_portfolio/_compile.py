"""Two ways to compile a function that only other kernels call, and that allocates nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

from rarelib.core.kernels import _compiled

_Function = TypeVar("_Function", bound=Callable[..., Any])


def inner(function: _Function) -> _Function:
    """Without reference counts: updating one for every array of a tuple costs more than a step."""
    return _compiled(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def vectorised(function: _Function) -> _Function:
    """Also pasted into its callers, and free to reorder sums, which allows vector instructions."""
    return _compiled(
        function,
        _nrt=False,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        forceinline=True,
        fastmath={"reassoc", "contract", "nsz"},
    )
