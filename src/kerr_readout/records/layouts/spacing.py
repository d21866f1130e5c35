"""The sample spacing, wherever and however a file states it."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.records import names
from kerr_readout.records.formats.arrays import Array, as_text
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.names import Role, usual_role
from kerr_readout.records.units import SIMULATION_UNIT, hertz_in, seconds_in, split_quantity

Spacing = tuple[float, str]
# A rate above this with no unit can only be in hertz.
_SURELY_HERTZ = 1e5


def may_be_traces(piece: Piece) -> bool:
    """Whether the user or the file says so."""
    is_said = piece.is_plain or piece.spec.dt is not None or piece.spec.time_axis is not None
    return is_said or find_times(piece) is not None or stated_spacing(piece, None) is not None


def find_times(piece: Piece) -> Array | None:
    """The times of a shot's samples: an axis's coordinate, or an array with a usual name or a unit of time."""
    declared = [piece.along(dim) for dim in piece.signal.dims if piece.roles.get(dim) == Role.TIME]
    dims = (dim for dim in piece.signal.dims if dim.lower() not in names.SHOT_IDS and usual_role(dim) != Role.SETTING)
    timed = [a for a in map(piece.along, dims) if a and (seconds_in(a.unit) or a.dtype.kind == "m")]
    by_axis = list(filter(None, declared)) or timed
    # Quantify says what an array is only in its attributes.
    by_unit = [a for a in piece.nearby if a.alias and seconds_in(a.unit) and usual_role(a.alias) != Role.SETTING]
    array = by_axis[-1] if by_axis else piece.nearest_list(*names.TIMES) or (by_unit[0] if len(by_unit) == 1 else None)
    if array and array.dtype.kind == "m":
        return array.mapped(lambda times: times / np.timedelta64(1, "ns"), float, unit="ns")
    return array if array and array.is_numeric and array.rank else None


def _entries(piece: Piece) -> Iterator[dict[str, tuple[Any, str]]]:
    """Single values by name, each with its unit: on the array itself, then in each group from the nearest on."""
    yield {key: (value, "") for key, value in piece.signal.attributes.items()}
    for tier in piece.tiers:
        values = {key: (value, "") for group in tier for key, value in piece.groups.get(group, {}).items()}
        singles = (array for array in piece.within(tier) if array.size == 1 and not array.problem)
        yield values | {a.leaf: (a.load(), a.unit) for a in singles if names.SPACING_WORDS.match(a.leaf)}


def _stated(entries: dict[str, tuple[Any, str]], usual_unit: str, where: object) -> Spacing | None:
    plain = {re.sub(r"\W+", "_", key.lower()).strip("_"): value for key, value in entries.items()}
    for key, (value, unit) in sorted(plain.items(), key=lambda item: not item[0].startswith("dt")):
        if not (match := names.SPACING.fullmatch(key)) or np.size(value) != 1:
            continue
        if match["unit"] and not (seconds_in(match["unit"]) or hertz_in(match["unit"])):
            continue
        if np.asarray(value).dtype.kind == "m":
            return float(np.ravel(value)[0] / np.timedelta64(1, "ns")) * 1e-9, "s"
        number, own_unit = split_quantity(as_text(value))
        if not 0 < number < np.inf:
            raise InputError(f"{key} in {where} is {as_text(value)!r}, which is no spacing. Overrule it with data.dt.")
        beside = next((as_text(plain[k][0]) for k in (f"{key}_unit", f"{key}_units") if k in plain), "")
        unit = own_unit or unit or match["unit"] or beside
        if not match["rate"]:
            return _with_unit(number, unit or usual_unit)
        if factor := hertz_in(unit) or (not unit and number > _SURELY_HERTZ):
            return 1 / (number * factor), "s"
    return None


def _with_unit(dt: float, unit: str) -> Spacing:
    return (dt * factor, "s") if (factor := seconds_in(unit)) else (dt, unit if unit == SIMULATION_UNIT else "")


def stated_spacing(piece: Piece, times: np.ndarray | None) -> Spacing | None:
    """From Labber's t0dt, an entry such as `dt` or `sample_rate`, or the times of one shot."""
    if labber := piece.named(f"{piece.signal.name}_t0dt"):
        return float(labber.entries()[1]), "s"
    tiers = list(_entries(piece))
    usual = next((as_text(tier[key][0]) for tier in tiers for key in ("time_unit", "time_units") if key in tier), "")
    found = (_stated(tier, usual, piece.path) for tier in tiers)
    # The shots' own times outrank an entry from any other group, and a rate, which may be the converter's before
    # decimation.
    stated = next(filter(None, found), None)
    if times is None or len(times) < 2 or (stated and stated[1] and any("dt" in tier for tier in tiers[:2])):
        return stated
    dt = float(times[-1] - times[0]) / (len(times) - 1)
    if not dt > 0 or abs(times - times[0] - dt * np.arange(len(times))).max() > 0.2 * dt:
        if stated:
            return stated
        raise InputError(f"The times in {piece.path} are not evenly spaced. Resample, or overrule with data.dt.")
    clock = find_times(piece)
    by_times = _with_unit(dt, (clock and (clock.unit or names.split_unit(clock.leaf)[1])) or usual)
    return by_times if by_times[1] or not stated else stated
