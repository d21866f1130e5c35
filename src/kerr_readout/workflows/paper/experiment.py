"""What the studies share: systems, shots, networks crossed with training sets, and the judging of a claim."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from kerr_readout.data.records import Records
from kerr_readout.methods.baselines.filters import Filter
from kerr_readout.methods.fidelity import Score
from kerr_readout.methods.score import score
from kerr_readout.report.page import Table
from kerr_readout.reservoir.fit import fit_ensemble
from kerr_readout.reservoir.head import HeadSettings
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.readout import Readout
from kerr_readout.simulate.simulator import Simulator

MODELS = {"dispersive": "Dispersive", "jc": "Jaynes–Cummings"}
Size = TypeVar("Size")

Span = tuple[float, float]
VERDICTS = ("reproduced", "inconclusive", "not reproduced")
RULE = (
    "Each claim allows a range. It is reproduced if our value, give or take two standard errors, lies wholly inside "
    "that range; not reproduced if it lies wholly outside; and otherwise inconclusive. A number of the paper allows "
    "± 0.02 if it is a share, ± 0.5 dB if it is an SNR, and ± 20 % otherwise."
)
ABOVE_ZERO = (0.0, math.inf)


class Mean(NamedTuple):
    """A mean with its standard error, and how far one run of the paper's size would scatter about it."""

    value: float
    error: float
    one_run: float

    def __str__(self) -> str:
        return f"{self.value:.3f} ± {self.error:.3f}"


def estimate(table: ArrayLike, shots: int | None = None, paper_shots: int = 1200, paper_networks: int = 10) -> Mean:
    """From results of shape (networks, training sets), or (training sets,). `shots` is what each is a share of."""
    table = np.atleast_2d(table)
    networks, sets = (
        float(means.var(ddof=1)) if len(means) > 1 else 0.0 for means in (table.mean(axis=1), table.mean(axis=0))
    )
    mean = float(table.mean())
    a_shot = mean * (1 - mean) if shots else 0.0
    error = (networks / table.shape[0] + sets / table.shape[1] + a_shot / (shots or 1)) ** 0.5
    return Mean(mean, error, (networks / paper_networks + sets + a_shot / paper_shots) ** 0.5)


@dataclass(frozen=True, eq=False)
class Crossed:
    """Every network fitted on every training set: rows are networks."""

    fits: list[list[tuple[Readout, Score]]]
    shots: int

    def each(self, measure: Callable[[Readout, Score], ArrayLike]) -> np.ndarray:
        return np.array([[measure(*fit) for fit in row] for row in self.fits])

    @cached_property
    def peaks(self) -> np.ndarray:
        return self.each(lambda _, result: result.peak_fidelity)

    @property
    def peak(self) -> Mean:
        return estimate(self.peaks, self.shots)

    @property
    def fidelity(self) -> Mean:
        return estimate(self.each(lambda _, result: result.fidelity), self.shots)

    @property
    def first(self) -> Readout:
        """The first network on the first training set: the one that single-network figures show."""
        return self.fits[0][0][0]


@dataclass(frozen=True, eq=False)
class Experiment:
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

    def filter_peak(self, simulator: Simulator, kind: Callable[[], Filter], shots: int, sets: int = 3) -> Mean:
        peaks = [result.peak_fidelity for result in self.filtered(simulator, kind, shots, sets)]
        return estimate(peaks, len(self.test(simulator)))


@dataclass(frozen=True)
class Claim:
    """One statement of the paper beside our result. `rule` is the range that it allows."""

    what: str
    paper: str
    ours: str
    verdict: str
    rule: str
    value: float | None = None
    error: float | None = None

    @property
    def reproduced(self) -> bool:
        return self.verdict == VERDICTS[0]


def judge(*parts: tuple[Span, Span]) -> str:
    """The worst verdict among pairs of (our interval, the range allowed)."""
    ranks = (
        0 if low <= ours[0] and ours[1] <= high else 2 if ours[1] < low or high < ours[0] else 1
        for ours, (low, high) in parts
    )
    return VERDICTS[max(ranks)]


def interval(ours: Mean, less: Mean | None = None) -> Span:
    """Two standard errors each way, of one estimate or of a difference."""
    value, error = (ours.value - less.value, math.hypot(ours.error, less.error)) if less else ours[:2]
    return value - 2 * error, value + 2 * error


def number(what: str, paper: float, ours: Mean, digits: int = 3, allowed: float | None = None) -> Claim:
    allowed = allowed or (0.02 if 0 <= paper <= 1 else 0.2 * abs(paper))
    text = f"{ours.value:.{digits}f}" + (f" ± {ours.error:.{digits}f}" if ours.error else "")
    verdict = judge((interval(ours), (paper - allowed, paper + allowed)))
    return Claim(what, f"{paper:g}", text, verdict, f"± {allowed:.2g}", ours.value, ours.error)


@dataclass
class Findings:
    claims: list[Claim] = field(default_factory=list)
    figures: dict[str, tuple[Figure, str]] = field(default_factory=dict)  # by file name, with a caption
    tables: list[Table] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)
