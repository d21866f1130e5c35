"""The likelihood of a shot under every path at once."""

from typing import NamedTuple

import torch
from torch import Tensor

# A floor on the logarithm, which keeps exp from slow denormals.
_LEAST_LOG_LIKELIHOOD = -50


class Templates(NamedTuple):
    """The paths as whitened shots meet them.

    Attributes:
        means: Each path's trace, (paths, values).
        wanders: What a unit change of gain or phase adds to it, (kinds, paths, values).
        variances: Of those changes from shot to shot, (kinds,).
    """

    means: Tensor
    wanders: Tensor
    variances: Tensor

    def log_likelihoods(self, white: Tensor) -> Tensor:
        """(shots, paths), each less the shot's own −|x|²/2, with the wander integrated out. Shots may end early."""
        means = self.means[:, : white.shape[1]]
        result = torch.addmm(-means.square().sum(dim=1) / 2, white, means.T)
        for directions, variance in zip(self.wanders[..., : white.shape[1]], self.variances.tolist(), strict=True):
            stretch = 1 + variance * directions.square().sum(dim=1)
            along = torch.addmm(-(directions * means).sum(dim=1), white, directions.T)
            result = torch.addcmul(result - stretch.log() / 2, along.square(), variance / 2 / stretch)
        return result

    def relative_likelihoods(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """The likelihoods over each shot's largest, and the logarithm of that."""
        logs = self.log_likelihoods(white)
        largest = logs.detach().amax(dim=1, keepdim=True)
        return (logs - largest).clamp_(min=_LEAST_LOG_LIKELIHOOD).exp_(), largest[:, 0]

    def residuals(self, white: Tensor, paths: Tensor) -> Tensor:
        """Each shot less its path, and less its likeliest change of gain and phase."""
        left = white - self.means[paths]
        for directions, variance in zip(self.wanders[:, paths], self.variances, strict=True):
            amounts = (left * directions).sum(dim=1) * variance / (1 + variance * directions.square().sum(dim=1))
            left = left - amounts[:, None] * directions
        return left
