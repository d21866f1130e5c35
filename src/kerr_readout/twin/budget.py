"""Where a model's errors come from, and how they would change with the record's length."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from kerr_readout.twin.device import DeviceModel
from kerr_readout.twin.unusual import is_leaked

_BUDGET_SHOTS = 12_000
_SHOTS_AT_ONCE = 2000
_LENGTH_SHOTS = 3000
_LENGTHS = (0.5, 0.75, 1.0, 1.5, 2.0)


class Budget(NamedTuple):
    """Shares of all shots that are misread, each under its first cause. `leaks` are one kind of jump."""

    preparation: float
    leaks: float
    other_jumps: float
    noise: float

    def by_cause(self) -> dict[str, float]:
        return {"preparation": self.preparation, "jumps": self.leaks + self.other_jumps, "noise": self.noise}

    @property
    def largest_cause(self) -> str:
        causes = self.by_cause()
        return max(causes, key=causes.__getitem__)

    def advice(self) -> str:
        if self.largest_cause == "preparation":
            return "Cool or reset the qubit, herald its start, or begin the pulse sooner."
        if self.largest_cause == "noise":
            is_leaking = self.leaks > 0
            return f"{'A' if is_leaking else 'More power, a'} quieter amplifier or a longer record would help most."
        if self.leaks > self.other_jumps:
            return "The qubit leaks during the readout, so fewer photons or another detuning would help most."
        return "A longer lifetime, a resonator that fills sooner, or shelving to a higher level would help most."


def error_budget(model: DeviceModel, rungs: np.ndarray, shots: int = _BUDGET_SHOTS) -> Budget:
    """On the model's own shots. Their posteriors, in place of their true paths, take most of the sampling noise out."""
    paths = model.paths
    is_misprepared = paths.first != np.arange(model.states)[:, None]
    has_leaked = is_leaked(model, rungs)[paths.levels].any(axis=1)
    causes = np.select([is_misprepared, has_leaked, paths.is_jump.any(axis=1)], [0, 1, 2], 3)
    by_cause = model.priors[:, None] * (causes[:, None] == np.arange(len(Budget._fields))[:, None])
    table = by_cause.reshape(-1, len(paths.first)).T.astype(np.float32)
    totals = np.zeros(len(Budget._fields))
    for values in np.array_split(model.draw_evenly(shots).values, shots // _SHOTS_AT_ONCE):
        joint = (model.likelihoods(values) @ table).reshape(len(values), model.states, -1)
        joint /= joint.sum(axis=(1, 2), keepdims=True)
        answers = joint.sum(axis=2).argmax(axis=1)
        joint[np.arange(len(values)), answers] = 0
        totals += joint.sum(axis=(0, 1), dtype=float) / shots
    return Budget(*totals.tolist())


def gains_by_length(model: DeviceModel) -> dict[int, float]:
    """What each length in bins would add to the fidelity, with the drive held at its last value."""
    bins = model.chain.bins
    components = model.resonator.components
    added = round(_LENGTHS[-1] * bins) - bins
    timing = np.pad(model.chain.timing, ((0, 0), (0, 0), (0, added)), mode="edge")
    longer = replace(model, chain=replace(model.chain, timing=timing), noise=model.noise.continued(added, components))
    white = longer.whiten(longer.draw_evenly(_LENGTH_SHOTS).values)
    priors = torch.tensor(longer.priors.T, dtype=torch.float32)
    lengths = [round(share * bins) for share in _LENGTHS]
    fidelities = []
    for length in lengths:
        joint = longer.templates.relative_likelihoods(white[:, : length * components])[0] @ priors
        fidelities.append(float((joint.amax(dim=1) / joint.sum(dim=1)).mean()))
    # More of a record cannot hurt the limit; only the sampling could make it seem to.
    rising = np.maximum.accumulate(fidelities)
    return dict(zip(lengths, (rising - rising[lengths.index(bins)]).tolist(), strict=True))
