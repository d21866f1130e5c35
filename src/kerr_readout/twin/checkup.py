"""Whether a twin describes shots that it has not seen. The check is the same in Python and in a command."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from kerr_readout.classifier.scoring import Z_95, Estimate, Score
from kerr_readout.records.records import Records
from kerr_readout.twin.misfit import SIGMAS, Readings, on_chance, on_misfits
from kerr_readout.twin.model import Twin

# The error that a twin makes may differ from the one that it expects by this factor, besides chance.
_ERROR_FACTOR = 1.25
# Another method must lead by this much, beyond doubt, to count against the twin.
_CLEAR_LEAD = 0.003
_DISCRIMINANT = "a linear discriminant"
_HELD_OUT = "held-out"

HeldOut = Sequence[tuple[Records, Twin]]


@dataclass(frozen=True)
class CheckUp:
    """
    Attributes:
        doubts: What speaks against the twin.
        limit: The fidelity that it expects; or one that was measurably reached, if that is higher.
        margin: Of that, from the count of training shots.
    """

    doubts: list[str]
    limit: float
    margin: float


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


def check_up(twin: Twin, held_out: HeldOut, expected_error: float, own: Score, rivals: Mapping[str, Score]) -> CheckUp:
    """`own` is the twin's score, and `rivals` are other methods' on the same shots, by their titles."""
    trained = twin.fit_record.counts.sum()
    margin = float(Z_95 * ((expected_error + 1 / trained) / trained) ** 0.5)
    limit = 1 - expected_error
    if (readings := _readings_of(held_out)) is None:
        return CheckUp(["there are no sound held-out shots to check it on"], limit, margin)
    if at_chance := list(on_chance(readings, len(twin.states), _HELD_OUT)):
        return CheckUp(at_chance, limit, margin)

    reached = {
        title: score for title, score in ({"the twin itself": own} | dict(rivals)).items() if score.interval[0] > limit
    }
    doubts = [
        *on_misfits(readings, twin.device_model, twin.fit_record, twin.states, _HELD_OUT),
        *_on_errors(readings.error, expected_error, len(readings.labels), trained),
        *_on_limit(limit, margin, reached),
        *_on_leads(readings, own, rivals),
    ]
    return CheckUp(doubts, max([limit, *(score.fidelity for score in reached.values())]), margin)


def _on_errors(made: float, expected: float, tested: int, trained: int) -> Iterator[str]:
    """Too few errors are as much a misfit as too many."""
    fewer, more = sorted([made, expected])
    deviation = (max(expected, made / 2) * (1 / tested + 1 / trained)) ** 0.5
    if more > _ERROR_FACTOR * fewer + SIGMAS * deviation:
        yield f"it expects an error of {expected:.3f} and makes {made:.3f}"


def _on_limit(limit: float, margin: float, reached: Mapping[str, Score]) -> Iterator[str]:
    best = max(reached, key=lambda title: reached[title].interval[0], default=None)
    if best is not None and reached[best].interval[0] > limit + margin:
        yield f"{best} reads {reached[best].fidelity:.3f} of the shots right, more than the twin holds possible"


def _on_leads(readings: Readings, own: Score, rivals: Mapping[str, Score]) -> Iterator[str]:
    leads = {_DISCRIMINANT: readings.estimate(readings.is_right_by_discriminant.astype(int) - readings.is_right)}
    leads |= {title: Estimate(*score.lead_over(own)) for title, score in rivals.items()}
    best = max(leads, key=lambda title: leads[title].value - leads[title].margin)
    if leads[best].value - leads[best].margin > _CLEAR_LEAD:
        yield f"{best} reads {100 * leads[best].value:.1f} % more of the same shots right"
