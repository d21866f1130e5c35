"""A drive of any shape, as heights that each hold for the same time: a simulated one, or one that a lab has played."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from pydantic import SkipValidation

from kerr_readout.data.units import format_time, parse_time
from kerr_readout.errors import InputError, SettingError
from kerr_readout.files import require_readable, user_path

_WANTED = "must be a number, a row of heights, or a .npy file of them"
# A time within this share of a height's length counts as its edge.
_EDGE = 1e-9

# A time of more records than this was given in the wrong unit.
_MOST_RECORDS = 1000

# `read_drive` checks it.
Drive = SkipValidation[complex | tuple[complex, ...] | Path]
Played = ArrayLike | str | Path
Quantity = float | str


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
