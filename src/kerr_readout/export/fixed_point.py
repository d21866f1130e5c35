"""A fitted model as tables of integers, with each scale taken from the model's own ranges."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kerr_readout.errors import InputError, SettingError
from kerr_readout.export.linear import raw_filter, require_resolved
from kerr_readout.methods.baselines.filters import Filter
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import typical_inputs
from kerr_readout.methods.qubits import Qubits
from kerr_readout.reservoir.equation import coefficients
from kerr_readout.reservoir.readout import TYPICAL_SHOTS, Readout

# A rate a step is at most 1, so a slope sums to under 32 times the largest quadrature, and still fits a word.
RATE_BITS = 28
SCORE_BITS = 16
_HIGH_WORD = 32
_MOST_SHIFT = 20
_WORD, _SUM = 2.0**30, 2.0**60
_FULL_SWING = 65535
# A word reaches this many times the largest value on typical shots before it saturates.
_HEADROOM = 8
_MOST_NODES = 256


def _bits(*limits: tuple[float, np.ndarray | float]) -> int:
    """The most fraction bits with which each (limit, values) pair still fits."""
    return min(math.floor(math.log2(limit / max(float(np.max(np.abs(values))), 1e-30))) for limit, values in limits)


def _whole(values: np.ndarray | float, bits: int) -> np.ndarray:
    return np.round(np.asarray(values, float) * 2.0**bits).astype(np.int64)


class FixedTable(NamedTuple):
    """Values, and the fraction bits that they have as integers."""

    values: np.ndarray
    bits: int

    @property
    def whole(self) -> np.ndarray:
        return _whole(self.values, self.bits)


class _Room(NamedTuple):
    """Every qubit's tables are padded to these, so that the C's loops have fixed lengths."""

    nodes: int
    components: int


@dataclass(eq=False)
class FixedQubit:
    """The fields of `kr_model` in readout.h."""

    sizes: dict[str, int]
    tables: dict[str, FixedTable] = field(default_factory=dict)

    @property
    def stop(self) -> int:
        return self.sizes["start"] + self.sizes["width"] * self.sizes["bins"]

    @property
    def stage_products(self) -> int:
        return 2 * self.sizes["nodes"] ** 2 + 9 * self.sizes["nodes"]


@dataclass(frozen=True, eq=False)
class FixedModel:
    """`centre` (samples, channels) and `reach` (samples,) are the glitch guard, in counts."""

    qubits: list[FixedQubit]
    centre: np.ndarray
    reach: np.ndarray
    crosstalk: np.ndarray

    @property
    def sizes(self) -> dict[str, int]:
        def each(name: str) -> list[int]:
            return [qubit.sizes[name] for qubit in self.qubits]

        return {
            "SAMPLES": len(self.centre),
            "CHANNELS": self.centre.shape[1],
            "USED_SAMPLES": max(qubit.stop for qubit in self.qubits),
            "QUBITS": len(self.qubits),
            "ALL_STATES": sum(each("states")),
            "MOST_STATES": max(each("states")),
            "MOST_COMPONENTS": max(each("components")),
            "MOST_NODES": max(each("nodes")),
            "MOST_QUADRATURES": 2 * max(1, *each("nodes")),
            "HAS_CROSSTALK": int(self.crosstalk.any()),
            "RATE_BITS": RATE_BITS,
            "SCORE_BITS": SCORE_BITS,
        }

    @property
    def state_bytes(self) -> int:
        """sizeof(kr_state), where int64 is aligned on eight bytes."""
        own = 8 * self.sizes["MOST_COMPONENTS"] + 4 * (7 * self.sizes["MOST_QUADRATURES"] + 4)
        return len(self.qubits) * own + 8

    @property
    def products_a_sample(self) -> int:
        """On the dearest sample, which closes a bin."""
        return sum(
            (self.centre.shape[1] + 2 * qubit.sizes["nodes"]) * qubit.sizes["components"]
            + qubit.sizes["stages_a_sample"] * qubit.stage_products
            for qubit in self.qubits
        )

    @property
    def products_to_decide(self) -> int:
        """After the last sample that is used."""
        own = sum(
            qubit.sizes["stages"] * qubit.stage_products + 2 * qubit.sizes["nodes"] * qubit.sizes["states"]
            for qubit in self.qubits
        )
        return own + self.sizes["HAS_CROSSTALK"] * (self.crosstalk.size + 4 * len(self.crosstalk))


def to_fixed_point(model: Qubits, volts_per_count: float) -> FixedModel:
    qubits = model.methods
    for qubit in qubits:
        if not isinstance(qubit, Readout | Filter):
            raise InputError(
                f"A {Qubits([qubit]).class_name} has no fixed-point form: target=c takes a network or a linear filter. "
                "reservoir=tailored makes a network that reads nearly as well as the twin."
            )
        require_resolved(qubit, volts_per_count)
    first = model.calibration
    guard = first.guard_or_open
    centre = guard.centre / volts_per_count
    reach = guard.reach / volts_per_count
    if abs(centre[reach > 0]).max() > 32767:
        raise SettingError(
            "volts_per_count",
            f"is {volts_per_count:g}, which puts the shots at {abs(centre[reach > 0]).max():.3g} counts, beyond int16.",
        )
    crosstalk = model.crosstalk
    if crosstalk is None:
        crosstalk = np.zeros((len(first.states),) * 2)
    whole_centre = centre.round().clip(-32768, 32767)
    # Junk samples always read as the exact centre; the others are measured from a whole count.
    origin = np.where(reach[:, None] > 0, whole_centre, centre) * volts_per_count
    nodes = max(qubit.reservoir.nodes if isinstance(qubit, Readout) else 0 for qubit in qubits)
    room = _Room(nodes, max(map(_components, qubits)))
    return FixedModel(
        [_fixed_qubit(qubit, origin, volts_per_count, room, bool(crosstalk.any())) for qubit in qubits],
        whole_centre.astype(np.int64),
        reach.clip(0, _FULL_SWING).round().astype(np.int64),
        _whole(crosstalk, SCORE_BITS).clip(-(2**30), 2**30),
    )


def _padded(values: np.ndarray, *lengths: int) -> np.ndarray:
    """With zeros after its last axes, up to these lengths."""
    shape = (*values.shape[: values.ndim - len(lengths)], *lengths)
    return np.pad(values, [(0, new - old) for old, new in zip(values.shape, shape, strict=True)])


def _components(method: Classifier) -> int:
    return method.frontend.components if isinstance(method, Readout) else len(method.states) - 1


def _fixed_qubit(method: Classifier, origin: np.ndarray, count: float, room: _Room, true_scores: bool) -> FixedQubit:
    """With `true_scores` they come out in SCORE_BITS, as the crosstalk needs; otherwise every bit is kept."""
    start, stop = method.frontend.start, int(method.ends[method.readout_index])
    if isinstance(method, Readout):
        width, bins = method.frontend.width, method.readout_index + 1
        weights, offsets = method.frontend.weights(bins), method.frontend(origin[None], dtype=float)[0, :bins]
    else:
        assert isinstance(method, Filter)
        each, bias = raw_filter(method)
        each, bias = each[..., 1:] - each[..., :1], bias[1:] - bias[0]
        width, bins, weights = stop - start, 1, each[start:].reshape(1, -1, len(bias))
        offsets = (np.einsum("tc,tcs->s", origin[:stop], each) + bias)[None]
    sizes = {"states": len(method.states), "components": offsets.shape[1], "start": start, "width": width, "bins": bins}
    sizes |= dict.fromkeys(("nodes", "stages", "stages_a_sample", "input_shift", "feed_shift", "kerr_shift"), 0)
    weights = _padded(weights * count, room.components)
    offsets = _padded(offsets, room.components)
    sum_bits = _bits((_WORD, weights), (_SUM / 2, abs(weights).sum(axis=1) * _FULL_SWING + abs(offsets)))
    fixed = FixedQubit(sizes, {"weights": FixedTable(weights, sum_bits), "offsets": FixedTable(offsets, sum_bits)})
    score_bits = _add_network(fixed, method, sum_bits, room) if isinstance(method, Readout) else sum_bits
    sizes["score_shift"] = score_bits - SCORE_BITS if true_scores else 0
    # Beyond these, a shift gives zero or saturates anyway.
    sizes |= {name: min(max(sizes[name], -60), 63) for name in ("input_shift", "score_shift")}
    return fixed


def _add_network(fixed: FixedQubit, readout: Readout, sum_bits: int, room: _Room) -> int:
    """Fill in the network and the head, and return the fraction bits of the scores."""
    if (nodes := readout.reservoir.nodes) > _MOST_NODES:
        raise InputError(f"target=c takes at most {_MOST_NODES} nodes, and this network has {nodes}.")
    steps = readout.fixed_steps()
    rates = coefficients(readout.reservoir.network, readout.frontend.step / steps, readout.frontend.components)
    decay, kerr, coupling, feed = (value.cpu().double().numpy() for value in rates)
    matrix = readout.head.matrix().detach().cpu().double().numpy()
    head, bias = matrix[:, : 2 * nodes], matrix[:, 2 * nodes :].sum(axis=1)

    input_bits = _bits((_WORD / _HEADROOM, typical_inputs(readout.calibration, TYPICAL_SHOTS)))
    wide_bits = _bits((_WORD / _HEADROOM, readout.peak_powers().sqrt().cpu().numpy()))
    state_bits = wide_bits + RATE_BITS - _HIGH_WORD
    power_bits = 2 * wide_bits - _HIGH_WORD
    feed_bits, feed_shift = _factor_bits(abs(feed).sum(axis=1), input_bits, state_bits)
    kerr_bits, kerr_shift = _factor_bits(kerr, power_bits, RATE_BITS)
    head_bits = _bits((_WORD / 2, abs(head).sum(axis=1)), (_SUM / 2 * 2.0**-state_bits, bias))
    fixed.sizes |= {
        "nodes": nodes,
        "stages": 4 * steps,
        "stages_a_sample": -(-4 * steps // readout.frontend.width),
        "input_shift": sum_bits - input_bits,
        "feed_shift": feed_shift,
        "kerr_shift": kerr_shift,
    }
    fixed.tables |= {
        "feed": FixedTable(_padded(feed, 2 * room.nodes, room.components), feed_bits),
        "decay": FixedTable(_padded(decay, room.nodes), RATE_BITS),
        "kerr": FixedTable(_padded(kerr, room.nodes), kerr_bits),
        "coupling": FixedTable(_padded(coupling, room.nodes, room.nodes), RATE_BITS),
        "head": FixedTable(_padded(head, 2 * room.nodes), head_bits),
        "bias": FixedTable(bias, head_bits + state_bits),
    }
    return head_bits + state_bits


def _factor_bits(factors: np.ndarray, other_bits: int, wanted_bits: int) -> tuple[int, int]:
    """The fraction bits of a table, and the left shift that takes the high word of a product to `wanted_bits`."""
    unshifted = wanted_bits + _HIGH_WORD - other_bits
    bits = min(unshifted, _bits((_WORD, factors)))
    if unshifted - bits > _MOST_SHIFT:
        raise InputError("This network's rates span too wide a range for 32-bit integers.")
    return bits, unshifted - bits
