"""Compiling a kernel."""

from collections.abc import Callable
from typing import Any

from numba import njit

# For the parts of a kernel's inner loop. LLVM inlines them: Numba's own inliner takes ten times as long.
inlined = njit(forceinline=True)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL. The code is kept on disk wherever some folder is writable."""
    try:
        return njit(nogil=True, cache=True)(function)
    except RuntimeError:
        return njit(nogil=True)(function)
