"""The network through one threaded CPU loop, whose steps equal torchdiffeq's to rounding.

It is RK4 by the 3/8 rule, with its exact adjoint. Time is counted in steps.
With x = state[2k], y = state[2k + 1] and n = x² + y²,

    x' = −decay[k] x − kerr[k] n y + Σ coupling[k, l] y_l + drive[2k]
    y' = −decay[k] y + kerr[k] n x − Σ coupling[k, l] x_l + drive[2k + 1].

The last axis of every array of states counts shots, padded to a multiple of WIDTH.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kerr_readout.errors import SettingError
from kerr_readout.lanes import WIDTH, all_at_most, inlined, kernel, load, store, whole_tiles, zeros
from kerr_readout.reservoir.equation import Coefficients, InitialValueProblem, Stepping
from kerr_readout.threads import share_out

Array = np.ndarray
THIRD = 1 / 3

# Steps of one tile that are worth waking another thread for.
_LEAST_SHARE = 500


@inlined
def _mix_input(feed: Array, signal: Array, sample: int, shot: int, drive: Array) -> None:
    for row in range(feed.shape[0]):
        total = zeros()
        for channel in range(feed.shape[1]):
            total += feed[row, channel] * load(signal, (sample, channel, shot))
        store(drive, (row,), total)


@inlined
def _slope(decay: Array, kerr: Array, coupling: Array, drive: Array, at: Array, slopes: Array, stage: int) -> None:
    for k in range(len(decay)):
        x, y = load(at, (stage, 2 * k)), load(at, (stage, 2 * k + 1))
        shift = kerr[k] * (x * x + y * y)
        dx = load(drive, (2 * k,)) - decay[k] * x - shift * y
        dy = load(drive, (2 * k + 1,)) - decay[k] * y + shift * x
        for other in range(len(decay)):
            dx += coupling[k, other] * load(at, (stage, 2 * other + 1))
            dy -= coupling[k, other] * load(at, (stage, 2 * other))
        store(slopes, (stage, 2 * k), dx)
        store(slopes, (stage, 2 * k + 1), dy)


@inlined
def _stages(decay: Array, kerr: Array, coupling: Array, drive: Array, at: Array, slopes: Array) -> None:
    """From the state in at[0], fill the four evaluation points and their slopes."""
    for stage in range(4):
        _slope(decay, kerr, coupling, drive, at, slopes, stage)
        if stage == 3:
            break
        for row in range(at.shape[1]):
            first = load(slopes, (0, row))
            if stage == 0:
                move = THIRD * first
            elif stage == 1:
                move = load(slopes, (1, row)) - THIRD * first
            else:
                move = first - load(slopes, (1, row)) + load(slopes, (2, row))
            store(at, (stage + 1, row), load(at, (0, row)) + move)


@inlined
def _resume(start: Array, states: Array, index: int, shot: int, at: Array) -> None:
    """Put the state that comes before states[index] into at[0]."""
    for row in range(at.shape[1]):
        store(at, (0, row), load(states, (index - 1, row, shot)) if index else load(start, (row, shot)))


@kernel
def _steps(
    decay: Array,
    kerr: Array,
    coupling: Array,
    feed: Array,
    signal: Array,
    start: Array,
    states: Array,
    substeps: int,
    most_shifts: Array,
    first_tile: int,
    last_tile: int,
) -> bool:
    """Fill states (times, 2K, shots), which has room for the end of each sample or else for the end of each step.

    It gives up, and returns False, as soon as a sample ends with some |kerr[k]| (x² + y²) above most_shifts[k].
    """
    rows = feed.shape[0]
    drive = np.empty((rows, WIDTH), np.float32)
    at = np.empty((4, rows, WIDTH), np.float32)
    slopes = np.empty((4, rows, WIDTH), np.float32)
    kept_a_sample = len(states) // len(signal)
    # Time runs outermost, so that the output is written in order.
    for index in range(len(states)):
        for shot in range(first_tile * WIDTH, last_tile * WIDTH, WIDTH):
            _resume(start, states, index, shot, at)
            _mix_input(feed, signal, index // kept_a_sample, shot, drive)
            for _ in range(substeps // kept_a_sample):
                _stages(decay, kerr, coupling, drive, at, slopes)
                for row in range(rows):
                    ends = load(slopes, (0, row)) + load(slopes, (3, row))
                    middle = load(slopes, (1, row)) + load(slopes, (2, row))
                    store(at, (0, row), load(at, (0, row)) + 0.125 * (ends + 3.0 * middle))
            ends_sample = (index + 1) % kept_a_sample == 0
            for k in range(len(decay)):
                x, y = load(at, (0, 2 * k)), load(at, (0, 2 * k + 1))
                store(states, (index, 2 * k, shot), x)
                store(states, (index, 2 * k + 1, shot), y)
                if ends_sample and not all_at_most(abs(kerr[k]) * (x * x + y * y), most_shifts[k]):
                    return False
    return True


@inlined
def _pull_back(
    decay: Array,
    kerr: Array,
    coupling: Array,
    at: Array,
    stage: int,
    weights: Array,
    pulled: Array,
    sums: Array,
) -> None:
    """Vector-Jacobian product of one slope: onto its state (pulled) and its coefficients (sums)."""
    nodes = len(decay)
    for k in range(nodes):
        x, y = load(at, (stage, 2 * k)), load(at, (stage, 2 * k + 1))
        p, q = load(weights, (2 * k,)), load(weights, (2 * k + 1,))
        power, twist = x * x + y * y, q * x - p * y
        onto_x = kerr[k] * (power * q + 2.0 * x * twist) - decay[k] * p
        onto_y = kerr[k] * (2.0 * y * twist - power * p) - decay[k] * q
        for other in range(nodes):
            onto_x -= coupling[other, k] * load(weights, (2 * other + 1,))
            onto_y += coupling[other, k] * load(weights, (2 * other,))
            change = p * load(at, (stage, 2 * other + 1)) - q * load(at, (stage, 2 * other))
            store(sums, (k, other), load(sums, (k, other)) + change)
        store(pulled, (stage, 2 * k), onto_x)
        store(pulled, (stage, 2 * k + 1), onto_y)
        store(sums, (k, nodes), load(sums, (k, nodes)) - (p * x + q * y))
        store(sums, (k, nodes + 1), load(sums, (k, nodes + 1)) + power * twist)


@kernel
def _adjoint_steps(
    decay: Array,
    kerr: Array,
    coupling: Array,
    feed: Array,
    signal: Array,
    start: Array,
    states: Array,
    state_grads: Array,
    drive_grads: Array,
    start_grad: Array,
    sums: Array,
    first_tile: int,
    last_tile: int,
) -> None:
    """Backpropagate state_grads (samples, 2K, shots) through an `integrate` that kept the state after each step.

    It adds to drive_grads (samples, 2K, shots), to start_grad, and to sums (tiles, K, K + 2, WIDTH), which holds each
    shot's gradients of coupling, then decay, then kerr.
    """
    rows = feed.shape[0]
    substeps = len(states) // len(signal)
    drive, weights = np.empty((rows, WIDTH), np.float32), np.empty((rows, WIDTH), np.float32)
    at, slopes = np.empty((4, rows, WIDTH), np.float32), np.empty((4, rows, WIDTH), np.float32)
    pulled = np.empty((4, rows, WIDTH), np.float32)
    for tile in range(first_tile, last_tile):
        shot, tile_sums = tile * WIDTH, sums[tile]
        for index in range(len(states) - 1, -1, -1):
            sample = index // substeps
            _resume(start, states, index, shot, at)
            if (index + 1) % substeps == 0:
                _mix_input(feed, signal, sample, shot, drive)
                for row in range(rows):
                    total = load(start_grad, (row, shot)) + load(state_grads, (sample, row, shot))
                    store(start_grad, (row, shot), total)
            _stages(decay, kerr, coupling, drive, at, slopes)
            for stage in range(3, -1, -1):
                for row in range(rows):
                    weight = (0.375 if 0 < stage < 3 else 0.125) * load(start_grad, (row, shot))
                    if stage == 2:
                        weight += load(pulled, (3, row))
                    elif stage == 1:
                        weight += load(pulled, (2, row)) - load(pulled, (3, row))
                    elif stage == 0:
                        weight += load(pulled, (3, row)) + THIRD * (load(pulled, (1, row)) - load(pulled, (2, row)))
                    store(weights, (row,), weight)
                    store(drive_grads, (sample, row, shot), load(drive_grads, (sample, row, shot)) + weight)
                _pull_back(decay, kerr, coupling, at, stage, weights, pulled, tile_sums)
            for row in range(rows):
                total = load(start_grad, (row, shot))
                for stage in range(4):
                    total += load(pulled, (stage, row))
                store(start_grad, (row, shot), total)


class _Solution(NamedTuple):
    """The kernels' first arguments. The coefficients are those of one step, and the shots fill whole tiles."""

    decay: np.ndarray
    kerr: np.ndarray
    coupling: np.ndarray
    feed: np.ndarray
    signal: np.ndarray
    start: np.ndarray
    states: np.ndarray

    @property
    def tiles(self) -> int:
        return self.start.shape[1] // WIDTH


def _padded(values: Tensor) -> np.ndarray:
    """Contiguous, with the shot axis filled up to whole tiles."""
    source, shots = values.detach().numpy(), values.shape[-1]
    padded = np.empty((*values.shape[:-1], whole_tiles(shots)), np.float32)
    padded[..., :shots] = source
    padded[..., shots:] = 0
    return padded


def _integrated(
    rates: Coefficients, signal: np.ndarray, start: np.ndarray, stepping: Stepping, keeps_steps: bool
) -> _Solution | None:
    """None if the step is too long."""
    substeps = stepping.substeps
    most_shifts = stepping.most_shifts.numpy()
    step = {name: rate.detach().contiguous().numpy() / substeps for name, rate in rates._asdict().items()}
    states = np.empty((len(signal) * (substeps if keeps_steps else 1), *start.shape), np.float32)
    solution = _Solution(**step, signal=signal, start=start, states=states)
    least = _LEAST_SHARE / (len(signal) * substeps)
    resolved = share_out(lambda *tiles: _steps(*solution, substeps, most_shifts, *tiles), solution.tiles, least)
    return solution if all(resolved) else None


class _WithAdjoint(torch.autograd.Function):
    """Gives a finished solution its gradient with respect to the tensors that it came from."""

    @staticmethod
    def forward(context: Any, solution: _Solution, signal: Tensor, start: Tensor, *rates: Tensor) -> Tensor:
        context.solution = solution
        substeps = len(solution.states) // len(signal)
        return torch.from_numpy(solution.states[substeps - 1 :: substeps, :, : start.shape[1]])

    @staticmethod
    def backward(context: Any, *output_grads: Tensor) -> tuple[Tensor | None, ...]:
        solution: _Solution = context.solution
        nodes, shots = len(solution.decay), output_grads[0].shape[-1]
        state_grads = _padded(output_grads[0])
        drive_grads = np.zeros_like(state_grads)
        start_grad = np.zeros_like(solution.start)
        sums = np.zeros((solution.tiles, nodes, nodes + 2, WIDTH), np.float32)
        arrays = *solution, state_grads, drive_grads, start_grad, sums
        least = _LEAST_SHARE / len(solution.states)
        share_out(lambda *tiles: _adjoint_steps(*arrays, *tiles), solution.tiles, least)

        substeps = len(solution.states) // len(solution.signal)
        totals = sums.sum(axis=(0, 3)) / substeps
        feed_grad = (drive_grads @ solution.signal.mT).sum(axis=0) / substeps
        signal_grad = (solution.feed.T @ drive_grads)[..., :shots]
        grads = signal_grad, start_grad[:, :shots], totals[:, nodes], totals[:, nodes + 1], totals[:, :nodes], feed_grad
        return None, *map(torch.from_numpy, grads)


def solve(problem: InitialValueProblem) -> Tensor:
    """As `solve_by_torchdiffeq`."""
    rates, signal, start, _ = problem
    if start.device.type != "cpu" or start.dtype != torch.float32:
        raise SettingError(
            "solver", f"fused runs in float32 on the CPU, not in {start.dtype} on {start.device}. Use torchdiffeq."
        )
    # The adjoint needs the state after every step.
    needs_grad = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (signal, start, *rates))
    padded = _padded(signal), _padded(start)
    for stepping in problem.steppings():
        if solution := _integrated(rates, *padded, stepping, keeps_steps=needs_grad):
            if needs_grad:
                return _WithAdjoint.apply(solution, signal, start, *rates).permute(2, 0, 1)
            return torch.from_numpy(solution.states[..., : start.shape[1]]).permute(2, 0, 1)
    raise problem.too_fast()
