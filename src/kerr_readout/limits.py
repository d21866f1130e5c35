"""The largest input that is taken. Each limit is far above real use, and is checked before the work begins."""

from kerr_readout.errors import InputError, SettingError, require_at_least

LIMITS = {
    # Of files, and of shots from anywhere.
    "samples a shot": 1_000_000,
    "channels": 16,
    "states": 64,
    "qubits": 64,
    "qubits in a file": 1_000,
    "settings": 1_000,
    "rounds": 100,
    "sets of shots": 20_000,
    "different outcomes": 100_000,
    "shots": 100_000_000,
    "cells": 100_000_000,
    "arrays in a file": 5_000,
    "groups in a file": 100_000,
    "levels of nesting": 32,
    # Of simulations and fits.
    "simulated shots": 10_000_000,
    "steps": 10_000_000,
    "levels": 10_000,
    "transmon levels": 30,
    "nodes": 1_000,
    "tries": 10_000,
    "threads": 1_024,
}


def require_size(key: str, value: int, least: int, limit: str) -> None:
    """For a size that is typed as `key`."""
    if value > LIMITS[limit]:
        raise SettingError(key, f"is {value:,}, and the limit is {LIMITS[limit]:,}.")
    require_at_least(key, value, least)


def require_within(limit: str, count: float, subject: object, way_out: str = "") -> None:
    if count > LIMITS[limit]:
        raise InputError(f"{subject} has {count:,.0f} {limit}, and the limit is {LIMITS[limit]:,}. {way_out}".strip())
