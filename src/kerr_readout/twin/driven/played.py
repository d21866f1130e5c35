"""The calibration pulse and its times as a user gives them, put into some shots' samples."""

import os
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.errors import SettingError
from kerr_readout.quantum.pulse import read_drive
from kerr_readout.records.units import format_time, parse_time

# A time of more records than this was given in the wrong unit.
_MOST_RECORDS = 1000

Played = ArrayLike | str | Path
Quantity = float | str


class Sampled(Protocol):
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


def played_heights(played: Played, shots: Sampled, key: str = "played") -> np.ndarray:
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


def samples_in(key: str, value: Quantity, shots: Sampled) -> float:
    time, unit = parse_time(key, value)
    require_usable_unit(key, unit, shots)
    if time > _MOST_RECORDS * shots.samples * shots.dt:
        record = format_time(shots.samples * shots.dt, shots.time_unit)
        raise SettingError(key, f"is {value}, and the twin's whole record is {record}. Check its unit.")
    return time / shots.dt


def require_usable_unit(key: str, unit: str, shots: Sampled) -> None:
    if unit and shots.time_unit != "s":
        raise SettingError(key, "has a unit, but the twin's shots had none. Give a bare number, or train with data.dt.")
