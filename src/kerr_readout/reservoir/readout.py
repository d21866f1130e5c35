"""The fitted pipeline: front end, frozen reservoir, head and readout time."""

import copy
import math
from collections.abc import Callable
from dataclasses import Field, asdict, replace
from typing import Any, ClassVar, Self, TypeVar, overload

import numpy as np
import torch
from torch import Tensor, nn

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.copies import SeenShots
from kerr_readout.data.records import Records, stratified_order
from kerr_readout.errors import InputError, warn
from kerr_readout.methods.calibration import Origin, Provenance, Reference, typical_inputs
from kerr_readout.methods.checks import new_shots
from kerr_readout.methods.checks.guard import Guard
from kerr_readout.methods.classifier import Classifier, is_calibrated, require_fitted
from kerr_readout.methods.contract import State
from kerr_readout.methods.fidelity import choose_readout
from kerr_readout.methods.frontend import Frontend
from kerr_readout.methods.odds import OddsCurve
from kerr_readout.methods.preparation import Prepared, prepare
from kerr_readout.methods.qubits import AnyModel, qubits_of, unwrapped
from kerr_readout.methods.storage.loading import put_fit, take_fit
from kerr_readout.methods.storage.migrations import sound_calibration, sound_odds
from kerr_readout.methods.storage.saving import calibration_contents
from kerr_readout.reservoir import tuning
from kerr_readout.reservoir.equation import Network, coefficients, inputs_for
from kerr_readout.reservoir.head import HeadSettings, LinearHead
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.newton import CrossEntropy, NewtonFit, Prior, design_matrix, head_folds, ridge
from kerr_readout.reservoir.parts import ReadoutParts
from kerr_readout.reservoir.solver import Solver, usable

# Runs a fit to convergence, or for at most so many steps.
Driver = Callable[[LinearHead, NewtonFit, int], None]

# Past this many (shot, time) points, the loss takes every n-th time: neighbours are almost the same.
_MOST_POINTS = 500_000
# Shots integrated at once, and the most that choose the readout time.
_SHOTS_AT_ONCE = 4096
# Rate × step in the brightest of so many typical shots. Labels then agree with the adaptive solver's.
_FIXED_RATE_LIMIT = 1.0
TYPICAL_SHOTS = 256

SameModel = TypeVar("SameModel", bound=AnyModel)


def plain_loop(head: LinearHead, fit: NewtonFit, max_steps: int) -> None:
    """Newton's steps without a Trainer or autograd: for work that fits hundreds of heads."""
    fit.run(max_steps)


class Readout(nn.Module, Classifier):
    """A frozen Kerr network and its head, behind a front end. `fit_readout` and `load_readout` return a fitted one.

    As a module it takes raw samples (shots, samples, channels) to logits (shots, len(ends), states). The first form
    makes one to fit. The second puts a fitted one together from its parts, which are another's attributes of those
    names; `dataclasses.replace(readout, …)` does so too.

    Args:
        reservoir: The network. No fit changes it.
        settings: The head's loss and its penalty.
        solver: For the fit, for scoring and for prediction. None fits through the reservoir's own, and predicts through
            the fused loop. In double precision or off the CPU, torchdiffeq stands in for the fused loop.
        driver: What runs the fit; None is a Lightning Trainer.

    Attributes:
        head: W_o and φ.
    """

    # Release 0.1's Readout was a dataclass, and this keeps dataclasses.replace working on it.
    __dataclass_fields__: ClassVar[dict[str, Field[Any]]] = ReadoutParts.__dataclass_fields__

    reservoir: KerrReservoir
    head: LinearHead
    settings: HeadSettings
    solver: Solver | None

    @overload
    def __init__(
        self,
        reservoir: KerrReservoir,
        settings: HeadSettings | None = None,
        *,
        solver: str | Solver | None = None,
        driver: Driver | None = None,
    ) -> None: ...

    @overload
    def __init__(
        self,
        frontend: Frontend,
        reservoir: KerrReservoir,
        head: LinearHead,
        states: tuple[str, ...],
        dt: float,
        time_unit: str,
        samples: int,
        readout_index: int,
        settings: HeadSettings,
        reference: Reference = ...,
        notes: dict[str, Any] = ...,
        solver: str | Solver | None = None,
        guard: Guard | None = None,
        seen: SeenShots = ...,
        provenance: Provenance = ...,
        origin: Origin = ...,
        acquisition: Acquisition = ...,
    ) -> None: ...

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__()
        if "frontend" in kwargs or (args and isinstance(args[0], Frontend)):
            parts = ReadoutParts(*args, **kwargs)
            self._set_up(parts.reservoir, parts.settings, solver=parts.solver)
            self.head = parts.head
            self.calibration = parts.calibration()
        else:
            self._set_up(*args, **kwargs)

    def _set_up(
        self,
        reservoir: KerrReservoir,
        settings: HeadSettings | None = None,
        *,
        solver: str | Solver | None = None,
        driver: Driver | None = None,
    ) -> None:
        self.reservoir = reservoir
        # A fit fills in what was left open, and the next fit starts from what was asked for again.
        self._asked = settings or HeadSettings()
        self.settings = self._asked
        self.solver = Solver.of(solver) if solver else None
        self._driver = driver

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
        readout = cls(reservoir, HeadSettings(bias=head.bias is not None))
        readout.head = head
        readout.calibration = prepared.calibration()
        readout.frontend = replace(prepared.frontend, step=reservoir.dt or train.dt)
        some = prepared.raw.at_most(_SHOTS_AT_ONCE)
        scores = readout.scores(some.traces)
        readout._settle(some, scores, readout.features(some.traces, None))
        readout.reference = readout.reference | new_shots.reference_of(prepared.raw, readout.calibration)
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
            self.frontend, self.settings = tuning.tune(prepared, reservoir, self._asked)
        has_bias = bool(self.settings.bias)
        self.head = LinearHead(len(train.states), reservoir.nodes, has_bias).to(reservoir.gamma)

        rows = np.arange(len(train))
        if len(train) > _SHOTS_AT_ONCE:
            rows = stratified_order(train.labels, seed=0)
            train = train[rows]
        some = train[:_SHOTS_AT_ONCE]
        quadratures = self.quadratures(some.traces, solver=self.fitting_solver)
        features = self.features(train.traces, self.fitting_solver, quadratures)
        prior = ridge(len(train.states), 2 * reservoir.nodes, self.settings.penalty(len(train)), has_bias)
        # A driver may hold a Trainer, which serves once and cannot be copied.
        driver, self._driver = self._driver, None
        self.fit_head(NewtonFit(CrossEntropy(features, train.labels, prior)), driver)
        with torch.no_grad():
            self._settle(some, self.head(quadratures).cpu().numpy(), features)
        self.calibrate_head(quadratures, some.labels, rows, prior)

    def calibrate_head(self, quadratures: Tensor, labels: np.ndarray, rows: np.ndarray, prior: Prior) -> None:
        """From the response to these rows of the shots that the head was fitted to, under this prior."""
        span = self.settings.span(len(self.ends))
        trial = head_folds(quadratures.cpu().numpy(), labels, span, prior, self.head.vector())
        self.odds = OddsCurve.fit(trial.among(rows), self.readout_index) if trial else None

    @property
    def odds(self) -> OddsCurve | None:
        """The head keeps it, so that a readout which is put together from another's parts reads as that one does."""
        return self.head.odds

    @odds.setter
    def odds(self, curve: OddsCurve | None) -> None:
        self.head.odds = curve

    @property
    def fitting_solver(self) -> Solver:
        return self.solver or self.reservoir.solver

    def features(self, traces: np.ndarray, solver: str | Solver | None, first: Tensor | None = None) -> np.ndarray:
        """The points of the head's loss, (features, points). `first` is the first batch's response, if known."""
        span = self.settings.span(len(self.ends))
        stride = -(-len(traces) * (span.stop - span.start) // _MOST_POINTS)
        times = np.arange(span.stop - 1, span.start - 1, -stride)
        parts = []
        for start in range(0, len(traces), _SHOTS_AT_ONCE):
            batch = traces[start : start + _SHOTS_AT_ONCE]
            response = first if first is not None and not start else self.quadratures(batch, solver=solver)
            parts.append(response.cpu().numpy()[:, times])
        return design_matrix(np.concatenate(parts), self.head.bias is not None)

    def fit_head(self, fit: NewtonFit, driver: Driver | None) -> None:
        if driver is None:
            from kerr_readout.reservoir.driver import LightningDriver  # slow to import

            driver = LightningDriver()
        driver(self.head, fit, self.settings.max_steps)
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

    def _respond(self, signal: Tensor | np.ndarray, solver: str | Solver | None, state: Tensor | None = None) -> Tensor:
        like = self.reservoir.gamma
        if isinstance(signal, np.ndarray) and not (signal.flags.writeable and min(signal.strides) >= 0):
            signal = signal.copy()
        own = None if self.reservoir.solver == Solver() else self.reservoir.solver
        chosen = usable(solver or self.solver or own, like.device.type, like.dtype == torch.float32)
        return self.reservoir(signal, self.frontend.step, state=state, solver=chosen)

    @torch.no_grad()
    def quadratures(
        self,
        traces: np.ndarray,
        *,
        solver: str | Solver | None = None,
        state: Tensor | None = None,
        first_sample: int = 0,
    ) -> Tensor:
        """The reservoir's response to raw samples, (shots, bins, 2K), from rest or from a `state` at `first_sample`."""
        return self._respond(self.frontend(traces, first_sample), solver, state)

    def require_shape(self, samples: int, channels: int) -> None:
        new_shots.require_shape((self.samples, self.channels), (samples, channels))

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

    @property
    def guard(self) -> Guard | None:
        return self.calibration.guard

    @property
    def seen(self) -> SeenShots:
        return self.calibration.seen

    @property
    def provenance(self) -> Provenance:
        return self.calibration.provenance

    @property
    def origin(self) -> Origin:
        return self.calibration.origin

    @property
    def acquisition(self) -> Acquisition:
        return self.calibration.acquisition

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The front end, the states, the readout time and the odds are part of the state, though no parameters."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if is_calibrated(self):
            put_fit(destination, prefix, {"kind": "reservoir", **calibration_contents(self), **Readout.get_state(self)})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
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

    def _load_parts(self, state_dict: Any, prefix: str) -> None:
        """Earlier releases kept only parts of a fit, which need a fitted readout to go into."""

        def take(group: str) -> dict[str, Any]:
            keys = [key for key in state_dict if key.startswith(f"{prefix}{group}.")]
            arrays = {key.rpartition(".")[2]: state_dict.pop(key).cpu().numpy().copy() for key in keys}
            return {name: (a.item() if not a.ndim else a if a.size else None) for name, a in arrays.items()}

        require_fitted(self)
        frontend = replace(self.frontend, **take("frontend"))
        self.calibration = replace(
            self.calibration,
            frontend=frontend,
            ends=frontend.ends(self.samples),
            readout_index=int(state_dict.pop(prefix + "readout_index")),
            guard=self.guard and replace(self.guard, **take("guard")),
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
        window = state["settings"]["window"]
        settings = HeadSettings(**state["settings"] | {"window": window and tuple(window)})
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


def networks_of(model: AnyModel) -> list[Readout]:
    return [qubit for qubit in map(unwrapped, qubits_of(model)) if isinstance(qubit, Readout)]


def running_with(model: SameModel, solver: str | Solver | None, device: str | None) -> SameModel:
    """The model, or a copy of it if that changes anything. None keeps its own solver or device."""
    is_in_place = all(device in (None, str(network.reservoir.gamma.device)) for network in networks_of(model))
    if not networks_of(model) or (is_in_place and not solver):
        return model
    moved = copy.deepcopy(model)
    for network in networks_of(moved):
        network.solver = Solver.of(solver) if solver else network.solver
        network.to(device)
    return moved
