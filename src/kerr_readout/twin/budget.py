"""Where a model's errors come from, and how they would change with the record's length."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from kerr_readout.classifier.reading import TINY
from kerr_readout.twin.checkup import HeldOut
from kerr_readout.twin.device import DeviceModel
from kerr_readout.twin.model import Twin
from kerr_readout.twin.uncertainty import Uncertainty
from kerr_readout.twin.unusual import is_leaked

EITHER = "preparation_or_jumps"
# The two are told apart if the training shots held so many such errors, and if no more than this share could be either.
_FEWEST_TO_SPLIT = 8
_OPEN_SHARE = 0.2
# The twin's own budget counts as so many misread shots.
_IMAGINED_ERRORS = 2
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

    def by_cause(self, is_split: bool) -> dict[str, float]:
        """A decay in the first moments looks like a bad preparation, so the shots may not split the two."""
        jumps = self.leaks + self.other_jumps
        if is_split:
            return {"preparation": self.preparation, "jumps": jumps, "noise": self.noise}
        return {EITHER: self.preparation + jumps, "noise": self.noise}

    def largest_cause(self, is_split: bool) -> str:
        causes = self.by_cause(is_split)
        return max(causes, key=causes.__getitem__)

    def advice(self, is_split: bool) -> str:
        cause = self.largest_cause(is_split)
        if cause == EITHER:
            return "These shots cannot tell a bad preparation from an early jump. More shots or a sooner pulse could."
        if cause == "preparation":
            return "Cool or reset the qubit, herald its start, or begin the pulse sooner."
        if cause == "noise":
            is_leaking = self.leaks > 0
            return f"{'A' if is_leaking else 'More power, a'} quieter amplifier or a longer record would help most."
        if self.leaks > self.other_jumps:
            return "The qubit leaks during the readout, so fewer photons or another detuning would help most."
        return "A longer lifetime, a resonator that fills sooner, or shelving to a higher level would help most."


def can_split(twin: Twin, budget: Budget, uncertainty: Uncertainty) -> bool:
    """Whether the twin's shots tell preparation from jumps, or the two are too small to matter."""
    model = twin.device_model
    either = budget.by_cause(is_split=False)[EITHER]
    rates = model.chain.rates[: model.states].sum(axis=1)
    fastest = int(rates.argmax())
    shortest = uncertainty.time_to_jump(fastest, np.flatnonzero(model.chain.rates[fastest])).low
    # Jumps may be so many times as frequent as in the model, and may also come in the record's dead time.
    factor = max(1, 1 / (shortest * rates[fastest])) if shortest else np.inf
    early = (factor - 1) * (
        either - budget.preparation
    ) + factor * rates.mean() * twin.frontend.start / twin.frontend.width
    is_few = twin.fit_record.counts.sum() * either < _FEWEST_TO_SPLIT
    is_open = is_few or not min(early, budget.preparation) <= _OPEN_SHARE * either
    return not is_open or either < _OPEN_SHARE * sum(budget)


def _joint(model: DeviceModel, rungs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each shot's likelihood with each prepared state and first cause, (shots, states, causes)."""
    paths = model.paths
    is_misprepared = paths.first != np.arange(model.states)[:, None]
    has_leaked = is_leaked(model, rungs)[paths.levels].any(axis=1)
    causes = np.select([is_misprepared, has_leaked, paths.is_jump.any(axis=1)], [0, 1, 2], 3)
    by_cause = model.priors[:, None] * (causes[:, None] == np.arange(len(Budget._fields))[:, None])
    table = by_cause.reshape(-1, len(paths.first)).T.astype(np.float32)
    return (model.likelihoods(values) @ table).reshape(len(values), model.states, -1)


def error_budget(model: DeviceModel, rungs: np.ndarray, shots: int = _BUDGET_SHOTS) -> Budget:
    """On the model's own shots. Their posteriors, in place of their true paths, take most of the sampling noise out."""
    totals = np.zeros(len(Budget._fields))
    for values in np.array_split(model.draw_evenly(shots).values, shots // _SHOTS_AT_ONCE):
        joint = _joint(model, rungs, values)
        joint /= joint.sum(axis=(1, 2), keepdims=True)
        answers = joint.sum(axis=2).argmax(axis=1)
        joint[np.arange(len(values)), answers] = 0
        totals += joint.sum(axis=(0, 1), dtype=float) / shots
    return Budget(*totals.tolist())


def measured_budget(held_out: HeldOut, error: float, expected: Budget) -> Budget:
    """The measured error, shared out as the misread shots suggest once their prepared states are known."""
    totals = _IMAGINED_ERRORS * np.array(expected) / (sum(expected) + TINY)
    counts = sum(part.with_states(twin.states).counts for part, twin in held_out)
    for part, twin in held_out:
        labels = part.with_states(twin.states).labels
        conditioned = twin.frontend(twin.calibration.screen(part.traces).traces)
        if len(wrong := np.flatnonzero(twin.conditioned_logits(conditioned).argmax(axis=1) != labels)):
            joint = _joint(twin.device_model, twin.fit_record.rungs, twin.binning.values(conditioned[wrong]))
            causes = joint[np.arange(len(wrong)), labels[wrong]].astype(float)
            causes /= causes.sum(axis=1, keepdims=True) + TINY
            totals += np.mean(counts) / np.take(counts, labels[wrong]) @ causes
    return Budget(*(error * totals / (totals.sum() + TINY)).tolist())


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
