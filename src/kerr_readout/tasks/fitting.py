"""Fitting every method on every qubit, to the same shots."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from tqdm import tqdm

from kerr_readout.ambient import ignoring_warnings
from kerr_readout.data.shots import FeedlineRecords, Shots, about_qubit, qubit_names, stated_tones
from kerr_readout.design.network.recipes import NetworkOptions, RandomReservoir, Recipe
from kerr_readout.design.network.taught_filter import TaughtFilter
from kerr_readout.errors import InputError, IntegrationError, NotApplicableError
from kerr_readout.methods.checks.clusters import reference_on_line
from kerr_readout.methods.classifier import Classifier, fit_prepared
from kerr_readout.methods.contract import Role
from kerr_readout.methods.crosstalk import fit_crosstalk, recalibrate
from kerr_readout.methods.odds import Folds, cross_validated
from kerr_readout.methods.preparation import Prepared, prepare_qubits
from kerr_readout.methods.qubits import ChipReadout, Feedline, Model, qubits_of
from kerr_readout.reservoir.readout import Readout, networks_of, plain_loop, running_with
from kerr_readout.reservoir.refit import moved_tones, refit_screened, tones_in
from kerr_readout.tasks.choice import FoldsByMethod, folds_of, training_doubts
from kerr_readout.tasks.plan import NETWORK, TAUGHT, TAUGHT_FILTER, TAUGHT_TITLES, TWIN, Baseline, Plan
from kerr_readout.twin.binning import NoTwinError
from kerr_readout.twin.model import Twin

# Each of a feedline's qubits gets this share of a lone qubit's design, so that five take about three times as long.
_FEEDLINE_EFFORT = 0.55
_USERS_FOLDS = 3
# What leaves a method out. A network's other errors are in what the user set, and stop the run.
_BASELINE_TROUBLE = (InputError, np.linalg.LinAlgError)
_NETWORK_TROUBLE = (IntegrationError,)


@dataclass(frozen=True)
class LeftOut:
    """Why a method is not in the results. It `is_expected` if nobody asked for it, and such shots never suit it."""

    reason: str
    is_expected: bool = False


@dataclass(eq=False)
class Fits:
    """
    Attributes:
        prepared: Each qubit's training shots.
        remarks: Each qubit's warnings.
        methods: The models that could be fitted, the network first.
    """

    prepared: list[Prepared]
    remarks: list[list[str]]
    methods: dict[str, Model] = field(default_factory=dict)
    left_out: dict[str, LeftOut] = field(default_factory=dict)

    @property
    def shots(self) -> Shots:
        """The usable ones."""
        return self.prepared[0].screening.usable


def fit_methods(train: Shots, plan: Plan) -> Fits:
    """One method's trouble never stops the rest."""
    prepared = prepare_qubits(train, plan.calibrate, plan.intermediate_frequency)
    fits = Fits(prepared, [list(qubit.remarks) for qubit in prepared])
    for baseline in plan.baselines:
        fit_qubit = partial(_baseline, baseline, fits, plan)
        _add(fits, baseline.name, fit_qubit, plan, _BASELINE_TROUBLE, baseline.is_default)
    network = plan.network
    assert not isinstance(network, ChipReadout), "a chip is fitted one qubit at a time"
    if isinstance(network, Model):
        fits.methods[NETWORK] = _refitted(network, fits, plan)
    else:
        fit_qubit = partial(_network, network, fits, plan)
        _add(fits, NETWORK, fit_qubit, plan, _NETWORK_TROUBLE, is_default=isinstance(network, RandomReservoir))
    if plan.teaches:
        _add_taught(fits, plan)
    first = {name: fits.methods[name] for name in (NETWORK, *TAUGHT_TITLES) if name in fits.methods}
    fits.methods = first | fits.methods
    return fits


def users_folds(fits: Fits, plan: Plan) -> FoldsByMethod:
    """A user's own method keeps no folds of its fit, so it is fitted again in some."""
    trials = {}
    for baseline in plan.baselines:
        model = fits.methods.get(baseline.name)
        if model and baseline.role == Role.OWN and baseline.name not in folds_of({baseline.name: model}):
            # Whatever stops a user's code on fewer shots only keeps it from being recommended.
            with suppress(Exception), ignoring_warnings():
                trials[baseline.name] = [_trial(baseline, prepared) for prepared in fits.prepared]
    return trials


def _trial(baseline: Baseline, prepared: Prepared) -> Folds:
    def read(kept: np.ndarray, held: np.ndarray) -> np.ndarray:
        method = baseline.fit(replace(prepared, raw=prepared.raw[kept]), None, None)
        return method.conditioned_logits(method.frontend(prepared.raw.traces[held]))

    return cross_validated(prepared.raw.labels, _USERS_FOLDS, read)


def _add(
    fits: Fits,
    name: str,
    fit_qubit: Callable[[int], Classifier],
    plan: Plan,
    excusable: tuple[type[Exception], ...],
    is_default: bool,
) -> None:
    """Fit one method to each qubit, or note why it cannot be."""
    count = len(fits.prepared)
    qubits = []
    for index in tqdm(range(count), f"Qubits ({name})", disable=count == 1 or not plan.options.progress, leave=False):
        try:
            qubits.append(fit_qubit(index))
        except NotApplicableError as error:
            fits.left_out[name] = LeftOut(str(error), is_expected=is_default)
            return
        except excusable as error:
            fits.left_out[name] = LeftOut(about_qubit(str(error), index, qubit_names(fits.shots)))
            return
    fits.methods[name] = _joined(qubits, fits.shots, is_corrected=name not in plan.uncorrected)


def _joined(qubits: list[Classifier], shots: Shots, is_corrected: bool) -> Model:
    if not isinstance(shots, FeedlineRecords):
        return qubits[0]
    for index, qubit in enumerate(qubits):
        qubit.reference = reference_on_line(qubit.calibration, shots, index)
    states = sum(len(qubit.states) for qubit in qubits)
    crosstalk = fit_crosstalk(qubits, shots) if is_corrected else np.zeros((states, states))
    if crosstalk.any():
        recalibrate(qubits, crosstalk, shots)
    if isinstance(shots.tones, str):
        return Feedline(qubits, crosstalk)
    return Feedline(qubits, crosstalk, stated_tones(shots.tones, shots.dt, shots.time_unit, shots.traces.shape[2]))


def _baseline(baseline: Baseline, fits: Fits, plan: Plan, index: int) -> Classifier:
    return baseline.fit(fits.prepared[index], plan.simulator, plan.relabel)


def _network(recipe: Recipe, fits: Fits, plan: Plan, index: int) -> Classifier:
    prepared = fits.prepared[index]
    options = plan.options
    if isinstance(fits.shots, FeedlineRecords):
        options = replace(options, effort=_FEEDLINE_EFFORT * options.effort)
    try:
        return recipe.fit(prepared, options, _twin_of(fits, index) if TWIN in fits.methods else None)
    except NoTwinError as error:
        fits.remarks[index].append(f"No network can be tailored, so the reservoir here is a random one. {error}")
        return RandomReservoir().fit(prepared, options, None)


def _twin_of(fits: Fits, index: int) -> Twin:
    twin = qubits_of(fits.methods[TWIN])[index]
    assert isinstance(twin, Twin)
    return twin


def _add_taught(fits: Fits, plan: Plan) -> None:
    if TWIN in fits.left_out:
        # The warning on the twin says it all.
        why = replace(fits.left_out[TWIN], is_expected=True)
        fits.left_out |= dict.fromkeys(TAUGHT_TITLES, why)
        return
    for index, doubt in training_doubts(fits.methods[TWIN]).items():
        reason = about_qubit(f"The twin that would teach is in doubt: {doubt}.", index, qubit_names(fits.shots))
        fits.left_out |= dict.fromkeys(TAUGHT_TITLES, LeftOut(reason))
        return
    from kerr_readout.design.network.taught_head import taught_readout  # loads Lightning

    def taught_head(index: int) -> Classifier:
        network = _random_network(fits, plan, index)
        return taught_readout(network, _twin_of(fits, index), fits.prepared[index].raw)

    def taught_filter(index: int) -> Classifier:
        return fit_prepared(TaughtFilter(_twin_of(fits, index)), fits.prepared[index])

    for name, fit_qubit in ((TAUGHT, taught_head), (TAUGHT_FILTER, taught_filter)):
        _add(fits, name, fit_qubit, plan, (*_BASELINE_TROUBLE, *_NETWORK_TROUBLE), is_default=True)


def _random_network(fits: Fits, plan: Plan, index: int) -> Readout:
    """The run's own, unless that is designed or stored."""
    if not plan.has_random_network:
        quick = NetworkOptions(solver="fused", driver=plain_loop)
        return replace(RandomReservoir().fit(fits.prepared[index], quick, None), solver=None)
    if NETWORK in fits.left_out:
        raise InputError(fits.left_out[NETWORK].reason)
    return networks_of(fits.methods[NETWORK])[index]


def _refitted(stored: Model, fits: Fits, plan: Plan) -> Model:
    tones = tones_in(fits.shots, stored)
    for own, moved in zip(fits.remarks, moved_tones(fits.shots, tones), strict=True):
        own += moved
    model = running_with(stored, plan.options.solver, plan.options.device)
    return refit_screened(model, fits.prepared[0].screening, tones, plan.options.driver)
