"""What every split-step scheme needs to run in torchsde.

`sdeint` carries the state vectors and the record in `y`. Time counts steps, and each Euler step lands on `advance`, a
pure function of the time, `y` and the Brownian increment.
"""

from collections.abc import Callable

import numpy as np
import torch
import torchsde
from numpy.typing import ArrayLike
from torch import Tensor

from kerr_readout.simulate.scheme import Evolution

# Samples a call of sdeint. `y` has a slot for each, so that no state is saved on the way.
_SEGMENT = 25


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

    def __call__(self, ta: Tensor, tb: Tensor | None = None, return_U: bool = False, return_A: bool = False) -> Tensor:
        return self.increments(int(ta))

    def __repr__(self) -> str:
        return f"OwnNoise(shots={len(self.like)})"


def is_probe(increments: Tensor) -> bool:
    """Whether `sdeint` only wants to see the shape of the result."""
    return not increments.shape[1]


def single_precision(values: ArrayLike, device: str) -> Tensor:
    dtype = torch.complex64 if np.iscomplexobj(values) else torch.float32
    return torch.tensor(np.ascontiguousarray(values), dtype=dtype, device=device)


class Banded:
    """A matrix as strips of rows, each cut to the columns that it uses."""

    def __init__(self, matrix: np.ndarray, strip: int, device: str) -> None:
        self.strips = []
        for first in range(0, len(matrix), strip):
            rows = slice(first, min(first + strip, len(matrix)))
            used = np.flatnonzero(matrix[rows].any(axis=0))
            columns = slice(used[0], used[-1] + 1) if used.size else slice(0, 1)
            self.strips.append((rows, columns, single_precision(matrix[rows, columns], device)))

    def multiply(self, vectors: Tensor, out: Tensor) -> Tensor:
        for rows, columns, strip in self.strips:
            torch.mm(strip, vectors[columns], out=out[rows])
        return out

    def __matmul__(self, vectors: Tensor) -> Tensor:
        return self.multiply(vectors, torch.empty_like(vectors))


class Stepper:
    """A scheme as an SDE. The rows of y.T are: the amplitudes' real and imaginary parts, the highest value so far of
    each thing that is watched, and for each sample of a segment a slot that begins with its record.
    """

    noise_type, sde_type = "general", "ito"

    def __init__(self, rows: int, watched: int, slot: int, substeps: int, device: str) -> None:
        self.rows = rows
        self.first_slot = rows + watched
        self.slot = slot
        self.substeps = substeps
        self.device = device
        self.zero = torch.zeros((), dtype=torch.float32, device=device)

    def advance(self, index: int, old: Tensor, noise: Tensor) -> Tensor:
        """y.T after step `index`, for increments (channels, shots)."""
        raise NotImplementedError

    def f_and_g_prod(self, time: Tensor, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The split step is not linear in the increment, so the whole change is returned as the noise's term."""
        if is_probe(noise):
            return y, y
        old = y.T
        return self.zero, self.advance(int(time), old, noise.T).sub_(old).T

    def first_y(self, parts: np.ndarray) -> Tensor:
        """From the amplitudes' parts, (rows, shots)."""
        rest = self.first_slot - self.rows + _SEGMENT * self.slot
        return single_precision(np.pad(parts, ((0, rest), (0, 0))), self.device).T

    def slot_of(self, index: int, transposed: Tensor) -> Tensor:
        """The rows of y.T that belong to the sample of step `index`."""
        first = self.first_slot + index // self.substeps % _SEGMENT * self.slot
        return transposed[first : first + self.slot]

    def ends_sample(self, index: int) -> bool:
        return (index + 1) % self.substeps == 0

    def solve(self, y: Tensor, noise: np.ndarray) -> Evolution:
        """For Brownian increments (steps, channels, shots). It uses up the object."""
        increments = torch.as_tensor(noise, device=self.device)
        brownian = OwnNoise(lambda index: increments[index].T, y)
        samples = len(noise) // self.substeps
        slots = np.empty((samples, self.slot, len(y)), np.float32)
        for first in range(0, samples, _SEGMENT):
            last = min(first + _SEGMENT, samples)
            span = torch.tensor([first, last], dtype=torch.float64, device="cpu") * self.substeps
            rows = torchsde.sdeint(self, y, span, bm=brownian, method="euler", dt=1.0)[-1].T.contiguous()
            slots[first:last] = rows[self.first_slot :].view(_SEGMENT, self.slot, -1)[: last - first].cpu().numpy()
            rows[self.first_slot :] = 0
            y = rows.T
        watched = y.T[self.rows : self.first_slot].cpu().numpy()
        # sdeint leaves the SDE in a reference cycle, which would hold every block's arrays until a collection.
        vars(self).clear()
        channels = noise.shape[1]
        return Evolution(slots[:, :channels], slots[:, channels:], watched)
