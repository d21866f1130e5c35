"""What the studies share: systems, shots, and networks crossed with training sets."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kerr_readout.baselines.filters import Filter
from kerr_readout.classifier.evaluation import score
from kerr_readout.classifier.scoring import Score
from kerr_readout.quantum.simulator import Simulator
from kerr_readout.readout.ensemble import fit_ensemble
from kerr_readout.readout.head import HeadSettings
from kerr_readout.readout.model import Readout
from kerr_readout.records.records import Records
from kerr_readout.reservoir.network import KerrReservoir

MODELS = {"dispersive": "Dispersive", "jc": "Jaynes–Cummings"}
Size = TypeVar("Size")


class Estimate(NamedTuple):
    """A mean with its standard error, and how far one run of the paper's size would scatter about it."""

    value: float
    error: float
    one_run: float

    def __str__(self) -> str:
        return f"{self.value:.3f} ± {self.error:.3f}"


def estimate(table: Any, shots: int | None = None, paper_shots: int = 1200, paper_networks: int = 10) -> Estimate:
    """From results of shape (networks, training sets), or (training sets,). `shots` is what each is a share of."""
    table = np.atleast_2d(table)
    networks, sets = (
        float(means.var(ddof=1)) if len(means) > 1 else 0.0 for means in (table.mean(axis=1), table.mean(axis=0))
    )
    mean = float(table.mean())
    a_shot = mean * (1 - mean) if shots else 0.0
    error = (networks / table.shape[0] + sets / table.shape[1] + a_shot / (shots or 1)) ** 0.5
    return Estimate(mean, error, (networks / paper_networks + sets + a_shot / paper_shots) ** 0.5)


@dataclass(frozen=True, eq=False)
class Crossed:
    """Every network fitted on every training set: rows are networks."""

    fits: list[list[tuple[Readout, Score]]]
    shots: int

    def each(self, measure: Callable[[Readout, Score], Any]) -> np.ndarray:
        return np.array([[measure(*fit) for fit in row] for row in self.fits])

    @cached_property
    def peaks(self) -> np.ndarray:
        return self.each(lambda _, result: result.peak_fidelity)

    @property
    def peak(self) -> Estimate:
        return estimate(self.peaks, self.shots)

    @property
    def fidelity(self) -> Estimate:
        return estimate(self.each(lambda _, result: result.fidelity), self.shots)

    @property
    def first(self) -> Readout:
        """The first network on the first training set: the one that single-network figures show."""
        return self.fits[0][0][0]


@dataclass(frozen=True, eq=False)
class Bench:
    """`base` is the dispersive system, and `network` the arguments of `KerrReservoir.random`."""

    base: Simulator
    network: dict[str, Any]
    seed: int
    quick: bool
    _held: dict[tuple[Simulator, str], Records] = field(default_factory=dict)

    def size(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    def simulator(self, model: str = "dispersive", **changes: Any) -> Simulator:
        if model == "jc":
            changes |= {"model": "jc", "chi": None, "crosstalk": 1.0, "purcell": False}
        return replace(self.base, system=replace(self.base.qubit_system, **changes))

    def shots(self, simulator: Simulator, count: int, split: str) -> Records:
        if (held := self._held.get((simulator, split))) is None or len(held) < count:
            held = self._held[simulator, split] = simulator.records(count, seed=self.seed, split=split)
        return held[:count]

    def test(self, simulator: Simulator) -> Records:
        return self.shots(simulator, self.size(4800, 256), "test")

    def training_sets(self, simulator: Simulator, shots: int, sets: int) -> list[Records]:
        sets = self.size(sets, 2)
        pool = self.shots(simulator, shots * sets, "train")
        return [pool[index * shots : (index + 1) * shots] for index in range(sets)]

    def reservoirs(self, **changes: Any) -> list[KerrReservoir]:
        options = self.network | changes
        return [
            KerrReservoir.random(**options | {"seed": options["seed"] + index}) for index in range(self.size(10, 2))
        ]

    def cross(self, trains: list[Records], test: Records, head: HeadSettings | None = None, **changes: Any) -> Crossed:
        reservoirs = self.reservoirs(**changes)
        fits = fit_ensemble(trains * len(reservoirs), [r for r in reservoirs for _ in trains], test, head)
        return Crossed([fits[start : start + len(trains)] for start in range(0, len(fits), len(trains))], len(test))

    def networks(
        self, simulator: Simulator, shots: int = 40, sets: int = 10, head: HeadSettings | None = None, **changes: Any
    ) -> Crossed:
        return self.cross(self.training_sets(simulator, shots, sets), self.test(simulator), head, **changes)

    def filtered(self, simulator: Simulator, kind: Callable[[], Filter], shots: int, sets: int = 3) -> list[Score]:
        return [score(kind().fit(train), self.test(simulator)) for train in self.training_sets(simulator, shots, sets)]

    def filter_peak(self, simulator: Simulator, kind: Callable[[], Filter], shots: int, sets: int = 3) -> Estimate:
        peaks = [result.peak_fidelity for result in self.filtered(simulator, kind, shots, sets)]
        return estimate(peaks, len(self.test(simulator)))
