"""Whether a twin describes shots that it has not seen, and where its errors on them come from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from kerr_readout.data.records import Records
from kerr_readout.methods.fidelity import Z_95, Estimate, Score
from kerr_readout.methods.reading import TINY
from kerr_readout.twin.device import DeviceModel
from kerr_readout.twin.fit_record import SIGMAS, Readings, is_leaked, on_chance, on_misfits
from kerr_readout.twin.model import Twin
from kerr_readout.twin.uncertainty import Uncertainty

# The error that a twin makes may differ from the one that it expects by this factor, besides chance.
_ERROR_FACTOR = 1.25
# Another method must lead by this much, beyond doubt, to count against the twin.
_CLEAR_LEAD = 0.003
_DISCRIMINANT = "a linear discriminant"
_HELD_OUT = "held-out"

HeldOut = Sequence[tuple[Records, Twin]]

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


def _readings_of(held_out: HeldOut) -> Readings | None:
    """Of the sound shots, each by a twin that had not seen it."""
    parts = []
    for twin in dict.fromkeys(twin for _, twin in held_out):
        shots = Records.concatenate([part for part, other in held_out if other is twin]).with_states(twin.states)
        traces, flagged, _ = twin.calibration.screen(shots.traces)
        if not flagged.all():
            values = twin.binning.values(twin.frontend(traces[~flagged]))
            parts.append(Readings.by(twin.device_model, twin.fit_record, values, shots.labels[~flagged]))
    return Readings.joined(parts) if parts else None


def check_up(
    twin: Twin, held_out: HeldOut, expected_error: float, own: Score, rivals: Mapping[str, Score]
) -> list[str]:
    """What speaks against the twin. `own` is its score, and `rivals` are other methods' on the same shots, by title."""
    if (readings := _readings_of(held_out)) is None:
        return ["there are no sound held-out shots to check it on"]
    if at_chance := list(on_chance(readings, len(twin.states), _HELD_OUT)):
        return at_chance
    highest = 1 - expected_error + Z_95 * twin.fit_record.deviation_of(expected_error)
    return [
        *on_misfits(readings, twin.device_model, twin.fit_record, twin.states, _HELD_OUT),
        *_on_errors(readings.error, expected_error, len(readings.labels), twin.fit_record.counts.sum()),
        *_on_limit(highest, {"the twin itself": own, **rivals}),
        *_on_leads(readings, own, rivals),
    ]


def _on_errors(made: float, expected: float, tested: int, trained: int) -> Iterator[str]:
    """Too few errors are as much a misfit as too many."""
    fewer, more = sorted([made, expected])
    deviation = (max(expected, made / 2) * (1 / tested + 1 / trained)) ** 0.5
    if more > _ERROR_FACTOR * fewer + SIGMAS * deviation:
        yield f"it expects an error of {expected:.3f} and makes {made:.3f}"


def _on_limit(highest: float, scores: Mapping[str, Score]) -> Iterator[str]:
    best = max(scores, key=lambda title: scores[title].interval[0])
    if scores[best].interval[0] > highest:
        yield f"{best} reads {scores[best].fidelity:.3f} of the shots right, more than the twin holds possible"


def _on_leads(readings: Readings, own: Score, rivals: Mapping[str, Score]) -> Iterator[str]:
    leads = {_DISCRIMINANT: readings.estimate(readings.is_right_by_discriminant.astype(int) - readings.is_right)}
    leads |= {title: Estimate(*score.lead_over(own)) for title, score in rivals.items()}
    best = max(leads, key=lambda title: leads[title].value - leads[title].margin)
    if leads[best].value - leads[best].margin > _CLEAR_LEAD:
        yield f"{best} reads {100 * leads[best].value:.1f} % more of the same shots right"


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
    dead_bins = twin.frontend.start / twin.frontend.width
    early = (factor - 1) * (either - budget.preparation) + factor * rates.mean() * dead_bins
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
    longest = round(_LENGTHS[-1] * bins)
    timing = np.pad(model.chain.timing, ((0, 0), (0, 0), (0, longest - bins)), mode="edge")
    longer = replace(model, chain=replace(model.chain, timing=timing), noise=model.noise.over(longest, components))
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
