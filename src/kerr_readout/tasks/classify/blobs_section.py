"""What the mixture's blobs say of each qubit, as a section of the report."""

from kerr_readout.baselines.blob_diagnosis import LEAKAGE, OVERLAP, PREPARATION, BlobDiagnosis
from kerr_readout.report.numbers import percent
from kerr_readout.report.page import Section
from kerr_readout.report.table import Table
from kerr_readout.tasks.classify.baselines import MIXTURE
from kerr_readout.tasks.classify.comparison import Comparison, QubitResult

_REMEDIES = {
    OVERLAP: "More power, a quieter amplifier or a longer integration would help most.",
    PREPARATION: "A better reset or π pulse, or a faster readout, would help most.",
    LEAKAGE: "Less power would help most.",
}
_UNRESOLVED = "The blobs overlap too much to say where the errors come from, or how warm the qubit is."
_NOTE = (
    "The SNR is |μ₁ − μ₂| / (σ₁ + σ₂) of the closest two blobs. A misread shot counts as overlap if it came from its "
    "own state's blob; as preparation or decay if from another state's, or from the way between; and as leakage if "
    "from anywhere else. A point cannot tell a decay from a bad preparation, and a leaked level that lies on another "
    "state's blob, or on the way there, passes for a decay. The thermal population includes whatever the readout "
    "itself excites early on. Below an SNR of 1 none of this can be told."
)
_MILLIKELVIN = 1e3


def blobs_section(comparison: Comparison) -> list[Section]:
    """Empty if no qubit has a mixture of points."""
    qubits = [(qubit, qubit.blobs) for qubit in comparison.qubits.values() if qubit.blobs]
    if not qubits:
        return []
    table = Table.of_rows(
        [_row(*each) for each in qubits], "The mixture's error by cause, and its blobs; shares are in %"
    )
    findings = [] if comparison.is_chip else _findings(*qubits[0])
    return [Section("Where the errors come from", findings=findings, page_tables=[table], notes=[_NOTE])]


def _row(qubit: QubitResult, blobs: BlobDiagnosis) -> dict[str, str]:
    return {
        "Qubit": qubit.name,
        "SNR": f"{blobs.snr:.2f}",
        **{cause.capitalize(): share for cause, share in _budget(qubit, blobs).items()},
        "Shots that leak": ", ".join(f"{state}: {100 * share:.1f}" for state, share in blobs.leakage.items()),
        "Thermal population": _thermal(blobs),
        "Temperature (mK)": _temperature(qubit, blobs),
    }


def _budget(qubit: QubitResult, blobs: BlobDiagnosis) -> dict[str, str]:
    low, high = qubit.scores[MIXTURE].interval
    return {cause: percent(share, (high - low) / 2) for cause, share in blobs.error_budget.items()}


def _thermal(blobs: BlobDiagnosis) -> str:
    if blobs.thermal is None:
        return ""
    _, low, high = blobs.thermal
    return "{} ({}–{})".format(*(percent(share, (high - low) / 2) for share in blobs.thermal))


def _temperature(qubit: QubitResult, blobs: BlobDiagnosis) -> str:
    if not (kelvins := blobs.temperatures(qubit.frequency)):
        return ""
    return "{} ({}–{})".format(*("∞" if each is None else f"{_MILLIKELVIN * each:.0f}" for each in kelvins))


def _findings(qubit: QubitResult, blobs: BlobDiagnosis) -> list[str]:
    if not blobs.is_resolved:
        return [f"The SNR is {blobs.snr:.2f}. {_UNRESOLVED}"]
    budget = blobs.error_budget
    shares = ", ".join(f"{cause} {share} %" for cause, share in _budget(qubit, blobs).items())
    remedy = _REMEDIES[max(budget, key=budget.__getitem__)] if any(budget.values()) else ""
    facts = [f"The SNR is {blobs.snr:.2f}.", f"{100 * blobs.mean_leakage:.1f} % of the shots lie in no state's blob."]
    if blobs.thermal:
        temperature = _temperature(qubit, blobs)
        ending = f", or {temperature} mK." if temperature else "; data.qubit_frequency makes that a temperature."
        facts.append(f"The thermal population is {_thermal(blobs)} %{ending}")
    return [f"Errors: {shares}. {remedy}".strip(), " ".join(facts)]
