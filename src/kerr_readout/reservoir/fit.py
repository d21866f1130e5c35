"""Fitting a head to a frozen reservoir in one call, and adapting a stored model to a few new shots."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from kerr_readout.data.records import Records, Shots, some_rows
from kerr_readout.data.shots import FeedlineRecords, joined_remarks, require_shots
from kerr_readout.errors import InputError, SettingError, about, warn
from kerr_readout.methods.checks.clusters import Clusters, reference_on_line
from kerr_readout.methods.checks.drift import has_drifted
from kerr_readout.methods.checks.guard import Screening, screen
from kerr_readout.methods.checks.mistakes import find_mistakes
from kerr_readout.methods.checks.new_shots import clusters_of, other_scale
from kerr_readout.methods.classifier import Classifier, Wrapped
from kerr_readout.methods.contract import Adapting
from kerr_readout.methods.fidelity import Score
from kerr_readout.methods.frontend import realigned
from kerr_readout.methods.odds import OddsCurve
from kerr_readout.methods.preparation import tone_remarks
from kerr_readout.methods.qubits import Model, Qubits, each_qubit, unwrapped
from kerr_readout.methods.score import score
from kerr_readout.methods.tones import misplaced_tones, with_shown_sign
from kerr_readout.reservoir.head import CrossEntropy, HeadSettings, Prior, full_matrix
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.readout import Driver, Readout, plain_loop, running_with
from kerr_readout.reservoir.solver import Solver
from kerr_readout.threads import map_threads, one_blas_thread

SameModel = TypeVar("SameModel", bound=Model)

# How firmly the head is held to the stored one, in shots: firmest first.
_ANCHORS = (1.0, 0.1, 0.01, 0.001)
# A head is let go further while it makes this many standard deviations more errors than it used to.
_ERROR_SIGMAS = 3
# With fewer new shots, the stored odds are surer than new ones would be. More than the most add nothing.
_FEWEST_FOR_ODDS = 400
_MOST_FOR_ODDS = 4000
# So many shots of each state place a mixture's blobs better than a realignment does.
_FEWEST_TO_ADAPT = 40


if TYPE_CHECKING:
    from lightning import Trainer


def fit_readout(
    train: Records,
    reservoir: KerrReservoir,
    head: HeadSettings | None = None,
    *,
    calibrate: bool | None = None,
    intermediate_frequency: float | str | None = None,
    solver: str | Solver | None = None,
    trainer: "Trainer | None" = None,
    driver: Driver | None = None,
) -> Readout:
    """Fit a head, and choose the readout time, from these shots alone. The reservoir is not changed.

    Examples:
        >>> shots = kr.Simulator(kr.System()).records(40)
        >>> readout = kr.fit_readout(shots, kr.KerrReservoir.random(nodes=5))
        >>> readout.predict_proba(shots.traces).shape  # (shots, states)
        (40, 4)

    Args:
        train: Labelled shots.
        reservoir: The frozen network.
        head: The loss and its penalty.
        calibrate: Derive the gate, offset, common pulse, rotation, gain and timescale from the shots. None does so
            unless they are simulated, when the currents go in as they are and γ is in units of κ.
        intermediate_frequency: Demodulate at this frequency, such as "50MHz". None looks for a tone.
        solver: "torchdiffeq", "fused" or a `Solver`, for the fit and every later prediction. None fits through
            torchdiffeq and predicts through the fused loop.
        trainer: Your own `lightning.Trainer`, with its callbacks and loggers. An epoch is one Newton step.
        driver: A function that runs the fit in place of a Trainer.
    """
    if trainer is not None and driver is not None:
        raise SettingError("trainer", "and driver both say what runs the fit. Give one.")
    readout = Readout(reservoir, head, solver=solver, driver=trainer or driver)
    return readout.fit(train, calibrate=calibrate, intermediate_frequency=intermediate_frequency)


def fit_ensemble(
    train: Records | Sequence[Records],
    reservoirs: Sequence[KerrReservoir],
    test: Records,
    head: HeadSettings | None = None,
) -> list[tuple[Readout, Score]]:
    """`fit_readout` and `score` for each reservoir, with the fused solver, a network to each core.

    Examples:
        >>> fits = kr.fit_ensemble(train, [kr.KerrReservoir.random(seed=seed) for seed in range(3)], test)

    Args:
        train: One set of shots for all, or one a reservoir.
        reservoirs: The networks.
        test: What they are scored on. To choose among them, pass validation shots, and score the winner on others.
        head: The loss and its penalty.
    """
    sets = [train] * len(reservoirs) if isinstance(train, Records) else train
    if len(sets) != len(reservoirs):
        raise InputError(
            f"Expected one training set, or one for each of {len(reservoirs)} reservoirs; got {len(sets)}."
        )

    def fit_and_score(index: int) -> tuple[Readout, Score]:
        readout = fit_readout(sets[index], reservoirs[index], head, solver="fused", driver=plain_loop)
        return readout, score(readout, test)

    with one_blas_thread():
        return map_threads(fit_and_score, range(len(reservoirs)))


def refit_readout(
    readout: SameModel,
    shots: Shots | Mapping[str, Records],
    *,
    solver: str | Solver | None = None,
    driver: Driver | None = None,
    device: str | None = None,
) -> SameModel:
    """A copy of a fitted method, adapted to new shots. The reservoir, the tones and the readout time stay.

    A calibrated front end is realigned, which takes out any drift of gain, offset, IQ phase, common pulse and delay.
    A reservoir's head then starts from the stored one and is held near it, so that a few shots cannot undo what many
    taught. It is let go only as far as needed to read the new shots about as well as it read the old.

    Examples:
        >>> kr.refit_readout(readout, simulator.records(40, split="today")).notes["refit_shots"]
        40

    Args:
        readout: Any fitted method.
        shots: Labelled shots, at least one of each state. A feedline's qubits are matched by their stated tones.
            A chip's come as a dictionary by name, and a qubit that has none, or bad ones, stays as it was.
        solver: For this fit and later predictions; None keeps the model's.
        driver: What runs the head's fit; None is a Lightning Trainer.
        device: Where a network is integrated; None keeps the model's.
    """
    model = running_with(Qubits.of(readout), solver, device)
    if model.is_chip:
        return cast(SameModel, _refit_chip(model, cast(Mapping[str, Records], shots), driver).public())
    screening = screen(model.ordered(require_shots(shots)))
    tones = tones_in(screening.usable, model)
    mistakes, _ = find_mistakes(screening.given, screening.usable, tones)
    moved = moved_tones(screening.usable, tones)
    names = screening.usable.names
    for remark in (*joined_remarks(mistakes, names), *screening.remarks, *joined_remarks(moved, names)):
        warn(remark, stacklevel=2)
    refitted: Any = refit_screened(model, screening, tones, driver).public()
    # A user's subclass comes back as it came, without the wrapper that it was read through.
    return refitted if isinstance(readout, Wrapped) else cast(SameModel, unwrapped(refitted))


def _refit_chip(chip: Qubits, shots: Mapping[str, Records], driver: Driver | None) -> Qubits:
    """One qubit's trouble gets a warning, unless it is everyone's."""
    methods = chip.methods_for(shots)

    def refit(name: str) -> Classifier:
        with about(name):
            return refit_readout(methods[name], shots[name], driver=driver)

    refitted, failed = each_qubit(list(methods), refit)
    for reason in failed.values():
        warn(f"{reason} This qubit stays as it was.", stacklevel=3)
    return Qubits.of_chip(chip.by_name | refitted, chip.dead)


def tones_in(shots: Shots, model: Qubits) -> np.ndarray:
    """The model's tones, with the sign that they have in new shots. Labels at a neighbour's tone are refused."""
    tones = with_shown_sign(shots, model.tones)
    if len(tones) == 1:
        return tones
    names = shots.names
    for name, misplaced in zip(names, misplaced_tones(shots, tones), strict=True):
        if misplaced and misplaced.neighbour is not None:
            raise InputError(
                f"The labels given for {name} show at the tone of the model's {names[misplaced.neighbour]}, and a "
                "refit never moves a qubit to another tone. List data.tones in the order of the labels, or check "
                "data.bit_order."
            )
    return tones


def moved_tones(shots: Shots, tones: np.ndarray) -> list[list[str]]:
    """Each qubit's warning, if its states no longer differ at the model's tone."""
    return tone_remarks(shots, tones, "A refit keeps the model's tone, so if that has moved, train a new model.")


def refit_screened(model: Qubits, screening: Screening, tones: np.ndarray, driver: Driver | None) -> Qubits:
    """As `refit_readout`, on shots that have been checked."""
    qubits = [_refit_qubit(model, index, float(tone), screening, driver) for index, tone in enumerate(tones)]
    return replace(model, methods=qubits)


def _refit_qubit(model: Qubits, index: int, tone: float, screening: Screening, driver: Driver | None) -> Classifier:
    stored, shots = model.methods[index], model.labelled(screening.usable)[index]
    new = copy.deepcopy(unwrapped(stored))
    if isinstance(new, Wrapped):
        raise InputError(f"{model.class_name} has no front end of ours to realign. Fit it to the new shots instead.")
    if new.calibration.provenance.mean_traces:
        raise InputError("This model was made from mean traces, and knows no noise to realign. Train a new one.")
    shots.require_every_state("training")
    if not new.frontend.is_identity:
        _realign(new, shots, tone, screening)
    some = shots.at_most(_MOST_FOR_ODDS)
    conditioned = new.frontend(some.traces)
    if problem := other_scale(new.calibration, conditioned):
        raise InputError(f"The data does not fit the model: {problem}. Use the model's own units and offset.")
    # What a realignment cannot take out, such as more noise, outdates the stored odds however few the shots.
    refits_odds = len(shots) >= _FEWEST_FOR_ODDS or has_drifted(new, conditioned, model.is_line)
    seen = new.calibration.seen.adding(screening.given.traces)
    new.calibration = replace(new.calibration, seen=seen, acquisition=shots.acquisition)
    new.notes = new.notes | {"refit_shots": len(screening.given)}
    if isinstance(new, Readout):
        _refit_head(new, shots, driver, refits_odds)
    elif isinstance(new, Adapting) and shots.counts.min() >= _FEWEST_TO_ADAPT:
        new.adapt(new.frontend(shots.traces), shots.labels)
    elif refits_odds:
        # Only its front end has seen these shots.
        new.odds = OddsCurve.of_other_shots(some.labels, new.conditioned_scores(conditioned), new.readout_index, None)
    if refits_odds:
        new.reference = new.reference | clusters_of(shots, new.calibration)
        if isinstance(line := model.ordered(screening.usable), FeedlineRecords):
            new.reference = reference_on_line(new.calibration, line, index)
    return Wrapped.around(new, new.calibration) if isinstance(stored, Wrapped) else new


def _realign(method: Classifier, shots: Records, tone: float, screening: Screening) -> None:
    """Take out the drift that these shots show."""
    old = method.calibration
    frontend = realigned(old.frontend, old.reference["state_means"], shots, tone)
    # The clusters are now placed only as well as these shots place them.
    reference = old.reference | {"shots": np.array([float(len(shots))])}
    if clusters := Clusters.stored_in(reference):
        reference |= replace(clusters, counts=np.minimum(clusters.counts, shots.counts)).reference
    method.calibration = replace(
        old,
        frontend=frontend,
        ends=old.ends + frontend.start - old.frontend.start,
        guard=screening.guard,
        reference=reference,
    )


def _refit_head(readout: Readout, shots: Records, driver: Driver | None, refits_odds: bool) -> None:
    features = readout.features(shots.traces, readout.fitting_solver)
    start = readout.head.vector()
    centre = full_matrix(start, len(readout.states), readout.reservoir.nodes)
    expected = len(shots) * readout.reference["error"][0]
    for anchor in _ANCHORS:
        metric = np.eye(len(features)) * anchor * readout.reference["power"][0] / len(shots)
        prior = Prior(centre, metric)
        loss = CrossEntropy(features, shots.labels, prior)
        readout.fit_head(shots, loss, driver if anchor == _ANCHORS[0] else plain_loop, start)
        errors = (Qubits([readout]).read(shots.traces).answers[:, 0] != shots.labels).sum()
        if errors <= expected + _ERROR_SIGMAS * expected**0.5 + 1:
            break
    if (refits_odds or anchor != _ANCHORS[0]) and shots.counts.min() > 1:
        rows = some_rows(shots.labels, _MOST_FOR_ODDS)
        readout.fit_odds(readout.quadratures(shots.traces[rows]), shots.labels[rows], rows, prior)
