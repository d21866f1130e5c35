"""Where a run's network comes from: the `reservoir` presets."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from kerr_readout.design.network.settings import DesignSettings, with_effort
from kerr_readout.methods.classifier import fit_prepared
from kerr_readout.methods.preparation import Prepared
from kerr_readout.reservoir.equation import inputs_for
from kerr_readout.reservoir.head import HeadSettings
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.readout import Driver, Readout, running_with
from kerr_readout.reservoir.solver import Solver, usable
from kerr_readout.twin.model import Twin


@dataclass(frozen=True)
class TaughtHead(HeadSettings):
    """`head=taught`: the run's model is the one whose head the twin taught. The settings are the `reservoir` row's."""


@dataclass(frozen=True)
class NetworkOptions:
    """How a run fits its network.

    Attributes:
        driver: What runs a head's fit; None is a Lightning Trainer.
        effort: The share of a design's rounds that is run.
    """

    head: HeadSettings = field(default_factory=HeadSettings)
    solver: str | Solver | None = None
    driver: Driver | None = None
    device: str | None = None
    cache_dir: str | Path | None = None
    progress: bool = False
    effort: float = 1.0


@dataclass(frozen=True, eq=False)
class FixedReservoir:
    """A network that is given, and gets a new head."""

    reservoir: KerrReservoir

    def fit(self, prepared: Prepared, options: NetworkOptions, twin: Twin | None) -> Readout:
        readout = Readout(self.reservoir.to(options.device), options.head, solver=options.solver, driver=options.driver)
        return fit_prepared(readout, prepared)


@dataclass(frozen=True)
class RandomReservoir:
    """The arguments of `KerrReservoir.random`."""

    nodes: int = 5
    gamma: float | tuple[float, ...] = 0.7
    alpha: float = 1.9
    nonlinearity: float = 0.05
    mu: float = 5.0
    seed: int = 0
    gamma_spread: float = 0.0
    nonlinearity_spread: float = 1.0

    def __post_init__(self) -> None:
        KerrReservoir.random(**asdict(self))

    def fit(self, prepared: Prepared, options: NetworkOptions, twin: Twin | None) -> Readout:
        reservoir = KerrReservoir.random(**asdict(self), inputs=inputs_for(prepared.frontend.components))
        return FixedReservoir(reservoir).fit(prepared, options, twin)


@dataclass(frozen=True)
class TailoredReservoir(DesignSettings):
    """A network designed on the shots of a twin of the training shots."""

    def fit(self, prepared: Prepared, options: NetworkOptions, twin: Twin | None) -> Readout:
        """`twin` is one that is already fitted to these shots."""
        from kerr_readout.design.network.search import tailor_readout  # loads Lightning

        device = options.device or "cpu"
        settings = replace(with_effort(self, options.effort), solver=usable(options.solver or self.solver, device))
        readout = tailor_readout(
            prepared.raw,
            settings,
            twin=twin or fit_prepared(Twin(), prepared),
            device=device,
            resume_dir=options.cache_dir,
            progress=options.progress,
        )
        return running_with(readout, options.solver, options.device)


Recipe = FixedReservoir | RandomReservoir | TailoredReservoir


@dataclass(frozen=True)
class StoredReservoir:
    """The model in `path`, or else the design that ships for this kind of system.

    `methods` are classes of the user's own that it may hold, each as module.Class.
    """

    path: Path | None
    methods: tuple[str, ...] = ()
