"""The means that a fit logs."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric


class BalancedMean(Metric):
    """The mean over states of each state's mean, however the shots were cut into batches and shared by processes."""

    full_state_update = False
    totals: Tensor
    counts: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # The first batch gives them their length.
        self.add_state("totals", torch.zeros(()), dist_reduce_fx="sum")
        self.add_state("counts", torch.zeros(()), dist_reduce_fx="sum")

    def update(self, values: Tensor, states: Tensor) -> None:
        """From one value a shot, and each shot's state as a one-hot row."""
        self.totals = self.totals + (values.detach()[:, None] * states).sum(dim=0)
        self.counts = self.counts + states.sum(dim=0)

    def compute(self) -> Tensor:
        is_seen = self.counts > 0
        return (self.totals[is_seen] / self.counts[is_seen]).mean()
