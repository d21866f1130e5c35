"""A linear filter with the same help from the twin as a taught head has."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from kerr_readout.data.records import Records
from kerr_readout.methods.baselines.filters import WeightedFilter
from kerr_readout.methods.classifier import fit_prepared
from kerr_readout.methods.contract import Provenance
from kerr_readout.methods.odds import softmax
from kerr_readout.methods.preparation import Prepared
from kerr_readout.twin.model import Twin

# These need no samples and no network, so they cost next to nothing.
_SHOTS = 20_000
# The filter is sought among so many of the directions in which the twin's paths differ. The rest hold only noise.
_DIRECTIONS = 12


def _telling_directions(twin: Twin) -> Tensor:
    """The principal axes of the twin's whitened paths and of their wander, (values, directions)."""
    wanders = twin.wanders * twin.variances.sqrt()[:, None, None]
    weighted = torch.cat([twin.means[None], wanders]) * twin.priors.mean(dim=1, keepdim=True).sqrt()
    return torch.linalg.svd(weighted.flatten(0, 1), full_matrices=False).Vh[:_DIRECTIONS].T


@dataclass(eq=False)
class TaughtFilter(WeightedFilter):
    """A linear filter on a twin's bins, fitted as a taught head is.

    Args:
        twin: One that is already fitted to the same shots. It serves one fit.
    """

    twin: Twin | None = None

    def _fit(self, prepared: Prepared) -> None:
        from kerr_readout.design.network.taught_head import distil

        twin = self.twin or fit_prepared(Twin(), prepared)
        self.twin = None
        labels = np.arange(_SHOTS) % len(twin.states)
        shots = twin.conditioned_draws(labels, np.random.default_rng(0))
        directions = _telling_directions(twin)
        # Whitened values suit L-BFGS, and there the states' jump-free traces are a good start.
        means = twin.means[: len(twin.states)] @ directions
        student = nn.Linear(means.shape[1], len(means), device="meta")  # there it draws no random start
        student.weight = nn.Parameter(means)
        student.bias = nn.Parameter(-means.square().sum(dim=1) / 2)
        features = (twin.white(shots) @ directions).numpy()
        distil([student], features[None, :, None], softmax(twin.conditioned_logits(shots)))

        @torch.no_grad()
        def logits(conditioned: np.ndarray) -> np.ndarray:
            return student(twin.white(conditioned) @ directions).double().numpy()

        self.frontend = twin.frontend
        self.calibration = self.calibration.made_from(Provenance(train_shots=len(prepared.raw), twin_shots=_SHOTS))
        self.adopt(logits, Records(shots, labels, twin.states, twin.dt))
