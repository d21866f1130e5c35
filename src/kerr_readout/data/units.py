"""Times and frequencies as people type them."""

import math
import re
from collections.abc import Callable

from kerr_readout.errors import SettingError, require_positive

SIMULATION_UNIT = "1/κ"
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}
_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
_PREFIXES |= {"p": 1e-12, "pico": 1e-12}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*")


def seconds_in(unit: str) -> float | None:
    """For a unit of time however it is spelt: ns, nsec, "nanoseconds since 2026-01-01"."""
    match = re.fullmatch(r"(\w*?)s(?:ec(?:ond)?s?)?(?: since .*)?", unit.strip().lower())
    return _PREFIXES.get(match[1]) if match else None


def hertz_in(unit: str) -> float | None:
    """For a frequency or a sampling rate: MHz, GS/s, Msps. No rate here is in millihertz."""
    match = re.fullmatch(r"([kmg]?)(?:hz|hertz|sa?/s|sps|samples/s)", unit.strip().lower())
    return {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}[match[1]] if match else None


def split_quantity(text: str) -> tuple[float, str]:
    """Turn "2 ns" into (2, "ns"). What is no number is NaN."""
    match = _QUANTITY.fullmatch(text.replace("−", "-"))
    return (float(match[1]), match[2]) if match else (math.nan, "")


def parse_quantity(
    key: str, value: float | str, factor_of: Callable[[str], float | None], example: str
) -> tuple[float, bool]:
    """The number times its unit's factor, and whether it had a unit."""
    number, unit = split_quantity(str(value))
    if not math.isfinite(number) or not (factor := factor_of(unit) if unit else 1.0):
        raise SettingError(key, f"must be a number, such as {example}; got {value!r}.")
    return number * factor, bool(unit)


def parse_time(key: str, value: float | str) -> tuple[float, str]:
    """Turn "2ns" into (2e-9, "s"). A bare number keeps its value and has no unit."""
    time, has_unit = parse_quantity(key, value, seconds_in, "2ns")
    require_positive(key, time)
    return time, "s" if has_unit else ""


def parse_frequency(key: str, value: float | str) -> tuple[float, str]:
    """Turn "50MHz" into (5e7, "Hz"). A bare number keeps its value and has no unit."""
    frequency, has_unit = parse_quantity(key, value, hertz_in, "50MHz")
    return frequency, "Hz" if has_unit else ""


def display_unit(time: float, unit: str) -> tuple[float, str]:
    """A factor and a unit in which `time` reads well."""
    if unit != "s":
        return 1.0, unit
    name = next((name for name in ("s", "ms", "µs") if time >= 10 * SECONDS[name]), "ns")
    return 1 / SECONDS[name], name


def format_frequency(frequency: float, time_unit: str, digits: int = 4) -> str:
    """A frequency in the inverse of `time_unit`, as `parse_frequency` reads it."""
    if time_unit != "s":
        return f"{frequency:.{digits}g}"
    name = next((name for name in ("GHz", "MHz", "kHz") if abs(frequency) >= _HERTZ[name]), "Hz")
    return f"{frequency / _HERTZ[name]:.{digits}g} {name}"


def format_time(time: float, unit: str) -> str:
    factor, name = display_unit(time, unit)
    return f"{time:.4g}/κ" if unit == SIMULATION_UNIT else f"{time * factor:.4g} {name}".strip()
