"""Noise for `torchsde.sdeint` that its caller supplies, in a way that leaves torch's global generator alone."""

from collections.abc import Callable
from typing import Any

import torchsde
from torch import Tensor


class OwnNoise(torchsde.BaseBrownian):
    """The increments of each step, for a solve whose time counts steps. Each is asked for once, and in order.

    Before it solves, `sdeint` tries an SDE's product with noise of this object's `shape`, which it draws from the
    global generator. The shape therefore names no channels, and the SDE answers that try: see `is_probe`.
    """

    dtype = property(lambda self: self.like.dtype)
    device = property(lambda self: self.like.device)
    shape = property(lambda self: (len(self.like), 0))
    levy_area_approximation = property(lambda self: "none")

    def __init__(self, increments: Callable[[int], Tensor], like: Tensor) -> None:
        self.increments = increments
        self.like = like

    def __call__(self, ta: Tensor, tb: Any = None, return_U: bool = False, return_A: bool = False) -> Tensor:
        return self.increments(int(ta))

    def __repr__(self) -> str:
        return f"OwnNoise(shots={len(self.like)})"


def is_probe(increments: Tensor) -> bool:
    """Whether `sdeint` only wants to see the shape of the result."""
    return not increments.shape[1]
