"""A transmon with its readout resonator and an optional Purcell filter, in a lab's units."""

import math
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kerr_readout.defaults import preset
from kerr_readout.errors import InputError, SettingError, require_size
from kerr_readout.settings import Finite, NotNegative, Positive, Share, validated
from kerr_readout.simulate.system import Detection, Drive, drive_text, read_drive

_USUAL = preset("system/transmon")

# An eigenstate carries on a level's ladder if it holds this share of the one below it with a photon added.
_LEAST_OVERLAP = 0.8

# From a frequency in MHz to radians a nanosecond.
PER_NS = math.tau * 1e-3
_LEVEL_NAMES = "gefh"
_FREQUENCIES = ("qubit_frequency", "resonator_frequency", "filter_frequency", "drive_frequency")
# Outside these, a frequency was given in GHz or Hz, and a lifetime in seconds or µs.
_PLAUSIBLE_MHZ = (100, 1e6)
_SHORTEST_T1 = 200


class DressedStates(NamedTuple):
    """Each array is (levels, photons), for the eigenstate |k, n⟩ that continues level k with n photons."""

    energies: np.ndarray
    lowering: np.ndarray  # ⟨k, n − 1| a |k, n⟩
    decay: np.ndarray  # ⟨k − 1, n| a |k, n⟩

    def transition(self, level: int) -> float:
        """The frequency from this level to the one below, in an empty resonator."""
        return float(self.energies[level, 0] - self.energies[level - 1, 0])


def dress(bare: np.ndarray, resonator: float, coupling: float, levels: int, photons: int) -> DressedStates:
    """For a qubit with the energies `bare`, of which the lowest `levels` are followed.

    The number of quanta is kept, so each number has its own small matrix, on the states |k, quanta − k⟩.
    """
    ladder = DressedStates(*np.zeros((3, levels, photons)))
    states = np.zeros((levels, photons, len(bare)))
    qubit = np.arange(len(bare))
    for quanta in range(levels + photons - 1):
        field = np.sqrt(np.maximum(quanta - qubit, 0))
        size = min(quanta + 1, len(bare))
        diagonal = bare + (quanta - qubit) * resonator
        exchange = coupling * np.sqrt(qubit + 1) * field
        energies, vectors = scipy.linalg.eigh_tridiagonal(diagonal[:size], exchange[: size - 1])
        vectors = np.pad(vectors, ((0, len(bare) - size), (0, 0)))
        for level in range(max(0, quanta - photons + 1), min(levels, quanta + 1)):
            count = quanta - level
            expected = field * states[level, count - 1] if count else np.eye(len(bare))[level]
            overlaps = expected @ vectors / np.linalg.norm(expected)
            best = int(abs(overlaps).argmax())
            _require_dispersive(overlaps[best] ** 2, level, count)
            state = states[level, count] = vectors[:, best] * np.sign(overlaps[best])
            ladder.energies[level, count] = energies[best]
            ladder.lowering[level, count] = expected @ state if count else 0
            ladder.decay[level, count] = states[level - 1, count] @ (field * state) if level else 0
    return ladder


def _require_dispersive(overlap: float, level: int, photons: int) -> None:
    if overlap < _LEAST_OVERLAP:
        raise InputError(
            f"Level {level} of the transmon mixes with another at {photons} photons, so the readout is not dispersive "
            "and this model does not hold. Move the qubit away from the resonator, lower the coupling or the drive, "
            "or write the system as an OpenSystem."
        )


@validated
@dataclass(frozen=True)
class Transmon:
    """A transmon read through a resonator, for a `Simulator` whose times are in ns. Frequencies are f = ω/2π, in MHz.

        H = ω_q b†b + α/2 b†b†bb + ω_r a†a + g (a† b + a b†)

    It is simulated in the eigenstates of H, so the shift of each level, the resonator's Kerr effect and Purcell decay
    all follow from these numbers. Transitions that the readout itself drives are left out.

    Examples:
        >>> kr.Simulator(kr.Transmon(prepared=3), duration=400, dt=4).records(3).traces.shape
        (3, 100, 2)

    Attributes:
        qubit_frequency: Of the bare transmon, from g to e.
        anharmonicity: α, negative for a transmon.
        resonator_frequency: Of the bare resonator.
        coupling: g.
        kappa: The resonator's linewidth. Behind a filter, it is the linewidth when the two are in tune.
        levels: Of the transmon. The top one only shifts those below it.
        prepared: How many of them are prepared: 2 for g and e, 3 with f.
        filter_kappa: The linewidth of a Purcell filter between the resonator and the line. None for no filter.
        filter_frequency: None tunes the filter to the resonator, midway between its frequencies for g and e.
        drive: ε, which puts (2ε/κ)² photons in a resonator on resonance; or a pulse, as for a `System`.
        drive_dt: How long each height of a pulse holds, in ns. None means one height a sample.
        drive_frequency: None is midway between the resonator's frequencies for g and e.
        t1: The lifetime of e in ns, apart from Purcell decay. Level k decays k times as fast. None for no decay.
        thermal: The rate of going up a level, as a share of the rate of coming down it through `t1`.
        efficiency: η, the share of the output that is detected.
        detection: "heterodyne" (I and Q) or "homodyne" (one channel).
        phase: Of the (first) measured quadrature, in radians.
    """

    _: KW_ONLY
    qubit_frequency: float = _USUAL.qubit_frequency
    anharmonicity: Finite = _USUAL.anharmonicity
    resonator_frequency: float = _USUAL.resonator_frequency
    coupling: Positive = _USUAL.coupling
    kappa: Positive = _USUAL.kappa
    levels: int = _USUAL.levels
    prepared: int = _USUAL.prepared
    filter_kappa: Positive | None = None
    filter_frequency: float | None = None
    drive: Drive = _USUAL.drive
    drive_dt: Positive | None = None
    drive_frequency: float | None = None
    t1: Positive | None = _USUAL.t1
    thermal: NotNegative = _USUAL.thermal
    efficiency: Share = _USUAL.efficiency
    detection: Detection = _USUAL.detection
    phase: Finite = _USUAL.phase

    def __post_init__(self) -> None:
        if self.kappa >= self.resonator_frequency:
            raise SettingError("kappa", f"is in MHz, and must be below the resonator's frequency; got {self.kappa:g}.")
        if self.prepared not in range(2, len(_LEVEL_NAMES) + 1):
            raise SettingError("prepared", f"must be 2, 3 or 4 levels, got {self.prepared}.")
        require_size("levels", self.levels, self.prepared + 1, "transmon levels")
        object.__setattr__(self, "drive", read_drive(self.drive, self.drive_dt))
        if self.filter_frequency is not None and self.filter_kappa is None:
            raise SettingError("filter_frequency", "needs filter_kappa, without which there is no filter.")
        if self.thermal and self.t1 is None:
            raise SettingError("thermal", "is a share of the rate 1/t1, so it needs t1.")
        self._require_units()

    def _require_units(self) -> None:
        lowest, highest = _PLAUSIBLE_MHZ
        for key in _FREQUENCIES:
            if (value := getattr(self, key)) is not None and not lowest <= value <= highest:
                raise SettingError(key, f"is {value:g}. Give every frequency in MHz, such as 6500.")
        if self.t1 is not None and self.t1 < _SHORTEST_T1:
            raise SettingError("t1", f"is {self.t1:g}. Give it in ns, such as 30000 for 30 µs.")

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(_LEVEL_NAMES[: self.prepared])

    @property
    def reached(self) -> int:
        """How many levels a shot can be in."""
        return self.levels - 1 if self.thermal else self.prepared

    def ladder(self, cutoff: int) -> DressedStates:
        """The eigenstates with fewer photons than `cutoff`, in MHz."""
        quanta = np.arange(self.levels)
        bare = quanta * self.qubit_frequency + quanta * (quanta - 1) / 2 * self.anharmonicity
        return dress(bare, self.resonator_frequency, self.coupling, self.reached, cutoff)

    @cached_property
    def resonances(self) -> np.ndarray:
        """The resonator's frequency at low power for each level that is reached, in MHz."""
        return np.diff(self.ladder(2).energies)[:, 0]

    @property
    def chi(self) -> float:
        """Half of how far the resonator moves from g to e, in MHz."""
        return float(self.resonances[1] - self.resonances[0]) / 2

    @property
    def midway(self) -> float:
        return float(self.resonances[:2].mean())

    def linewidth_at(self, frequency: float) -> float:
        """The rate, in MHz, at which the resonator's field is lost when it oscillates at this frequency."""
        if self.filter_kappa is None:
            return self.kappa
        detuning = frequency - (self.filter_frequency or self.midway)
        return self.kappa / (1 + (2 * detuning / self.filter_kappa) ** 2)

    @property
    def lifetime(self) -> float:
        """Of e in an empty resonator, with Purcell decay, in ns."""
        ladder = self.ladder(2)
        purcell = self.linewidth_at(ladder.transition(1)) * PER_NS * ladder.decay[1, 0] ** 2
        return float(1 / (purcell + (1 / self.t1 if self.t1 else 0)))

    def drifted(self, chi: float = 1.0, drive: float = 1.0) -> "Transmon":
        """The same device with g², and so nearly χ, and the drive multiplied by these factors."""
        return replace(self, coupling=chi**0.5 * self.coupling, drive=(drive * np.array(self.drive)).tolist())

    def description(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)} | {"drive": drive_text(self.drive)}
