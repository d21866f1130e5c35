"""Fitting every method on every qubit, to the same shots."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from tqdm import tqdm

from kerr_readout.ambient import ignoring_warnings
from kerr_readout.data.records import Shots
from kerr_readout.data.shots import FeedlineRecords, about_qubit, stated_tones
from kerr_readout.design.network.settings import DesignSettings, with_effort
from kerr_readout.design.network.taught_filter import TaughtFilter
from kerr_readout.errors import InputError, IntegrationError, NotApplicableError
from kerr_readout.methods.checks.clusters import reference_on_line
from kerr_readout.methods.classifier import Classifier, fit_prepared
from kerr_readout.methods.contract import Role
from kerr_readout.methods.crosstalk import fit_crosstalk, refit_odds
from kerr_readout.methods.odds import Folds, cross_validated
from kerr_readout.methods.preparation import Prepared, prepare_qubits
from kerr_readout.methods.qubits import Qubits
from kerr_readout.reservoir.equation import inputs_for
from kerr_readout.reservoir.fit import moved_tones, refit_screened, tones_in
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.readout import Readout, networks_of, plain_loop, running_with
from kerr_readout.reservoir.solver import usable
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
        train: The training shots as they came.
        prepared: Each qubit's.
        remarks: Each qubit's warnings.
        models: Those that could be fitted, the network first.
    """

    plan: Plan
    train: Shots
    prepared: list[Prepared]
    remarks: list[list[str]]
    models: dict[str, Qubits] = field(default_factory=dict)
    left_out: dict[str, LeftOut] = field(default_factory=dict)

    @property
    def shots(self) -> Shots:
        """The usable ones."""
        return self.prepared[0].screening.usable

    def each_qubit(self, name: str) -> Iterable[tuple[int, Prepared]]:
        is_quiet = len(self.prepared) == 1 or not self.plan.progress
        return enumerate(tqdm(self.prepared, f"Qubits ({name})", disable=is_quiet, leave=False))

    def twin(self, index: int) -> Twin:
        return cast(Twin, self.models[TWIN].methods[index])

    @contextmanager
    def adding(self, name: str, excusable: tuple[type[Exception], ...], is_default: bool) -> Iterator[list[Classifier]]:
        """Yields the list for each qubit's fitted method. If one cannot be fitted, the reason is noted instead."""
        methods: list[Classifier] = []
        try:
            yield methods
        except NotApplicableError as error:
            self.left_out[name] = LeftOut(str(error), is_expected=is_default)
        except excusable as error:
            self.left_out[name] = LeftOut(about_qubit(str(error), len(methods), self.shots.names))
        else:
            self.models[name] = _joined(methods, self.shots, is_corrected=name not in self.plan.uncorrected)


def fit_methods(train: Shots, plan: Plan) -> Fits:
    """Fit the baselines, and then a head to each qubit's frozen network. One method's trouble never stops the rest."""
    qubits = prepare_qubits(train, plan.calibrate, plan.intermediate_frequency)
    fits = Fits(plan, train, qubits, [list(qubit.remarks) for qubit in qubits])
    for baseline in plan.baselines:
        with fits.adding(baseline.name, _BASELINE_TROUBLE, baseline.is_default) as methods:
            for _, prepared in fits.each_qubit(baseline.name):
                methods.append(baseline.fit(prepared, plan.simulator, plan.relabel))
    network = plan.network
    if isinstance(network, Qubits):
        fits.models[NETWORK] = _refitted(network, fits)
    else:
        with fits.adding(NETWORK, _NETWORK_TROUBLE, not isinstance(network, KerrReservoir | DesignSettings)) as methods:
            for index, prepared in fits.each_qubit(NETWORK):
                if isinstance(network, DesignSettings):
                    methods.append(_tailored(network, fits, index))
                else:
                    methods.append(fit_prepared(_readout(network, plan, prepared), prepared))
    if plan.teaches:
        _add_taught(fits)
    fits.models = {name: fits.models[name] for name in (NETWORK, *TAUGHT_TITLES) if name in fits.models} | fits.models
    return fits


def _readout(network: KerrReservoir | Callable[..., KerrReservoir], plan: Plan, prepared: Prepared) -> Readout:
    """With a head still to fit."""
    if not isinstance(network, KerrReservoir):
        network = network(inputs=inputs_for(prepared.frontend.components))
    return Readout(network.to(plan.device), plan.head, solver=plan.solver, driver=plan.driver)


def _tailored(settings: DesignSettings, fits: Fits, index: int) -> Classifier:
    from kerr_readout.design.network.search import tailor_readout  # loads Lightning

    plan, prepared = fits.plan, fits.prepared[index]
    device = plan.device or "cpu"
    if isinstance(fits.shots, FeedlineRecords):
        settings = with_effort(settings, _FEEDLINE_EFFORT)
    try:
        readout = tailor_readout(
            prepared.raw,
            replace(settings, solver=usable(plan.solver or settings.solver, device)),
            twin=fits.twin(index) if TWIN in fits.models else fit_prepared(Twin(), prepared),
            device=device,
            resume_dir=plan.cache_dir,
            progress=plan.progress,
        )
    except NoTwinError as error:
        fits.remarks[index].append(f"No network can be tailored, so the reservoir here is a random one. {error}")
        return fit_prepared(_readout(KerrReservoir.random, plan, prepared), prepared)
    return running_with(Qubits([readout]), plan.solver, plan.device).methods[0]


def users_folds(fits: Fits) -> FoldsByMethod:
    """A user's own method keeps no folds of its fit, so it is fitted again in some."""
    folds = {}
    for baseline in fits.plan.baselines:
        model = fits.models.get(baseline.name)
        if model and baseline.role == Role.OWN and baseline.name not in folds_of({baseline.name: model}):
            # Whatever stops a user's code on fewer shots only keeps it from being recommended.
            with suppress(Exception), ignoring_warnings():
                folds[baseline.name] = [_in_folds(baseline, prepared) for prepared in fits.prepared]
    return folds


def _in_folds(baseline: Baseline, prepared: Prepared) -> Folds:
    def read(kept: np.ndarray, held: np.ndarray) -> np.ndarray:
        method = baseline.fit(replace(prepared, raw=prepared.raw[kept]), None, None)
        return method.conditioned_logits(method.frontend(prepared.raw.traces[held]))

    return cross_validated(prepared.raw.labels, _USERS_FOLDS, read)


def _joined(qubits: list[Classifier], shots: Shots, is_corrected: bool) -> Qubits:
    if not isinstance(shots, FeedlineRecords):
        return Qubits(qubits)
    for index, qubit in enumerate(qubits):
        qubit.reference = reference_on_line(qubit.calibration, shots, index)
    states = sum(len(qubit.states) for qubit in qubits)
    crosstalk = fit_crosstalk(qubits, shots) if is_corrected else np.zeros((states, states))
    if crosstalk.any():
        refit_odds(qubits, crosstalk, shots)
    if isinstance(shots.tones, str):
        return Qubits(qubits, crosstalk)
    return Qubits(qubits, crosstalk, stated_tones(shots.tones, shots.dt, shots.time_unit, shots.channels))


def _add_taught(fits: Fits) -> None:
    if TWIN in fits.left_out:
        # The warning on the twin says it all.
        why = replace(fits.left_out[TWIN], is_expected=True)
        fits.left_out |= dict.fromkeys(TAUGHT_TITLES, why)
        return
    for index, doubt in training_doubts(fits.models[TWIN]).items():
        reason = about_qubit(f"The twin that would teach is in doubt: {doubt}.", index, fits.shots.names)
        fits.left_out |= dict.fromkeys(TAUGHT_TITLES, LeftOut(reason))
        return
    from kerr_readout.design.network.taught_head import taught_readout  # loads Lightning

    trouble = *_BASELINE_TROUBLE, *_NETWORK_TROUBLE
    with fits.adding(TAUGHT, trouble, is_default=True) as methods:
        for index, prepared in fits.each_qubit(TAUGHT):
            methods.append(taught_readout(_random_network(fits, index), fits.twin(index), prepared.raw))
    with fits.adding(TAUGHT_FILTER, trouble, is_default=True) as methods:
        for index, prepared in fits.each_qubit(TAUGHT_FILTER):
            methods.append(fit_prepared(TaughtFilter(fits.twin(index)), prepared))


def _random_network(fits: Fits, index: int) -> Readout:
    """The run's own, unless that is designed or stored."""
    if not fits.plan.has_random_network:
        quick, prepared = Plan(solver="fused", driver=plain_loop), fits.prepared[index]
        readout = fit_prepared(_readout(KerrReservoir.random, quick, prepared), prepared)
        readout.solver = None
        return readout
    if NETWORK in fits.left_out:
        raise InputError(fits.left_out[NETWORK].reason)
    return networks_of(fits.models[NETWORK])[index]


def _refitted(stored: Qubits, fits: Fits) -> Qubits:
    tones = tones_in(fits.shots, stored)
    for own, moved in zip(fits.remarks, moved_tones(fits.shots, tones), strict=True):
        own += moved
    model = running_with(stored, fits.plan.solver, fits.plan.device)
    return refit_screened(model, fits.prepared[0].screening, tones, fits.plan.driver)
