"""The largest input that is taken. Each is far above what labs bring, and is checked before any samples are read."""

from kerr_readout.errors import InputError

LIMITS = {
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
    "arrays in a file": 5_000,
    "groups in a file": 100_000,
    "levels of nesting": 32,
}


def require_within(limit: str, count: int, subject: object, way_out: str = "") -> None:
    if count > LIMITS[limit]:
        raise InputError(f"{subject} has {count:,} {limit}, and the limit is {LIMITS[limit]:,}. {way_out}".strip())
