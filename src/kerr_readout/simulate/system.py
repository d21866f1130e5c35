"""Qubits coupled to one driven, monitored cavity. Rates are in units of the cavity's κ."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from kerr_readout.errors import NotApplicableError, SettingError
from kerr_readout.settings import Finite, NotNegative, Positive, Share, one_of, validated
from kerr_readout.simulate.pulse import Drive, Pulse, drive_text, read_drive, require_height_a_sample

# The weights with which the I and the Q channel share one loss operator.
HETERODYNE = (0.5**0.5, -1j * 0.5**0.5)


# One qubit's value may stand alone.
PerQubit = Annotated[
    tuple[Finite, ...], BeforeValidator(lambda values: np.atleast_1d(np.array(values, object)).tolist())
]
Detection = Annotated[str, one_of("homodyne", "heterodyne")]


@validated
@dataclass(frozen=True)
class System:
    """The measured system. The defaults are the paper's two-qubit dispersive readout.

        jc:          H = Δc d†d + ε d† + ε* d + Σ Δq/2 σz + g (σ⁺ d + σ⁻ d†)
        dispersive:  H = Δc d†d + ε d† + ε* d + Σ (Δq + χ)/2 σz + χ σz d†d + Σ_{j≠k} J_jk σ⁻_j σ⁺_k

    with δ = Δq − Δc, χ = g²/δ, J_jk = g_j g_k (δ_j + δ_k) / (2 δ_j δ_k) and σz|0⟩ = −|0⟩.

    Attributes:
        model: "dispersive" or "jc" (Jaynes–Cummings).
        qubit_detuning: Δq of each qubit, from the drive.
        coupling: g of each qubit.
        chi: χ of each qubit, if not g²/δ. Dispersive only; J keeps its value.
        crosstalk: A factor on every J_jk. Dispersive only.
        cavity_detuning: Δc.
        drive: ε, switched on at t = 0; or a pulse, as its heights in time or a `.npy` file of them.
        qubit_decay: The rate of D[σ⁻] on each qubit.
        dephasing: The rate at which each qubit's coherence decays by pure dephasing.
        purcell: Add D[Σ (g/δ) σ⁻]. Dispersive only.
        efficiency: η, the share of the output that is detected.
        detection: "homodyne" (one channel) or "heterodyne" (I and Q).
        phase: θ in radians. The (first) channel measures d exp(−iθ) + h.c.
        drive_dt: How long each height of a pulse holds; after the last, the drive is off. None means one height
            for each sample of the record.
    """

    model: Annotated[str, one_of("dispersive", "jc")] = "dispersive"
    qubit_detuning: PerQubit = (180.0, 130.0)
    coupling: PerQubit = (18.0, 13.0)
    chi: PerQubit | None = None
    crosstalk: Finite = 1.0
    cavity_detuning: Finite = 0.0
    drive: Drive = 2.0
    qubit_decay: NotNegative = 0.01
    dephasing: NotNegative = 0.0
    purcell: bool = False
    efficiency: Share = 1.0
    detection: Detection = "homodyne"
    phase: Finite = 0.0
    drive_dt: Positive | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "drive", read_drive(self.drive, self.drive_dt))
        for key in ("qubit_detuning", "coupling", "chi"):
            if (values := getattr(self, key)) is not None and not 0 < len(values) == self.qubits:
                raise SettingError(
                    key, f"needs one value a qubit (qubit_detuning has {self.qubits}), got {list(values)}."
                )
        if self.cavity_detuning in self.qubit_detuning:
            raise SettingError("qubit_detuning", "equals cavity_detuning: a resonant qubit has no dispersive shift.")
        if self.model == "jc":
            for key, unset in (("chi", None), ("crosstalk", 1.0), ("purcell", False)):
                if getattr(self, key) != unset:
                    raise SettingError(key, "is for the dispersive model: in jc it follows from the coupling.")

    @property
    def heights(self) -> np.ndarray:
        """The drive's values, complex (heights). A constant drive has one."""
        return np.array(self.drive, complex, ndmin=1)

    @cached_property
    def pulse(self) -> Pulse | None:
        """The drive in time, or None if it is constant."""
        if not isinstance(self.drive, tuple):
            return None
        if self.drive_dt is None:
            raise SettingError("drive_dt", "is needed here: no record says how long each height of the drive holds.")
        return Pulse(self.heights, self.drive_dt)

    def on_record(self, samples: int, dt: float) -> "System":
        """This system, with a pulse that has no `drive_dt` laid on the samples of a record."""
        if not isinstance(self.drive, tuple) or self.drive_dt is not None:
            return self
        require_height_a_sample(len(self.drive), samples)
        return replace(self, drive_dt=dt)

    def description(self) -> dict[str, Any]:
        """The fields as plain values, which `from_description` takes back."""
        fields = asdict(self) | {"drive": drive_text(self.drive)}
        if not isinstance(self.drive, tuple):
            del fields["drive_dt"]
        return fields

    @classmethod
    def from_description(cls, fields: dict[str, Any]) -> "System":
        drive = fields["drive"]
        heights: Any = complex(drive) if isinstance(drive, str) else tuple(map(complex, drive))
        return cls(**fields | {"drive": heights})

    @property
    def qubits(self) -> int:
        return len(self.qubit_detuning)

    @property
    def states(self) -> tuple[str, ...]:
        """The basis states in label order, qubit 1 on the left."""
        return tuple(format(index, f"0{self.qubits}b") for index in range(2**self.qubits))

    @property
    def cavity_offsets(self) -> np.ndarray:
        """δ of each qubit."""
        return np.array(self.qubit_detuning) - self.cavity_detuning

    @property
    def dispersive_shifts(self) -> np.ndarray:
        """χ of each qubit."""
        return np.array(self.coupling) ** 2 / self.cavity_offsets if self.chi is None else np.array(self.chi)

    @property
    def cavity_shifts(self) -> np.ndarray:
        """The cavity's detuning from the drive in each basis state."""
        bits = np.array([[int(bit) for bit in state] for state in self.states])
        return self.cavity_detuning + (2 * bits - 1) @ self.dispersive_shifts

    @property
    def quadratures(self) -> np.ndarray:
        """w of each channel: at η = 1 its current is ⟨w d + w* d†⟩ plus unit white noise."""
        weights = np.array([1.0] if self.detection == "homodyne" else HETERODYNE)
        return weights * np.exp(-1j * self.phase)

    def pointer_states(self, times: np.ndarray) -> np.ndarray:
        """α_z(t), (states, times): the cavity field if the qubits stay as prepared, in the dispersive limit."""
        rates = 0.5 + 1j * self.cavity_shifts
        if self.pulse:
            return self.pulse.response(rates, np.asarray(times))
        return -1j * self.heights[0] * (1 - np.exp(-rates[:, None] * times)) / rates[:, None]

    def mean_current(self, field: np.ndarray) -> np.ndarray:
        """The noiseless current for ⟨d⟩ = `field`, with a channel axis added last."""
        return 2 * self.efficiency**0.5 * (field[..., None] * self.quadratures).real

    def drifted(self, chi: float = 1.0, drive: float = 1.0) -> "System":
        """The same device with every χ and the drive multiplied by these factors."""
        scaled = (drive * np.array(self.drive)).tolist()
        if self.chi is not None:
            return replace(self, chi=tuple(chi * shift for shift in self.chi), drive=scaled)
        return replace(self, coupling=tuple(chi**0.5 * g for g in self.coupling), drive=scaled)


def require_system(given: object) -> System:
    if not isinstance(given, System):
        raise NotApplicableError(f"This needs the qubits and the cavity of a System, and got {type(given).__name__}.")
    return given
