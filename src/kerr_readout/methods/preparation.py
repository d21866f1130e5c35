"""Training shots as every method gets them: mended, checked, and put through each qubit's front end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.records import Records, Shots
from kerr_readout.data.shots import FeedlineRecords
from kerr_readout.data.units import SIMULATION_UNIT
from kerr_readout.errors import InputError, SettingError
from kerr_readout.methods.checks.guard import Screening, screen
from kerr_readout.methods.checks.mistakes import find_mistakes
from kerr_readout.methods.contract import Calibration, Provenance
from kerr_readout.methods.frontend import Frontend, derive_frontend
from kerr_readout.methods.tones import (
    Channel,
    demultiplex,
    found_cycles,
    line_tones,
    misplaced_tones,
    misplacement_remark,
    shown_tone,
    stated_cycles,
)


@dataclass(frozen=True, eq=False)
class Prepared:
    """One qubit's training shots.

    Attributes:
        raw: The usable shots in their own units, mended.
        frontend: What takes them to a method's input.
        screening: What was found of bad shots. A feedline's qubits share it.
        remarks: What the user should know, each with what to do.
        foreign: On a feedline, the mean trace of the other qubits' tones, (samples, channels).
        mistakes: Those of the remarks that put its fidelity in doubt.
        drift: What a drift between blocks of states may add to its fidelity.
    """

    raw: Records
    frontend: Frontend
    screening: Screening
    remarks: list[str]
    foreign: np.ndarray | None = None
    mistakes: Sequence[str] = ()
    drift: float = 0.0

    def conditioned(self) -> Records:
        """Behind the front end, where the controller's unit and tone no longer hold."""
        traces = self.frontend(self.raw.traces)
        return replace(self.raw, traces=traces, dt=self.raw.dt * self.frontend.width, acquisition=Acquisition())

    def calibration(self) -> Calibration:
        """What a method starts its fit from. Until it chooses a time, it decides at the end."""
        raw = self.raw
        ends = self.frontend.ends(raw.samples)
        return Calibration(
            raw.states,
            raw.dt,
            raw.time_unit,
            raw.samples,
            self.frontend,
            ends,
            readout_index=len(ends) - 1,
            guard=self.screening.guard,
            seen=self.screening.seen,
            acquisition=raw.acquisition,
        ).made_from(Provenance(train_shots=len(raw)))


def prepare(
    train: Records, calibrate: bool | None = None, intermediate_frequency: float | str | None = None
) -> Prepared:
    """For one qubit. The arguments are those of `Classifier.fit`."""
    if isinstance(train, FeedlineRecords):
        raise InputError("A method fits one qubit. Give it a feedline's shots.qubit(0), or fit them all with compare.")
    return prepare_qubits(train, calibrate, intermediate_frequency)[0]


def prepare_qubits(
    train: Shots, calibrate: bool | None = None, intermediate_frequency: float | str | None = None
) -> list[Prepared]:
    screening = screen(train)
    shots = screening.usable
    if calibrate is None:
        is_simulated = isinstance(shots, Records) and shots.time_unit == SIMULATION_UNIT
        calibrate = not is_simulated or intermediate_frequency is not None
    if isinstance(shots, FeedlineRecords):
        channels, on_tones = _at_line_tones(shots, calibrate, intermediate_frequency)
    else:
        channels, on_tones = _at_own_tone(shots.by_qubit()[0], calibrate, intermediate_frequency)
    mistakes, drifts = find_mistakes(train, shots, np.array([channel.tone for channel in channels]))
    prepared = []
    for index, (raw, tone, foreign) in enumerate(channels):
        frontend = derive_frontend(raw, tone) if calibrate else Frontend.identity(raw.channels, raw.dt)
        remarks = [*mistakes[index], *screening.remarks, *on_tones[index]]
        prepared.append(Prepared(raw, frontend, screening, remarks, foreign, mistakes[index], drifts[index]))
    return prepared


def tone_remarks(shots: Shots, cycles: np.ndarray, advice: str) -> list[list[str]]:
    """For each qubit, the warning if its states do not differ at its tone."""
    return [
        [misplacement_remark(shots, tone, misplaced, advice)] if misplaced else []
        for tone, misplaced in zip(cycles, misplaced_tones(shots, cycles), strict=True)
    ]


def _at_own_tone(
    shots: Records, calibrate: bool, intermediate_frequency: float | str | None
) -> tuple[list[Channel], list[list[str]]]:
    if not calibrate:
        if intermediate_frequency is not None:
            raise SettingError("intermediate_frequency", "is part of the calibration, which is switched off.")
        return [Channel(shots, 0.0, None)], [[]]
    if intermediate_frequency is None and shots.samples > 1:
        intermediate_frequency = shots.acquisition.tone_in_traces
    stated = None if intermediate_frequency is None else stated_cycles(shots, intermediate_frequency)
    if stated:
        return [Channel(shots, stated, None)], tone_remarks(
            shots, np.array([stated]), "Check data.intermediate_frequency, and data.dt."
        )
    found = found_cycles(shots)
    shown = shown_tone(abs(found), shots)
    if stated is None:
        remark = (
            f"A tone at about {shown} is left in the traces, and is taken out at that estimate. "
            f"If you know it, give it, as in data.intermediate_frequency={shown.replace(' ', '')}."
        )
    else:
        remark = f"A tone at about {shown} is left in the traces. Check data.intermediate_frequency."
    return [Channel(shots, found if stated is None else 0.0, None)], [[remark] if found else []]


def _at_line_tones(
    shots: FeedlineRecords, calibrate: bool, intermediate_frequency: float | str | None
) -> tuple[list[Channel], list[list[str]]]:
    if not calibrate or intermediate_frequency is not None:
        raise SettingError("data.tones", "cannot go with data.intermediate_frequency or data.calibrate=false.")
    if shots.traces.shape[1] < 2:
        raise InputError("These are integrated points with no time axis, so they hold no tones. Leave out data.tones.")
    cycles = line_tones(shots)
    advice = "Check data.tones and their order, data.bit_order, and data.dt."
    return demultiplex(shots, cycles), tone_remarks(shots, cycles, advice)
