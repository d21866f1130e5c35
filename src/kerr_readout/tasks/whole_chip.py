"""Taking each qubit, at each setting, through the one pipeline, and putting the results together."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from tqdm import tqdm

from kerr_readout.data.shots import joined_remarks
from kerr_readout.data.spec import Setting, shown_setting
from kerr_readout.errors import InputError
from kerr_readout.export.linear import raw_filter
from kerr_readout.methods.baselines.filters import PerStateFilter
from kerr_readout.methods.calibration import Origin
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import METHODS, Role
from kerr_readout.methods.fidelity import LineScore, ModelScore
from kerr_readout.methods.preparation import prepare
from kerr_readout.methods.qubits import TROUBLE, AnyModel, ChipReadout, each_qubit, reason_of
from kerr_readout.tasks.choice import forget_folds, training_fidelity
from kerr_readout.tasks.comparison import Comparison, Entry, QubitResult, SweepPoint
from kerr_readout.tasks.pipeline import run_comparison
from kerr_readout.tasks.plan import CHOSEN, Plan
from kerr_readout.tasks.rounds import measure_heralding, measure_rounds
from kerr_readout.tasks.sources import Splits
from kerr_readout.tasks.split import Split

_METHOD = "per_state"
_NO_FIDELITY = (
    "These are mean traces and not single shots (data.averaged=false overrules). They give integration weights. They "
    "give no fidelity, since averaging has taken away the noise and the jumps that cause the errors."
)


def compare_all(splits: Splits, plan: Plan) -> Comparison:
    def compare_qubit(name: str) -> Comparison:
        comparison = _at_best_setting(splits.qubits[name], plan.for_qubit(name))
        forget_folds(method for qubit in comparison.qubits.values() for method in qubit.methods.values())
        return comparison

    compared, failed = each_qubit(list(splits.qubits), compare_qubit, plan.options.progress)
    whole = _joined(compared, failed) if len(splits.qubits) > 1 else next(iter(compared.values()))
    return replace(whole, swept=splits.swept)


def _at_best_setting(splits: Mapping[Setting, Callable[[], Split]], plan: Plan) -> Comparison:
    """Only the best setting so far is kept whole, so a long sweep takes no more memory than a short one."""
    if len(splits) == 1:
        split = next(iter(splits.values()))()
        return _with_rounds(run_comparison(split, plan), split)
    points = []
    troubles = []
    best: tuple[float, Comparison, Split] | None = None
    for setting, make_split in tqdm(splits.items(), "Settings", disable=not plan.options.progress, leave=False):
        try:
            split = make_split()
            comparison = run_comparison(split, plan)
        except TROUBLE as error:
            troubles.append(error)
            points.append(SweepPoint(setting, failure=reason_of(error)))
            continue
        qubit = _only_qubit(comparison)
        training = training_fidelity(qubit.methods[qubit.main], qubit.prepared.raw)
        leakage = qubit.blobs.mean_leakage if qubit.blobs else None
        points.append(SweepPoint(setting, qubit.score.fidelity, qubit.score.interval, training, leakage))
        if best is None or training.value > best[0]:
            best = training.value, comparison, split
    if best is None:
        raise troubles[0]
    _, comparison, split = best
    qubit = _only_qubit(comparison)
    qubit.sweep = points
    for point in filter(lambda each: each.failure, points):
        remark = f"The setting {shown_setting(point.setting)} was left out. {point.failure}"
        qubit.remarks.append(remark)
        comparison.remarks.append(remark)
    return _with_rounds(comparison, split)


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

    def chip(method_of: Callable[[QubitResult], Classifier | None]) -> ChipReadout:
        return ChipReadout({name: own for name, qubit in qubits.items() if (own := method_of(qubit)) is not None}, dead)

    shared = [name for name in live[0].scores if all(name in qubit.scores for qubit in live)]
    scores: dict[str, ModelScore] = {name: LineScore([qubit.scores[name] for qubit in live]) for name in shared}
    methods: dict[str, AnyModel] = {
        name: chip(lambda qubit, name=name: qubit.methods.get(name))  # type: ignore[misc]
        for name in shared
        if name in live[0].methods
    }
    main = live[0].main
    if any(qubit.main != main for qubit in qubits.values()):
        main = CHOSEN
        entries[CHOSEN] = Entry("Each qubit's own choice", None)
        methods[CHOSEN] = chip(lambda qubit: qubit.methods[qubit.main])
        scores[CHOSEN] = LineScore([qubit.score for qubit in live])
    votes = [compared[qubit.name].recommended for qubit in live]
    is_own_choice = all(vote == qubit.main for vote, qubit in zip(votes, live, strict=True))
    protocols = {qubit.protocol for qubit in qubits.values()}
    return Comparison(
        methods,
        scores,
        qubits,
        entries,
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

    fitted, failed = each_qubit(list(splits.qubits), fit, plan.options.progress)
    model: AnyModel = ChipReadout(fitted) if len(splits.qubits) > 1 else next(iter(fitted.values()))
    return Comparison(
        methods={_METHOD: model},
        scores={},
        qubits={},
        entries={_METHOD: Entry(METHODS[_METHOD].title, Role.FILTER)},
        left_out={},
        remarks=[_NO_FIDELITY, *(f"{name} was left out. {reason}" for name, reason in failed.items())],
        protocol="mean traces",
        stored_shots=0,
        main=_METHOD,
        recommended=_METHOD,
        advises_tailoring=False,
        failed=failed,
    )
