"""Qubits coupled to one driven, monitored cavity, and drives of any shape. Rates are in units of the cavity's κ."""

import os
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, SkipValidation

from kerr_readout.data.units import format_time, parse_time
from kerr_readout.defaults import preset
from kerr_readout.errors import InputError, NotApplicableError, SettingError
from kerr_readout.files import require_readable, user_path
from kerr_readout.settings import Finite, NotNegative, Positive, Share, one_of, validated

_PAPER = preset("system/dispersive")

_WANTED = "must be a number, a row of heights, or a .npy file of them"
# A time within this share of a height's length counts as its edge.
_EDGE = 1e-9

# A time of more records than this was given in the wrong unit.
_MOST_RECORDS = 1000

# `read_drive` checks it.
Drive = SkipValidation[complex | tuple[complex, ...] | Path]
Played = ArrayLike | str | Path
Quantity = float | str

# The weights with which the I and the Q channel share one loss operator.
HETERODYNE = (0.5**0.5, -1j * 0.5**0.5)


# One qubit's value may stand alone.
PerQubit = Annotated[
    tuple[Finite, ...], BeforeValidator(lambda values: np.atleast_1d(np.array(values, object)).tolist())
]
Detection = Annotated[str, one_of("homodyne", "heterodyne")]


def read_drive(given: object, spacing: float | None) -> complex | tuple[complex, ...]:
    """A constant, or heights from a sequence or from the .npy file that `given` names, which may have a `spacing`."""
    if callable(given):
        raise SettingError("drive", f"{_WANTED}. Sample your function first: drive=[f(t) for t in times].")
    if isinstance(given, str):
        with suppress(ValueError):
            given = complex(given.replace(" ", "").replace("i", "j"))
    values = _from_file(given) if isinstance(given, str | os.PathLike) else _as_array(given)
    if values.dtype.kind not in "iufc" or values.ndim > 1 or not values.size:
        raise SettingError(
            "drive", f"{_WANTED}, with I and Q as one complex number. Got {values.dtype} of shape {values.shape}."
        )
    if (bad := values[~np.isfinite(values)]).size:
        raise SettingError("drive", f"must be finite, got {bad[0]}.")
    if spacing is not None and not values.ndim:
        raise SettingError("drive_dt", "is for a drive of several heights, and this one is constant.")
    return tuple(values.astype(complex).tolist()) if values.ndim else complex(values)


def drive_text(drive: object) -> str | list[str]:
    """JSON has no complex numbers."""
    return [str(height) for height in drive] if isinstance(drive, tuple) else str(drive)


def require_height_a_sample(heights: int, samples: int) -> None:
    """A pulse on another clock than the record's would be stretched without a word."""
    if heights != samples:
        raise InputError(
            f"The drive has {heights:,} heights and the record {samples:,} samples. Give one height a sample, or say "
            "how long each holds with the system's drive_dt."
        )


def _as_array(given: object) -> np.ndarray:
    try:
        return np.asarray(given)
    except (ValueError, RuntimeError) as error:
        raise SettingError("drive", f"{_WANTED}: {error}") from None


def _from_file(name: str | os.PathLike[str]) -> np.ndarray:
    path = user_path(os.fspath(name))
    if path.suffix.lower() != ".npy":
        raise SettingError("drive", f"{_WANTED}, got {os.fspath(name)!r}.")
    try:
        require_readable(path)
        with path.open("rb") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)
    except InputError as error:
        raise SettingError("drive", f"cannot be read: {error}") from None
    except (ValueError, OSError, EOFError) as error:
        raise SettingError("drive", f"cannot be read: {path} is not a plain array from numpy.save ({error}).") from None


@dataclass(frozen=True, eq=False)
class Pulse:
    """Height k holds from k·spacing to (k + 1)·spacing, and after the last the drive is off."""

    heights: np.ndarray
    spacing: float

    @property
    def duration(self) -> float:
        return len(self.heights) * self.spacing

    def index(self, times: np.ndarray) -> np.ndarray:
        """Which height holds at each time. After the pulse it is their count."""
        return np.clip(np.floor(times / self.spacing + _EDGE), 0, len(self.heights)).astype(int)

    def step_means(self, step: float) -> np.ndarray:
        """The mean height in each step, up to and with the first step that lies after the pulse."""
        starts = step * np.arange(np.ceil(self.duration / step - _EDGE) + 1)
        edges = self.spacing * np.arange(len(self.heights) + 1)
        area = np.concatenate([[0], np.cumsum(self.heights) * self.spacing])
        means = (np.interp(starts + step, edges, area) - np.interp(starts, edges, area)) / step
        # A step within one height takes it exactly, so that equal steps share their matrices.
        first = self.index(starts)
        is_within = first == self.index(starts + step - 2 * _EDGE * self.spacing)
        return np.where(is_within, np.append(self.heights, 0)[first], means)

    def response(self, rates: np.ndarray, times: np.ndarray) -> np.ndarray:
        """α(t), (rates, times), of dα/dt = −rate α − i ε(t) from α(0) = 0."""
        settled = -1j * np.append(self.heights, 0) / rates[:, None]
        at_edges = np.zeros_like(settled)
        decay = np.exp(-rates * self.spacing)
        for edge in range(len(self.heights)):
            at_edges[:, edge + 1] = settled[:, edge] + (at_edges[:, edge] - settled[:, edge]) * decay
        index = self.index(times)
        elapsed = times - index * self.spacing
        return settled[:, index] + (at_edges - settled)[:, index] * np.exp(-rates[:, None] * elapsed)


class Timebase(Protocol):
    """Shots, or a method that was fitted to them."""

    @property
    def dt(self) -> float: ...
    @property
    def time_unit(self) -> str: ...
    @property
    def samples(self) -> int: ...


def played_file(played: Played | None) -> str | None:
    """As against a length, which has no letters but its unit's."""
    is_name = isinstance(played, str) and (Path(played).suffix[1:2].isalpha() or not played.lstrip("+-.")[:1].isdigit())
    return str(played) if is_name or isinstance(played, os.PathLike) else None


def played_heights(played: Played, shots: Timebase, key: str = "played") -> np.ndarray:
    """From the pulse's start to its end, in the user's unit."""
    if played_file(played) is None and isinstance(played, str | int | float):
        heights = np.ones(round(samples_in(key, played, shots)))
    else:
        try:
            heights = np.trim_zeros(np.atleast_1d(read_drive(played, None)))
        except SettingError as error:
            raise SettingError(key, error.problem) from None
    if len(heights) < 2:
        raise SettingError(key, "must last for several of the record's samples, and this one does not.")
    return heights if heights.imag.any() else heights.real


def samples_in(key: str, value: Quantity, shots: Timebase) -> float:
    time, unit = parse_time(key, value)
    require_usable_unit(key, unit, shots)
    if time > _MOST_RECORDS * shots.samples * shots.dt:
        record = format_time(shots.samples * shots.dt, shots.time_unit)
        raise SettingError(key, f"is {value}, and the twin's whole record is {record}. Check its unit.")
    return time / shots.dt


def require_usable_unit(key: str, unit: str, shots: Timebase) -> None:
    if unit and shots.time_unit != "s":
        raise SettingError(key, "has a unit, but the twin's shots had none. Give a bare number, or train with data.dt.")


@validated
@dataclass(frozen=True)
class System:
    """The measured system. The defaults are the paper's two-qubit dispersive readout.

        jc:          H = Δc d†d + ε d† + ε* d + Σ Δq/2 σz + g (σ⁺ d + σ⁻ d†)
        dispersive:  H = Δc d†d + ε d† + ε* d + Σ (Δq + χ)/2 σz + χ σz d†d + Σ_{j≠k} J_jk σ⁻_j σ⁺_k

    with δ = Δq − Δc, χ = g²/δ, J_jk = g_j g_k (δ_j + δ_k) / (2 δ_j δ_k) and σz|0⟩ = −|0⟩.

    Examples:
        >>> kr.System(model="jc", efficiency=0.5).states
        ('00', '01', '10', '11')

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

    model: Annotated[str, one_of("dispersive", "jc")] = _PAPER.model
    qubit_detuning: PerQubit = _PAPER.qubit_detuning
    coupling: PerQubit = _PAPER.coupling
    chi: PerQubit | None = None
    crosstalk: Finite = _PAPER.crosstalk
    cavity_detuning: Finite = _PAPER.cavity_detuning
    drive: Drive = _PAPER.drive
    qubit_decay: NotNegative = _PAPER.qubit_decay
    dephasing: NotNegative = _PAPER.dephasing
    purcell: bool = False
    efficiency: Share = _PAPER.efficiency
    detection: Detection = _PAPER.detection
    phase: Finite = _PAPER.phase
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
