"""Putting together the comparisons of each qubit at each setting; or for mean traces, their weights."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from kerr_readout.data.shots import joined_remarks
from kerr_readout.data.spec import Setting, shown_setting
from kerr_readout.errors import InputError
from kerr_readout.export.linear import raw_filter
from kerr_readout.methods.baselines.filters import PerStateFilter
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import METHODS, Origin, Role
from kerr_readout.methods.fidelity import JointScore, ModelScore
from kerr_readout.methods.preparation import prepare
from kerr_readout.methods.qubits import TROUBLE, Qubits, each_qubit, reason_of
from kerr_readout.tasks.choice import forget_folds, training_fidelity
from kerr_readout.tasks.comparison import Comparison, Entry, QubitResult, SweepPoint
from kerr_readout.tasks.plan import CHOSEN, Plan
from kerr_readout.tasks.repeats import measure_heralding, measure_rounds
from kerr_readout.tasks.sources import Splits
from kerr_readout.tasks.split import Split

_METHOD = "per_state"
_NO_FIDELITY = (
    "These are mean traces and not single shots (data.averaged=false overrules). They give integration weights. They "
    "give no fidelity, since averaging has taken away the noise and the jumps that cause the errors."
)


class Results:
    """Collects each qubit's comparison at each setting. One's trouble stops no other, unless it is everyone's.

    Only a qubit's best setting so far is kept whole, so a long sweep takes no more memory than a short one.
    """

    def __init__(self, splits: Splits) -> None:
        self._splits = splits
        self._compared: dict[str, Comparison] = {}
        self._failed: dict[str, str] = {}
        self._first_trouble: Exception | None = None
        # Of the qubit in hand.
        self._points: list[SweepPoint] = []
        self._best: tuple[float, Comparison, Split] | None = None

    @contextmanager
    def attempt(self, name: str, setting: Setting) -> Iterator[None]:
        try:
            yield
        except TROUBLE as error:
            self._first_trouble = self._first_trouble or error
            self._points.append(SweepPoint(setting, failure=reason_of(error)))
        if len(self._points) == len(self._splits.qubits[name]):
            self._finish(name)

    def add(self, name: str, setting: Setting, split: Split, comparison: Comparison) -> None:
        point = SweepPoint(setting)
        if len(self._splits.qubits[name]) > 1:
            qubit = _only_qubit(comparison)
            training = training_fidelity(qubit.methods[qubit.main], qubit.prepared.raw)
            leakage = qubit.blobs.mean_leakage if qubit.blobs else None
            point = SweepPoint(setting, qubit.score.fidelity, qubit.score.interval, training, leakage)
        self._points.append(point)
        merit = point.training.value if point.training else 0.0
        if self._best is None or merit > self._best[0]:
            self._best = merit, comparison, split

    def _finish(self, name: str) -> None:
        points, best = self._points, self._best
        self._points, self._best = [], None
        if best is None:
            self._failed[name] = points[0].failure
            return
        _, comparison, split = best
        if len(points) > 1:
            _note_sweep(comparison, points)
        try:
            self._compared[name] = _with_rounds(comparison, split)
        except TROUBLE as error:
            self._first_trouble = self._first_trouble or error
            self._failed[name] = reason_of(error)
        forget_folds(method for qubit in comparison.qubits.values() for method in qubit.methods.values())

    def joined(self) -> Comparison:
        if self._first_trouble and not self._compared:
            raise self._first_trouble
        is_chip = len(self._splits.qubits) > 1
        whole = _joined(self._compared, self._failed) if is_chip else next(iter(self._compared.values()))
        return replace(whole, swept=self._splits.swept)


def _note_sweep(comparison: Comparison, points: list[SweepPoint]) -> None:
    qubit = _only_qubit(comparison)
    qubit.sweep = points
    remarks = [f"The setting {shown_setting(at.setting)} was left out. {at.failure}" for at in points if at.failure]
    qubit.remarks += remarks
    comparison.remarks += remarks


def _only_qubit(comparison: Comparison) -> QubitResult:
    (qubit,) = comparison.qubits.values()
    return qubit


def _with_rounds(comparison: Comparison, split: Split) -> Comparison:
    if split.unheralded:
        qubit = _only_qubit(comparison)
        qubit.heralding = measure_heralding(qubit.methods[qubit.main], *split.unheralded, split.kept_share)
    if split.later_rounds:
        qubit = _only_qubit(comparison)
        qubit.rounds = measure_rounds(qubit.methods[qubit.main], qubit.score, split.later_rounds, split.file_shots)
    return comparison


def _joined(compared: dict[str, Comparison], failed: dict[str, str]) -> Comparison:
    """A method is the chip's if every live qubit has it. Dead qubits are in its models, and not in its scores."""
    qubits = {name: _only_qubit(comparison) for name, comparison in compared.items()}
    entries = {name: entry for comparison in compared.values() for name, entry in comparison.entries.items()}
    dead = tuple(name for name, qubit in qubits.items() if qubit.is_at_chance(entries))
    live = [qubit for name, qubit in qubits.items() if name not in dead] or list(qubits.values())

    def chip(by_name: dict[str, Classifier]) -> Qubits:
        return Qubits.of_chip(by_name, dead)

    shared = [name for name in live[0].scores if all(name in qubit.scores for qubit in live)]
    scores: dict[str, ModelScore] = {name: JointScore([qubit.scores[name] for qubit in live]) for name in shared}
    methods = {
        name: chip({qubit.name: qubit.methods[name] for qubit in qubits.values() if name in qubit.methods})
        for name in shared
        if name in live[0].methods
    }
    main = live[0].main
    if any(qubit.main != main for qubit in qubits.values()):
        main = CHOSEN
        entries[CHOSEN] = Entry("Each qubit's own choice", None)
        methods[CHOSEN] = chip({name: qubit.methods[qubit.main] for name, qubit in qubits.items()})
        scores[CHOSEN] = JointScore([qubit.score for qubit in live])
    votes = [compared[qubit.name].recommended for qubit in live]
    is_own_choice = all(vote == qubit.main for vote, qubit in zip(votes, live, strict=True))
    protocols = {qubit.protocol for qubit in qubits.values()}
    return Comparison(
        methods,
        entries,
        scores=scores,
        qubits=qubits,
        left_out={name: why for each in compared.values() for name, why in each.left_out.items() if name not in shared},
        remarks=[
            *(f"{name} was left out. {reason}" for name, reason in failed.items()),
            *joined_remarks([qubit.remarks for qubit in qubits.values()], list(qubits)),
        ],
        protocol=f"{live[0].protocol} " + ("for each qubit" if len(protocols) == 1 else f"for {live[0].name}"),
        stored_shots=sum(comparison.stored_shots for comparison in compared.values()),
        main=main,
        recommended=main if is_own_choice else max((v for v in votes if v in methods), key=votes.count, default=main),
        advises_tailoring=2 * sum(compared[qubit.name].advises_tailoring for qubit in live) > len(live),
        failed=failed,
    )


def weights_from_means(splits: Splits, plan: Plan) -> Comparison:
    def fit(name: str) -> Classifier:
        split = next(iter(splits.qubits[name].values()))()
        prepared = prepare(split.train, plan.calibrate, plan.intermediate_frequency)  # type: ignore[arg-type]
        method = PerStateFilter.of_means(prepared)
        method.calibration = replace(method.calibration, origin=Origin(split.place.qubit, split.place.setting))
        if not raw_filter(method)[0].any():
            raise InputError("The states' mean traces are the same.")
        return method

    fitted, failed = each_qubit(list(splits.qubits), fit, plan.progress)
    model = Qubits.of_chip(fitted) if len(splits.qubits) > 1 else Qubits(list(fitted.values()))
    entries = {_METHOD: Entry(METHODS[_METHOD].title, Role.FILTER)}
    remarks = [_NO_FIDELITY, *(f"{name} was left out. {reason}" for name, reason in failed.items())]
    return Comparison({_METHOD: model}, entries, _METHOD, _METHOD, "mean traces", remarks, failed=failed)
