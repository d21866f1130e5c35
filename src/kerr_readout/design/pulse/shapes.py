"""The families of pulses that are tuned. Each gives the factors of the generator's pieces, over the played height."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

DESIGNED = "designed"
TWO_STEP = "two_step"
CLEAR = "clear"
# At the start, filling and emptying take at most this share of the slot.
_MOST_IN_EDGES = 0.7


class Start(NamedTuple):
    """Segments, with their heights over the played one and their lengths in 1/κ. One of length 0 takes the rest."""

    heights: tuple[float, ...]
    lengths: tuple[float, ...]

    def shares(self, slot: float) -> Tensor:
        """Of a slot that is so many 1/κ long."""
        shares = torch.tensor(self.lengths, dtype=torch.float64) / max(slot, sum(self.lengths) / _MOST_IN_EDGES)
        return torch.where(shares > 0, shares, 1 - shares.sum())


# A two-step pulse ends with a wait, whose height stays zero. CLEAR (arXiv 1503.01456) fills and empties the resonator
# with two segments each. Here every segment has a length of its own, which can only help it.
STARTS = {
    DESIGNED: [
        Start((2.0, 0.9, -1.5, 0.6, 0.0), (1.0, 0, 1.5, 1.0, 1.0)),
        Start((1.0, -0.5, 0.9, -1.0, 1.5), (1.0, 1.0, 0, 1.0, 1.0)),
        Start((1.5, 1.0, -0.5, 1.0, -0.5), (1.0, 1.0, 0, 1.0, 1.0)),
    ],
    TWO_STEP: [Start((2.0, 0.9, 0.0), (1.0, 0, 5.0)), Start((1.2, 0.9, 0.0), (2.0, 0, 7.0))],
    CLEAR: [
        Start((2.0, 0.7, 0.9, -1.5, 0.8), (1.0, 0.7, 0, 1.5, 1.0)),
        Start((1.5, 1.0, 0.9, -0.5, 0.2), (1.5, 1.5, 0, 2.5, 2.0)),
    ],
}


def _shares_of_pieces(lengths: Tensor, pieces: int) -> Tensor:
    """How much of each piece lies in each segment, (pieces, segments)."""
    edges = pieces * torch.cat([lengths.new_zeros(1), lengths.cumsum(dim=0)])
    return (edges - torch.arange(pieces)[:, None]).clamp(0, 1).diff(dim=1)


class Shape(nn.Module):
    """`heights` have their real and imaginary parts along the last axis."""

    def __init__(self, heights: Tensor, is_complex: bool) -> None:
        super().__init__()
        parts = [heights, torch.zeros_like(heights)] if is_complex else [heights]
        self.heights = nn.Parameter(torch.stack(parts, dim=1))

    @torch.no_grad()
    def clip(self, amplitude: float) -> None:
        self.heights.div_((self.heights.norm(dim=1, keepdim=True) / amplitude).clamp(min=1))

    def forward(self) -> Tensor:
        return self.heights


class Segments(Shape):
    def __init__(self, heights: Tensor, is_complex: bool, lengths: Tensor, pieces: int) -> None:
        super().__init__(heights, is_complex)
        self.log_lengths = nn.Parameter(lengths.log())
        self.is_driven = heights != 0
        self.pieces = pieces

    def forward(self) -> Tensor:
        return (_shares_of_pieces(self.log_lengths.softmax(dim=0), self.pieces) * self.is_driven) @ self.heights


def shape_of(family: str, start: Start, slot: float, pieces: int, is_complex: bool) -> Shape:
    """`slot` is in 1/κ."""
    heights = torch.tensor(start.heights, dtype=torch.float64)
    lengths = start.shares(slot)
    if family == DESIGNED:
        return Shape(_shares_of_pieces(lengths, pieces) @ heights, is_complex)
    return Segments(heights, is_complex, lengths, pieces)
