"""Newton's method as a torch optimiser."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from kerr_readout.readout.newton import TOLERANCE, descend, newton_direction


class Newton(torch.optim.Optimizer):
    """The gradient and the line search go through the closure; `curvature` gives the Hessian where the parameters are.

    Attributes:
        converged: Whether the last step found nothing left to gain.
    """

    def __init__(self, parameters: Iterable[Tensor], curvature: Callable[[], np.ndarray]) -> None:
        super().__init__(parameters, {})
        self.curvature = curvature
        self.converged = False

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        parameters = self.param_groups[0]["params"]
        start = nn.utils.parameters_to_vector(parameters)

        def loss_at(point: np.ndarray) -> float:
            pieces = torch.from_numpy(point).split([parameter.numel() for parameter in parameters])
            for parameter, piece in zip(parameters, pieces, strict=True):
                parameter.copy_(piece.view_as(parameter))
            with torch.enable_grad():
                return float(closure().detach())

        point = start.cpu().double().numpy()
        before = loss_at(point)
        gradient = nn.utils.parameters_to_vector([parameter.grad for parameter in parameters]).cpu().double().numpy()
        direction, gain = newton_direction(gradient, self.curvature())
        is_done = gain <= 2 * max(TOLERANCE, 10 * torch.finfo(start.dtype).eps * before)
        found = None if is_done else descend(loss_at, point, before, direction, gain)
        self.converged = found is None
        if found:
            return found[1]
        # A search that found nothing has moved the parameters, and this puts them back.
        return before if is_done else loss_at(point)
