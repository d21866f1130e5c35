"""Qubits coupled to one driven, monitored cavity. Rates are in units of the cavity's κ."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kerr_readout.errors import NotApplicableError, SettingError, require_at_least, require_choice, require_positive
from kerr_readout.simulate.pulse import Pulse, drive_text, read_drive, require_height_a_sample

# The weights with which the I and the Q channel share one loss operator.
HETERODYNE = (0.5**0.5, -1j * 0.5**0.5)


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

    model: str = "dispersive"
    qubit_detuning: tuple[float, ...] = (180.0, 130.0)
    coupling: tuple[float, ...] = (18.0, 13.0)
    chi: tuple[float, ...] | None = None
    crosstalk: float = 1.0
    cavity_detuning: float = 0.0
    drive: complex | tuple[complex, ...] | Path = 2.0
    qubit_decay: float = 0.01
    dephasing: float = 0.0
    purcell: bool = False
    efficiency: float = 1.0
    detection: str = "homodyne"
    phase: float = 0.0
    drive_dt: float | None = None

    def __post_init__(self) -> None:
        require_choice("model", self.model, ("dispersive", "jc"))
        require_choice("detection", self.detection, ("homodyne", "heterodyne"))
        self._normalise_numbers()
        self._normalise_drive()
        require_at_least("qubit_decay", self.qubit_decay, 0)
        require_at_least("dephasing", self.dephasing, 0)
        require_positive("efficiency", self.efficiency)
        if self.efficiency > 1:
            raise SettingError("efficiency", f"is a share and cannot exceed 1, got {self.efficiency}.")
        if self.cavity_detuning in self.qubit_detuning:
            raise SettingError("qubit_detuning", "equals cavity_detuning: a resonant qubit has no dispersive shift.")
        if self.model == "jc":
            for key, unset in (("chi", None), ("crosstalk", 1.0), ("purcell", False)):
                if getattr(self, key) != unset:
                    raise SettingError(key, "is for the dispersive model: in jc it follows from the coupling.")

    def _normalise_numbers(self) -> None:
        """One type per field, so that equal systems share a cache entry."""
        for key in ("qubit_detuning", "coupling", "chi"):
            if getattr(self, key) is not None:
                values = tuple(float(value) for value in np.atleast_1d(getattr(self, key)))
                object.__setattr__(self, key, values)
                if not values or len(values) != self.qubits or not all(map(math.isfinite, values)):
                    problem = f"needs one finite value a qubit (qubit_detuning has {self.qubits})"
                    raise SettingError(key, f"{problem}, got {list(values)}.")
        for key in ("crosstalk", "cavity_detuning", "qubit_decay", "dephasing", "efficiency", "phase"):
            if not math.isfinite(getattr(self, key)):
                raise SettingError(key, f"must be finite, got {getattr(self, key)}.")
            object.__setattr__(self, key, float(getattr(self, key)))

    def _normalise_drive(self) -> None:
        object.__setattr__(self, "drive", read_drive(self.drive, self.drive_dt))
        if self.drive_dt is not None:
            object.__setattr__(self, "drive_dt", float(self.drive_dt))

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
