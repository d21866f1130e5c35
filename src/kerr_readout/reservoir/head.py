"""The linear head: one measured quadrature a node, then a weighted sum."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from torch import Tensor, nn

from kerr_readout.errors import InputError, SettingError, require_at_least
from kerr_readout.settings import Positive, size, validated


@validated
@dataclass(frozen=True)
class HeadSettings:
    """How the head is fitted: softmax cross-entropy, averaged over shots and time, plus l2 · ‖W_o‖².

    Attributes:
        l2: The weight of the penalty. None gives 0.05/√shots.
        bias: Add a constant to each output. None gives one only to calibrated input.
        window: The part of the record that the loss covers, as shares of its length. None gives all of it,
            or lets the calibration choose.
        max_steps: Newton steps after which the fit is reported as not converged.
    """

    l2: Positive | None = None
    bias: bool | None = None
    window: tuple[float, ...] | None = None
    max_steps: Annotated[int, size(1, "steps")] = 300

    def __post_init__(self) -> None:
        if self.window is not None and not (len(self.window) == 2 and 0 <= self.window[0] < self.window[1] <= 1):
            raise SettingError("window", f"must be [start, end] with 0 ≤ start < end ≤ 1, got {list(self.window)}.")

    def span(self, samples: int) -> slice:
        start, end = self.window or (0, 1)
        stop = max(1, round(end * samples))
        return slice(min(round(start * samples), stop - 1), stop)

    def penalty(self, shots: int) -> float:
        return self.l2 or 0.05 / shots**0.5


class LinearHead(nn.Module):
    """Measures one quadrature of each node, at an angle φ, and weighs them by W_o. It starts from small, fixed values.

    Args:
        states: Outputs.
        nodes: K. The input has 2K quadratures.
        bias: Add a constant to each output.
    """

    def __init__(self, states: int, nodes: int, bias: bool = False) -> None:
        super().__init__()
        require_at_least("states", states, 1)
        require_at_least("nodes", nodes, 1)
        random = np.random.default_rng(0)
        self.weights = nn.Parameter(torch.tensor(random.uniform(-0.05, 0.05, (states, nodes)), dtype=torch.float32))
        self.angles = nn.Parameter(torch.tensor(random.uniform(-1, 1, nodes), dtype=torch.float32))
        self.bias = nn.Parameter(torch.zeros(states, dtype=torch.float32)) if bias else None

    def matrix(self) -> Tensor:
        """The weights on all 2K quadratures, and then the bias if there is one: (states, 2K or 2K + 1)."""
        directions = torch.stack([self.angles.cos(), self.angles.sin()], dim=1)
        matrix = (self.weights[:, :, None] * directions).flatten(1)
        return matrix if self.bias is None else torch.column_stack([matrix, self.bias])

    def measure(self, quadratures: Tensor) -> Tensor:
        """The measured quadratures x^φ: (…, 2K) to (…, K)."""
        return quadratures[..., ::2] * self.angles.cos() + quadratures[..., 1::2] * self.angles.sin()

    def forward(self, quadratures: Tensor) -> Tensor:
        """Logits, (shots, samples, states).

        Args:
            quadratures: (shots, samples, 2K).
        """
        if quadratures.ndim != 3 or quadratures.shape[2] != 2 * len(self.angles):
            raise InputError(
                f"Expected quadratures of shape (shots, samples, {2 * len(self.angles)}), got "
                f"{tuple(quadratures.shape)}."
            )
        matrix = self.matrix()[:, : quadratures.shape[2]]
        # The solvers keep shots innermost in memory; multiplying that way round avoids a copy.
        logits = torch.bmm(matrix.expand(quadratures.shape[1], -1, -1), quadratures.permute(1, 2, 0).to(matrix))
        return (logits if self.bias is None else logits + self.bias[:, None]).permute(2, 0, 1)

    def vector(self) -> np.ndarray:
        """W_o row by row, then φ, then the bias."""
        return nn.utils.parameters_to_vector(self.parameters()).detach().cpu().double().numpy()

    def set_vector(self, vector: np.ndarray) -> None:
        pieces = torch.from_numpy(vector).split([parameter.numel() for parameter in self.parameters()])
        with torch.no_grad():
            for parameter, piece in zip(self.parameters(), pieces, strict=True):
                parameter.copy_(piece.view_as(parameter))
