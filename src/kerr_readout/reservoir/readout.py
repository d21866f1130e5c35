"""The fitted pipeline: front end, frozen reservoir, head and readout time."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Self, Union

import numpy as np
import torch
from torch import Tensor, nn

from kerr_readout.data.records import Records, stratified_order
from kerr_readout.errors import InputError, warn
from kerr_readout.methods.checks.new_shots import reference_of
from kerr_readout.methods.classifier import Classifier, is_calibrated, require_fitted
from kerr_readout.methods.contract import Calibration, Reference, State, typical_inputs
from kerr_readout.methods.fidelity import choose_readout
from kerr_readout.methods.frontend import Frontend
from kerr_readout.methods.odds import OddsCurve
from kerr_readout.methods.preparation import Prepared, prepare
from kerr_readout.methods.qubits import Qubits, unwrapped
from kerr_readout.methods.storage.loading import put_fit, take_fit
from kerr_readout.methods.storage.migrations import sound_calibration, sound_odds
from kerr_readout.methods.storage.saving import calibration_contents
from kerr_readout.reservoir import tuning
from kerr_readout.reservoir.equation import Network, coefficients, inputs_for
from kerr_readout.reservoir.head import (
    CrossEntropy,
    HeadSettings,
    LinearHead,
    NewtonFit,
    Prior,
    design_matrix,
    head_folds,
    ridge,
)
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.solver import Solver, usable

# What runs a head's fit: a Lightning Trainer, the arguments of one, or a function that takes at most so many steps.
Driver = Union["Trainer", Mapping[str, Any], Callable[[LinearHead, NewtonFit, int], None]]

if TYPE_CHECKING:
    from lightning import Trainer

# Past this many (shot, time) points, the loss takes every n-th time: neighbours are almost the same.
_MOST_POINTS = 500_000
# Shots integrated at once, and the most that choose the readout time.
_SHOTS_AT_ONCE = 4096
# Rate × step in the brightest of so many typical shots. Labels then agree with the adaptive solver's.
_FIXED_RATE_LIMIT = 1.0
TYPICAL_SHOTS = 256


def plain_loop(head: LinearHead, fit: NewtonFit, max_steps: int) -> None:
    """Newton's steps without a Trainer or autograd: for work that fits hundreds of heads."""
    fit.run(max_steps)


class Readout(nn.Module, Classifier):
    """A frozen Kerr network and its head, behind a front end. `fit_readout` and `load_readout` return a fitted one.

        logits(t) = head(reservoir(frontend(samples up to t)))

    As a module it takes raw samples (shots, samples, channels) to logits (shots, len(ends), states).

    Examples:
        >>> readout(torch.tensor(test.traces)).shape
        torch.Size([1000, 400, 4])

    Args:
        reservoir: The network. No fit changes it.
        settings: The head's loss and its penalty.
        solver: For the fit, for scoring and for prediction. None fits through the reservoir's own, and predicts through
            the fused loop. In double precision or off the CPU, torchdiffeq stands in for the fused loop.
        driver: What runs the fit; None is a Lightning Trainer.

    Attributes:
        head: W_o and φ.
    """

    reservoir: KerrReservoir
    head: LinearHead
    settings: HeadSettings
    solver: Solver | None

    def __init__(
        self,
        reservoir: KerrReservoir,
        settings: HeadSettings | None = None,
        *,
        solver: str | Solver | None = None,
        driver: Driver | None = None,
    ) -> None:
        super().__init__()
        self.reservoir = reservoir
        # A fit fills in what was left open, and the next fit starts from what was asked for again.
        self._asked = settings or HeadSettings()
        self.settings = self._asked
        self.solver = Solver.of(solver) if solver else None
        self._driver = driver

    @classmethod
    def of_parts(
        cls,
        reservoir: KerrReservoir,
        head: LinearHead,
        settings: HeadSettings,
        calibration: Calibration,
        solver: Solver | None = None,
    ) -> Self:
        """For a head that was fitted elsewhere. Its odds are still to be set."""
        readout = cls(reservoir, settings, solver=solver)
        readout.head = head
        readout.calibration = calibration
        return readout

    @classmethod
    def from_modules(cls, reservoir: KerrReservoir, head: LinearHead, train: Records) -> "Readout":
        """Wrap a head that your own loop or Trainer fitted, so that it predicts, streams, saves and exports.

        Args:
            reservoir: The network that the samples went into, as they are.
            head: The fitted head.
            train: Its training shots, which choose the readout time.
        """
        if head.weights.shape != (len(train.states), reservoir.nodes):
            raise InputError(f"These shots and this network need LinearHead({len(train.states)}, {reservoir.nodes}).")
        prepared = prepare(train, calibrate=False)
        for remark in prepared.remarks:
            warn(remark, stacklevel=2)
        readout = cls.of_parts(reservoir, head, HeadSettings(bias=head.bias is not None), prepared.calibration())
        readout.frontend = replace(prepared.frontend, step=reservoir.dt or train.dt)
        some = prepared.raw.at_most(_SHOTS_AT_ONCE)
        scores = readout.scores(some.traces)
        readout._settle(some, scores, readout.features(some.traces, None))
        readout.reference = readout.reference | reference_of(prepared.raw, readout.calibration)
        # Another's fit cannot be repeated without some of its shots. A head has too few numbers to learn them by heart.
        readout.odds = OddsCurve.of_other_shots(some.labels, scores, readout.readout_index, None)
        return readout

    def _fit(self, prepared: Prepared) -> None:
        train = prepared.raw
        reservoir = self.reservoir
        if reservoir.inputs != (needed := inputs_for(self.frontend.components)):
            raise InputError(
                f"{train.channels} channel(s) need a reservoir with {needed} input(s), and this one has "
                f"{reservoir.inputs}. Set inputs={needed}."
            )
        self.settings = self._asked
        if not self.frontend.is_identity:
            self.frontend, self.settings = tuning.matched_to(prepared, reservoir, self._asked)
        has_bias = bool(self.settings.bias)
        self.head = LinearHead(len(train.states), reservoir.nodes, has_bias).to(reservoir.gamma)

        rows = np.arange(len(train))
        if len(train) > _SHOTS_AT_ONCE:
            rows = stratified_order(train.labels, seed=0)
            train = train[rows]
        some = train[:_SHOTS_AT_ONCE]
        with torch.no_grad():
            # The network is frozen, so one pass serves the whole fit, the readout time and the odds.
            quadratures = reservoir(
                self.frontend(some.traces), self.frontend.step, solver=self._usable(self.fitting_solver)
            )
        features = self.features(train.traces, self.fitting_solver, quadratures)
        prior = ridge(len(train.states), len(features), self.settings.penalty(len(train)))
        # A driver may be a Trainer, which serves once and cannot be copied.
        driver, self._driver = self._driver, None
        self.fit_head(train, CrossEntropy(features, train.labels, prior), driver)
        with torch.no_grad():
            self._settle(some, self.head(quadratures).cpu().numpy(), features)
        self.fit_odds(quadratures, some.labels, rows, prior)

    def fit_odds(self, quadratures: Tensor, labels: np.ndarray, rows: np.ndarray, prior: Prior) -> None:
        """From the response to these rows of the shots that the head was fitted to, under this prior."""
        span = self.settings.span(len(self.ends))
        trial = head_folds(quadratures.cpu().numpy(), labels, span, prior, self.head.vector())
        self.odds = OddsCurve.fit(trial.among(rows), self.readout_index) if trial else None

    @property
    def fitting_solver(self) -> Solver:
        return self.solver or self.reservoir.solver

    def _times(self, shots: int) -> np.ndarray:
        """The bins that the head's loss covers."""
        span = self.settings.span(len(self.ends))
        stride = -(-shots * (span.stop - span.start) // _MOST_POINTS)
        return np.arange(span.stop - 1, span.start - 1, -stride)

    def features(self, traces: np.ndarray, solver: str | Solver | None, first: Tensor | None = None) -> np.ndarray:
        """The points of the head's loss, (features, points). `first` is the first batch's response, if known."""
        times = self._times(len(traces))
        parts = []
        for start in range(0, len(traces), _SHOTS_AT_ONCE):
            batch = traces[start : start + _SHOTS_AT_ONCE]
            response = first if first is not None and not start else self.quadratures(batch, solver=solver)
            parts.append(response.cpu().numpy()[:, times])
        return design_matrix(np.concatenate(parts), self.head.bias is not None)

    def fit_head(
        self, shots: Records, loss: CrossEntropy, driver: Driver | None, start: np.ndarray | None = None
    ) -> None:
        """`loss` holds the `features` of these shots."""
        fit = NewtonFit(loss, start)
        if callable(driver):
            driver(self.head, fit, self.settings.max_steps)
        else:
            from kerr_readout.reservoir.lightning import ReadoutModule  # slow to import

            reservoir = copy.deepcopy(self.reservoir).cpu()
            reservoir.dt, reservoir.solver = self.frontend.step, self.fitting_solver
            # Double precision lets the fit converge fully.
            module = ReadoutModule(reservoir, copy.deepcopy(self.head).cpu().double(), self.settings)
            module.run(fit, replace(shots, traces=self.frontend(shots.traces)), self._times(len(shots)), driver)
        if not fit.converged:
            warn("The head's fit did not converge. Raise head.max_steps or head.l2.", stacklevel=3)
        self.head.set_vector(fit.vector)
        self.notes = self.notes | {"loss": fit.loss, "converged": fit.converged}

    def _settle(self, shots: Records, scores: np.ndarray, features: np.ndarray) -> None:
        """Choose the readout time among those that the head was fitted on."""
        self.readout_index = choose_readout(scores, shots.labels, self.settings.span(len(self.ends)))[0]
        error = (scores[:, self.readout_index].argmax(axis=1) != shots.labels).mean()
        self.reference = self.reference | refit_reference(features, error)

    def variant(self, reservoir: KerrReservoir | None = None, frontend: Frontend | None = None) -> "Readout":
        """A copy with a head of its own, and another network or front end."""
        new = copy.deepcopy(self)
        new.reservoir = reservoir or new.reservoir
        new.frontend = frontend or new.frontend
        return new

    def forward(self, traces: Tensor) -> Tensor:
        """Logits at the end of each bin, with gradients.

        Args:
            traces: Raw samples, real or complex, (shots, samples[, channels]).
        """
        values = self.frontend.of_tensor(traces, self.reservoir.gamma.device)
        logits = self.head(self._respond(values, self.fitting_solver))
        return self.odds.over_time(logits, 0, len(self.ends), self.readout_index) if self.odds else logits

    def _usable(self, solver: str | Solver | None) -> Solver:
        like = self.reservoir.gamma
        own = None if self.reservoir.solver == Solver() else self.reservoir.solver
        return usable(solver or self.solver or own, like.device.type, like.dtype == torch.float32)

    def _respond(self, signal: Tensor | np.ndarray, solver: str | Solver | None, state: Tensor | None = None) -> Tensor:
        return self.reservoir(signal, self.frontend.step, state=state, solver=self._usable(solver))

    @torch.no_grad()
    def quadratures(self, traces: np.ndarray, *, solver: str | Solver | None = None) -> Tensor:
        """The reservoir's response to raw samples, (shots, bins, 2K), from rest."""
        return self._respond(self.frontend(traces), solver)

    @torch.no_grad()
    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray:
        return self.head(self._respond(conditioned, None)).cpu().numpy()

    @torch.no_grad()
    def conditioned_logits(self, conditioned: np.ndarray) -> np.ndarray:
        return self.head(self._respond(conditioned[:, : self.readout_index + 1], None)[:, -1:])[:, 0].cpu().numpy()

    @torch.no_grad()
    def advance(self, conditioned: np.ndarray, memory: Tensor | None) -> tuple[np.ndarray, Tensor]:
        quadratures = self._respond(conditioned, None, memory)
        return self.head(quadratures).cpu().numpy(), quadratures[:, -1].clone()

    @property
    def parameter_count(self) -> int:
        return len(self.head.vector())

    @torch.no_grad()
    def peak_powers(self) -> Tensor:
        """Each node's largest x² + y² on typical shots, up to the readout time."""
        inputs = typical_inputs(self.calibration, TYPICAL_SHOTS)[:, : self.readout_index + 1]
        quadratures = self._respond(inputs, usable(None, "cpu"))
        return quadratures.square().unflatten(2, (-1, 2)).sum(dim=3).amax(dim=(0, 1))

    def fixed_steps(self) -> int:
        """RK4 steps a bin that serve every shot, for hardware that cannot adapt its step."""
        step = coefficients(self.reservoir.network, self.frontend.step, self.frontend.components)
        return math.ceil(step.fastest_rate(self.peak_powers()) / _FIXED_RATE_LIMIT)

    @property
    def multiplications(self) -> int:
        nodes = self.reservoir.nodes
        # Four slopes a step: the couplings, then decay and Kerr terms; and the drive once.
        a_bin = self.fixed_steps() * 4 * (2 * nodes**2 + 7 * nodes) + nodes * self.frontend.components
        head = self.head.weights.numel() + 2 * nodes
        return self.frontend.multiplications(self.calibration.readout_end) + (self.readout_index + 1) * a_bin + head

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The front end, the states, the readout time and the odds are part of the state, though no parameters."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if is_calibrated(self):
            put_fit(destination, prefix, {"kind": "reservoir", **calibration_contents(self), **Readout.get_state(self)})

    def _load_from_state_dict(self, state_dict: State, prefix: str, *args: Any) -> None:
        if contents := take_fit(state_dict, prefix):
            stored = Readout.from_state(contents)
            if not hasattr(self, "head"):
                self.head = stored.head.to(self.reservoir.gamma)
            self.settings = stored.settings
            self.calibration = sound_calibration(contents)
            self.odds = sound_odds(contents)
        elif prefix + "readout_index" in state_dict:
            self._load_parts(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _load_parts(self, state_dict: State, prefix: str) -> None:
        """Earlier releases kept only parts of a fit, which need a fitted readout to go into."""

        def take(group: str) -> dict[str, Any]:
            keys = [key for key in state_dict if key.startswith(f"{prefix}{group}.")]
            arrays = {key.rpartition(".")[2]: state_dict.pop(key).cpu().numpy().copy() for key in keys}
            return {name: (a.item() if not a.ndim else a if a.size else None) for name, a in arrays.items()}

        require_fitted(self)
        guard = self.calibration.guard
        frontend = replace(self.frontend, **take("frontend"))
        self.calibration = replace(
            self.calibration,
            frontend=frontend,
            ends=frontend.ends(self.samples),
            readout_index=int(state_dict.pop(prefix + "readout_index")),
            guard=guard and replace(guard, **take("guard")),
            reference=take("reference"),
        )
        self.odds = OddsCurve(**odds) if (odds := take("odds")) else None

    def get_state(self) -> State:
        return {
            "reservoir": _arrays_of(self.reservoir),
            "integration": {"dt": self.reservoir.dt, "solver": asdict(self.reservoir.solver)},
            "head": _arrays_of(self.head),
            "settings": asdict(self.settings),
            "solver": asdict(self.solver) if self.solver else None,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        network = (state["reservoir"][name] for name in Network._fields)
        integration = state["integration"]
        reservoir = KerrReservoir(*network, dt=integration["dt"], solver=Solver(**integration["solver"]))
        settings = HeadSettings(**state["settings"])
        readout = cls(reservoir, settings, solver=state["solver"] and Solver(**state["solver"]))
        readout.head = LinearHead(len(state["head"]["weights"]), reservoir.nodes, bias="bias" in state["head"])
        if state["reservoir"]["gamma"].dtype == np.float64:
            readout.double()
        for name, module in (("reservoir", readout.reservoir), ("head", readout.head)):
            module.load_state_dict({key: torch.from_numpy(value) for key, value in state[name].items()})
        return readout

    def fits_its_calibration(self) -> bool:
        has_its_inputs = self.reservoir.inputs == inputs_for(self.frontend.components)
        return has_its_inputs and len(self.head.weights) == len(self.states)


def _arrays_of(module: nn.Module) -> dict[str, np.ndarray]:
    return {name: value.cpu().numpy() for name, value in module.state_dict().items()}


def refit_reference(features: np.ndarray, error: float) -> Reference:
    """What a refit holds a head to: the power of its features, and the share of shots that it misread."""
    return {"power": np.array([np.mean(features**2)]), "error": np.array([error])}


def networks_of(model: Qubits) -> list[Readout]:
    return [method for method in map(unwrapped, model.methods) if isinstance(method, Readout)]


def running_with(model: Qubits, solver: str | Solver | None, device: str | None) -> Qubits:
    """The model, or a copy of it if that changes anything. None keeps its own solver or device."""
    is_in_place = all(device in (None, str(network.reservoir.gamma.device)) for network in networks_of(model))
    if not networks_of(model) or (is_in_place and not solver):
        return model
    moved = copy.deepcopy(model)
    for network in networks_of(moved):
        network.solver = Solver.of(solver) if solver else network.solver
        network.to(device)
    return moved
