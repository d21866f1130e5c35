"""Fitting modules to a twin's shots with Lightning, in place of the few calibration shots.

The targets are the twin's posterior for each shot, which is right on average and far steadier than the shot's label.
"""

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from kerr_readout.design.network.module import bounded_loss
from kerr_readout.reservoir.trainer import plain_trainer

_LBFGS_STEPS = 45


class _Distillation(lightning.LightningModule):
    """L-BFGS on some students at once, each with features of its own, towards the same targets."""

    def __init__(self, students: list[nn.Module]) -> None:
        super().__init__()
        self.students = nn.ModuleList(students)

    def losses(self, features: Tensor, targets: Tensor) -> Tensor:
        """Each student's, from `features` (students, shots, 1, size)."""
        pairs = zip(self.students, features, strict=True)
        return torch.stack([bounded_loss(student(own)[:, 0], targets).mean() for student, own in pairs])

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self.losses(*batch).sum()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        free = [parameter for parameter in self.parameters() if parameter.requires_grad]
        return torch.optim.LBFGS(free, max_iter=_LBFGS_STEPS, line_search_fn="strong_wolfe")


def distil(students: list[nn.Module], features: np.ndarray, targets: np.ndarray) -> int:
    """Returns the place of the student that ends with the least loss."""
    lesson = _Distillation(students)
    batch = torch.from_numpy(features).float(), torch.from_numpy(targets).float()
    with plain_trainer(max_epochs=1) as trainer:
        trainer.fit(lesson, iter([batch]))
    with torch.no_grad():
        return int(lesson.losses(*batch).argmin())
