"""Errors that the user can put right, and the limits on input. Commands print them without a traceback."""

import math
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import psutil

from kerr_readout.ambient import adding

_subjects: ContextVar[tuple[str, ...]] = ContextVar("subjects", default=())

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


class InputError(ValueError):
    """Bad input: the message names the cause and the way out."""


class NotApplicableError(InputError):
    """A method has nothing to work on in this kind of shots."""


class IntegrationError(InputError):
    """A network is too fast for these shots, whatever its step."""


class NotStorableError(InputError):
    """A user's method holds something that no file can, short of a pickle."""


class SettingError(InputError):
    """A bad value of one argument. Commands put the config group in front of `key`."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"{self.key} {self.problem}"


def require_at_least(key: str, value: float, least: float) -> None:
    if not (math.isfinite(value) and value >= least):
        raise SettingError(key, f"must be {least:g} or more, got {value}.")


def require_positive(key: str, value: float) -> None:
    if not (math.isfinite(value) and value > 0):
        raise SettingError(key, f"must be positive, got {value}.")


def require_choice(key: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise SettingError(key, f"must be one of {', '.join(choices)}; got {value!r}.")


def require_known_version(path: object, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(
            f"{path} is from a newer version (format {version}; this release reads up to {newest}). "
            "Upgrade kerr-readout."
        )


def require_memory(what: str, needed_bytes: float, way_out: str) -> None:
    total = psutil.virtual_memory().total
    if needed_bytes > 0.8 * total:
        raise InputError(
            f"{what} needs about {needed_bytes / 1e9:,.0f} GB of memory, and the limit is 80 % of this "
            f"machine's {total / 1e9:.0f} GB. {way_out}"
        )


def warn(message: str, stacklevel: int = 1) -> None:
    """As `warnings.warn`, with the name of whatever the running code is `about`."""
    warnings.warn(": ".join([*_subjects.get(), message]), stacklevel=stacklevel + 1)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put a qubit's name in front of any refusal or warning."""
    try:
        with adding(_subjects, subject):
            yield
    except SettingError:
        raise
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def require_size(key: str, value: int, least: int, limit: str) -> None:
    """For a size that is typed as `key`."""
    if value > LIMITS[limit]:
        raise SettingError(key, f"is {value:,}, and the limit is {LIMITS[limit]:,}.")
    require_at_least(key, value, least)


def require_within(limit: str, count: float, subject: object, way_out: str = "") -> None:
    if count > LIMITS[limit]:
        raise InputError(f"{subject} has {count:,.0f} {limit}, and the limit is {LIMITS[limit]:,}. {way_out}".strip())
