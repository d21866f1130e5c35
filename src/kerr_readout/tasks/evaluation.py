"""Scoring the fitted methods on shots that shaped none of them, a chunk at a time, and what follows for each qubit."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import cast

import numpy as np
from tqdm import tqdm

from kerr_readout.ambient import ignoring_warnings
from kerr_readout.data.records import Shots, list_shots
from kerr_readout.data.shots import FeedlineRecords, joined_remarks
from kerr_readout.data.spec import Place
from kerr_readout.errors import InputError, IntegrationError
from kerr_readout.methods.baselines.mixture import BlobDiagnosis, Mixture, diagnose_blobs
from kerr_readout.methods.checks.guard import GLITCHES
from kerr_readout.methods.contract import FROM_SHOTS, METHODS, Origin, Role, name_of
from kerr_readout.methods.fidelity import ModelScore
from kerr_readout.methods.qubits import Qubits
from kerr_readout.methods.reading import Inputs
from kerr_readout.methods.score import add_to_score, empty_score
from kerr_readout.reservoir.readout import networks_of
from kerr_readout.tasks.choice import Recommendation, folds_of, recommended, twin_leads, unless_beaten, usual_main
from kerr_readout.tasks.comparison import Comparison, Entries, Entry, QubitResult, left_out_sentences
from kerr_readout.tasks.fitting import Fits, LeftOut, fit_methods, users_folds
from kerr_readout.tasks.plan import MIXTURE, NETWORK, STORED, TAUGHT, TAUGHT_TITLES, TWIN, Plan
from kerr_readout.tasks.split import FOLDS, Split, all_seen, folds, unseen
from kerr_readout.twin.diagnosis import Diagnosis, diagnose_on
from kerr_readout.twin.model import Twin

# Held-out shots that are kept, for pictures and for checking the twin: so many, or so many values, but never fewer
# than this many a state.
_KEPT_SHOTS = 4000
_KEPT_VALUES = 4_000_000
_FEWEST_KEPT = 8

# Up to this many shots of one qubit are left out one at a time, unless each fold needs a design.
_MOST_LEFT_OUT_SINGLY = 40
_AT_CHANCE = (
    "No method reads these shots clearly better than chance. Check the labels, the tone and the pulse's timing."
)


class _Sample:
    """A bounded sample of the held-out shots. A file may be sorted by state, so each joint state has its own share.

    Each of its `parts` is some shots, with the models that had not seen them.
    """

    def __init__(self, train: Shots) -> None:
        wanted = min(_KEPT_SHOTS, _KEPT_VALUES // train.traces[0].size)
        wanted = max(wanted, _FEWEST_KEPT * len(train.states))
        joint_states = len(np.unique(train.label_table, axis=0))
        self._share = max(1, wanted // joint_states)
        self._most = self._share * joint_states
        self._counts: Counter[bytes] = Counter()
        self.parts: list[tuple[Shots, dict[str, Qubits]]] = []

    def add(self, shots: Shots, methods: dict[str, Qubits]) -> None:
        room = self._most - self._counts.total()
        chosen: list[int] = []
        for index, labels in enumerate(shots.label_table):
            if len(chosen) == room:
                break
            if self._counts[state := labels.tobytes()] < self._share:
                self._counts[state] += 1
                chosen.append(index)
        if chosen:
            self.parts.append((shots[np.array(chosen)], methods))


class Evaluation:
    """
    Attributes:
        scores: Each method's, so far.
        left_out: The methods that missed some of the shots, and so cannot be compared with the others.
        stored_shots: Shots that were passed over because they shaped the stored model.
    """

    def __init__(self, train: Shots, stored: Qubits | None, is_cross_validation: bool) -> None:
        self.is_cross_validation = is_cross_validation
        self._stored = stored
        self.sample = _Sample(train)
        self.scores: dict[str, ModelScore] = {}
        self.left_out: dict[str, LeftOut] = {}
        self.stored_shots = 0

    def add(self, fits: Fits, chunk: Shots) -> None:
        """Score methods that were fitted without these shots."""
        methods = fits.models
        if self._stored is not None:
            methods = {NETWORK: methods[NETWORK], STORED: self._stored} | methods
            fresh = unseen(self._stored, chunk)
            self.stored_shots += len(chunk) - len(fresh)
            chunk = fresh
        self.left_out = fits.left_out | self.left_out
        if not len(chunk):
            return
        inputs = Inputs(chunk.traces)
        for name, model in methods.items():
            if name not in self.left_out:
                self._score(name, model, chunk, inputs)
        self.sample.add(chunk, methods)

    def _score(self, name: str, model: Qubits, chunk: Shots, inputs: Inputs) -> None:
        shots = model.labelled(chunk)
        if name not in self.scores:
            self.scores[name] = empty_score(model, shots)
        try:
            add_to_score(self.scores[name], model, shots, inputs)
        except IntegrationError as error:
            self.left_out[name] = LeftOut(str(error))


def _diagnosis(qubit: QubitResult, entries: Entries, played: np.ndarray | None) -> Diagnosis | None:
    """The twin is checked against the held-out shots, and keeps the doubts."""
    if not isinstance(twin := qubit.methods.get(TWIN), Twin):
        return None
    held_out = [(shots, cast(Twin, methods[TWIN])) for shots, methods in qubit.held_out]
    # A stored model has seen more shots than the twin, so its lead says nothing against it.
    no_rivals = {TWIN, *([NETWORK] if STORED in qubit.scores else [])}
    roles = set(FROM_SHOTS) - {Role.TAUGHT}
    rivals = {
        entries[name].title: qubit.scores[name]
        for name in qubit.scores.keys() - no_rivals
        if entries[name].role in roles
    }
    diagnosis = diagnose_on(twin, held_out, qubit.scores[TWIN], dict(sorted(rivals.items())), played=played)
    twin.fit_record = replace(twin.fit_record, doubts=diagnosis.doubts)
    return diagnosis


def evaluate(fits: Fits, split: Split) -> Comparison:
    """Score the methods that were fitted to a split's training shots on its test shots, or else in folds."""
    plan, train = fits.plan, fits.train
    _require_a_method(fits.models, fits.left_out, plan)
    evaluation = Evaluation(train, plan.stored, is_cross_validation=split.test is None)
    if split.test is None:
        return _conclude(split, fits, evaluation, _cross_validate(fits, evaluation))
    evaluation.stored_shots = 0 if plan.stored is None else len(train) - len(unseen(plan.stored, train))
    for chunk in split.test:
        evaluation.add(fits, plan.labelled(chunk))
    tested = max((score.shots for score in evaluation.scores.values()), default=0)
    return _conclude(split, fits, evaluation, f"{len(train):,} training shots, {tested:,} test shots")


def _cross_validate(fits: Fits, evaluation: Evaluation) -> str:
    """Returns the protocol, in words."""
    plan, train = fits.plan, fits.train
    is_cheap = len(fits.prepared) == 1 and not plan.is_tailored
    count = len(train) if is_cheap and len(train) <= _MOST_LEFT_OUT_SINGLY else min(FOLDS, len(train))
    if isinstance(train, FeedlineRecords) and isinstance(train.tones, str) and plan.stored is None:
        # A fold may have too few shots to find the tones again.
        train = replace(train, tones=[qubit.frontend.cycles / train.dt for qubit in fits.prepared])
    quick = plan.for_folds(fits.models)
    parts = folds(train, count, plan.seed)
    for kept, held in tqdm(parts, "Cross-validating", count, disable=not plan.progress, leave=False):
        with ignoring_warnings():  # the fit on all the shots has said it
            fold = fit_methods(kept, quick)
        evaluation.add(fold, held)
    how = "leaving one out" if count == len(train) else f"{count}-fold cross-validation"
    return f"{len(train):,} shots, {how}"


def _conclude(split: Split, fits: Fits, evaluation: Evaluation, protocol: str) -> Comparison:
    plan = fits.plan
    entries = _entries(plan)
    left_out = evaluation.left_out | fits.left_out
    _require_a_method(fits.models.keys() - left_out.keys(), left_out, plan)
    names = fits.shots.names if len(fits.prepared) > 1 else [split.place.name]
    methods = {name: model for name, model in fits.models.items() if name not in left_out}
    scores = {name: score for name, score in evaluation.scores.items() if name not in left_out}
    _require_every_state(scores, evaluation.stored_shots)
    if NETWORK in left_out:
        scores.pop(STORED, None)  # it is only there to set beside its refit
    choice = _choice(methods, fits, evaluation.is_cross_validation)
    main = choice.main
    qubits = [
        QubitResult(
            name,
            prepared,
            methods={method: model.methods[index] for method, model in methods.items()},
            scores={method: score.qubits[index] for method, score in scores.items()},
            held_out=[
                (models[main].labelled(shots)[index], {method: models[method].methods[index] for method in scores})
                for shots, models in evaluation.sample.parts
            ],
            remarks=list(fits.remarks[index]),
            main=main,
            protocol=protocol,
            frequency=plan.frequency_of(name),
            series=split.series,
            setting=split.place.setting,
        )
        for index, (name, prepared) in enumerate(zip(names, fits.prepared, strict=True))
    ]
    on_run = [*split.remarks, *_left_out_remarks(left_out, entries), *_test_remarks(qubits[0], evaluation)]
    if plan.saves_taught and main != TAUGHT:
        on_run.append(f"There is no taught head, so the saved model is {entries[main].title}.")
    for qubit in qubits:
        qubit.diagnosis = _diagnosis(qubit, entries, cast(np.ndarray | None, plan.played))
        qubit.remarks += on_run
        for score in qubit.scores.values():
            score.drift = qubit.prepared.drift
        qubit.blobs = _blob_diagnosis(qubit)
        _note_origin(qubit, split.place)
        if qubit.is_at_chance(entries):
            qubit.remarks.append(_AT_CHANCE)
    return Comparison(
        methods,
        scores=scores,
        qubits={qubit.name: qubit for qubit in qubits},
        entries=entries,
        left_out={name: each.reason for name, each in left_out.items()},
        remarks=joined_remarks([qubit.remarks for qubit in qubits], names),
        protocol=protocol,
        stored_shots=evaluation.stored_shots,
        main=main,
        recommended=choice.recommended,
        advises_tailoring=choice.advises_tailoring,
    )


def _choice(methods: dict[str, Qubits], fits: Fits, is_cross_validation: bool) -> Recommendation:
    plan = fits.plan
    has_traces = fits.shots.samples > 1
    main = TAUGHT if plan.saves_taught and TAUGHT in methods else usual_main(methods, has_traces)
    entries = _entries(plan)
    rivals = {name: model for name, model in methods.items() if entries[name].role in FROM_SHOTS} or methods
    # In a cross-validation the training shots are the test shots too, and so may choose nothing.
    trials = {} if is_cross_validation else folds_of(rivals)
    if not has_traces:
        main = main if main == NETWORK else unless_beaten(main, trials)
        return Recommendation(main, main)
    # Whoever taught, tuned or stored a network means to use it.
    if main == TAUGHT or any(qubit.calibration.provenance.is_tuned for qubit in methods[main].methods):
        return Recommendation(main, main)
    if not is_cross_validation:
        trials |= {name: own for name, own in users_folds(fits).items() if name in methods}
    if plan.stored is not None:
        return Recommendation(main, unless_beaten(main, trials))
    advised = recommended(rivals, trials)
    return Recommendation(main, advised, advises_tailoring=advised == TWIN and main == NETWORK and twin_leads(trials))


def _note_origin(qubit: QubitResult, place: Place) -> None:
    """A stored model that is refitted keeps what a file does not say."""
    for method in qubit.methods.values():
        known = method.calibration.origin
        origin = Origin(place.qubit or known.qubit, place.setting or known.setting)
        method.calibration = replace(method.calibration, origin=origin)


def _blob_diagnosis(qubit: QubitResult) -> BlobDiagnosis | None:
    mixture = qubit.methods.get(MIXTURE)
    if not isinstance(mixture, Mixture) or qubit.prepared.raw.samples > 1:
        return None
    held_out = [(shots, cast(Mixture, methods[MIXTURE])) for shots, methods in qubit.held_out]
    return diagnose_blobs(mixture, qubit.prepared.raw, held_out, 1 - qubit.scores[MIXTURE].fidelity)


def _entries(plan: Plan) -> Entries:
    baselines = {baseline.name: Entry(baseline.title, baseline.role) for baseline in plan.baselines}
    if plan.teaches:
        baselines |= {name: Entry(title, Role.TAUGHT) for name, title in TAUGHT_TITLES.items()}
    if plan.stored is None or networks_of(plan.stored):
        own = {NETWORK: Entry(METHODS[NETWORK].title, Role.NETWORK), STORED: Entry("Reservoir, stored head", None)}
        return own | baselines
    # A stored twin or filter takes the network's place in the run, but keeps its own name.
    kind = name_of(type(plan.stored.methods[0]))
    title = plan.stored.class_name if kind is None or plan.stored.users_class else METHODS[kind].title
    return {NETWORK: Entry(f"{title}, refitted", Role.NETWORK), STORED: Entry(f"{title}, as stored", None)} | baselines


def _left_out_remarks(left_out: dict[str, LeftOut], entries: Entries) -> list[str]:
    return left_out_sentences({name: each.reason for name, each in left_out.items() if not each.is_expected}, entries)


def _test_remarks(qubit: QubitResult, evaluation: Evaluation) -> list[str]:
    """The test shots' traces are the same for every qubit, so any one speaks for all."""
    score = next(iter(qubit.scores.values()))
    remarks = []
    if evaluation.stored_shots:
        remarks.append(f"{evaluation.stored_shots:,} of these shots shaped the stored model, and stay out of its test.")
    # In a cross-validation the test shots are the training shots, whose bad ones have been named.
    named = qubit.prepared.screening.flagged.tolist() if evaluation.is_cross_validation else []
    if flagged := sorted(set(score.flagged) - set(named)):
        remarks.append(
            f"{len(flagged):,} test shots have {GLITCHES}: {list_shots(np.array(flagged))}. "
            "Every method is scored on them, without those samples."
        )
    return remarks


def _require_a_method(methods: Collection[str], left_out: dict[str, LeftOut], plan: Plan) -> None:
    if not methods:
        reasons = left_out_sentences({name: each.reason for name, each in left_out.items()}, _entries(plan))
        raise InputError(f"No method can read these shots. {' '.join(reasons)} Add boxcar or iq to `baselines`.")


def _require_every_state(scores: dict[str, ModelScore], stored_shots: int) -> None:
    if scores and all(qubit.counts.all() for qubit in next(iter(scores.values())).qubits):
        return
    if stored_shots:
        raise all_seen(stored_shots)
    raise InputError("The test shots must hold every state. Raise data.test_shots, or lower data.train_shots.")
