"""The network as a physical circuit: the truncated-Wigner SDE, and what a finite measurement of each node gives.

Each node has two equal ports. The signal enters by one and leaves to be measured by the other, and vacuum noise
comes in by both. With x = √2 b / √N at a photon scale N,

    dx = f(x, u) dt + √(γ / 4N) (dW_in + dW_out)        dm = x dt − dW_out / √(γ N)

where m is the integrated homodyne current of the output, scaled so that a steady x reads as itself.
"""

import math

import numpy as np
import torch
import torchsde
from torch import Tensor, nn

from kerr_readout.data.records import bin_samples
from kerr_readout.reservoir.equation import Network, coefficients
from kerr_readout.reservoir.solver import Solver, integrate
from kerr_readout.simulate.stepping import OwnNoise, is_probe

# Rate × step in the brightest shot. The midpoint rule is of second order, so it needs finer steps than RK4.
_RATE_LIMIT = 0.35


def noise_covariance(conditioned: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A bin's covariance in the white noise that matches these shots' own at low frequencies: (components,) * 2.

    Neighbouring blocks are compared, so that jumps and wander count for little.
    """
    width = max(1, conditioned.shape[1] // 50)
    blocks = bin_samples(conditioned, width).astype(float)
    for state in np.unique(labels):
        blocks[labels == state] -= blocks[labels == state].mean(axis=0)
    steps = (np.diff(blocks, axis=1) / 2**0.5 if blocks.shape[1] > 1 else blocks).reshape(-1, blocks.shape[2])
    return width * steps.T @ steps / len(steps)


def added_noise(covariance: np.ndarray, photons: float) -> np.ndarray:
    """What takes unit white noise to that of so many added photons. The record's own noise counts as half of one."""
    variances, axes = np.linalg.eigh(2 * photons * covariance)
    return (axes * variances.clip(0) ** 0.5).T.astype(np.float32)


def wigner_shifted(network: Network, photon_scale: float) -> Network:
    """In the Wigner picture the Kerr term sees one photon fewer, which is a small detuning."""
    return network._replace(coupling=network.coupling + torch.diag(network.nonlinearity / photon_scale))


class CircuitSDE(nn.Module):
    """The state is (x, m), each of 2K quadratures. Time counts steps, `substeps` to a sample of the signal."""

    noise_type, sde_type = "additive", "stratonovich"

    def __init__(self, network: Network, signal: Tensor, dt: float, substeps: int, photon_scale: float) -> None:
        super().__init__()
        self.step, self.substeps, self.signal = dt / substeps, substeps, signal.transpose(0, 1).contiguous()
        rates = coefficients(wigner_shifted(network, photon_scale), self.step, signal.shape[2])
        linear, power, kerr = rates.matrices()
        size, zero = len(linear), torch.zeros_like(linear)

        def on_x(matrix: Tensor, into_m: Tensor = zero) -> Tensor:
            return torch.cat([torch.cat([matrix.T, into_m], dim=1), zero.repeat(1, 2)])

        self.linear, self.power, self.kerr = on_x(linear, self.step * torch.eye(size)), on_x(power), on_x(kerr)
        self.feed = nn.functional.pad(rates.feed.T, (0, size))
        gamma = network.gamma.repeat_interleave(2)
        kick, hiss = (gamma * self.step / (4 * photon_scale)).sqrt(), (self.step / (gamma * photon_scale)).sqrt()
        self.noise = torch.cat([torch.cat([kick.diag(), zero], 1), torch.cat([kick.diag(), -hiss.diag()], 1)])

    def f(self, time: Tensor, state: Tensor) -> Tensor:
        linear = torch.addmm(self.signal[int(time) // self.substeps] @ self.feed, state, self.linear)
        return linear.addcmul_(state.square() @ self.power, state @ self.kerr)

    def g_prod(self, time: Tensor, state: Tensor, increments: Tensor) -> Tensor:
        return state if is_probe(increments) else increments @ self.noise


def window_samples(samples: int, window: float) -> int:
    return max(1, round(window * samples))


def substeps_for(network: Network, signal: Tensor, dt: float, photon_scale: float) -> int:
    clean = integrate(network, signal[:256], dt, None, "fused")
    peak = clean.square().unflatten(2, (-1, 2)).sum(dim=3).amax(dim=(0, 1)).sqrt() + 2 / photon_scale**0.5
    return math.ceil(coefficients(network, dt, signal.shape[2]).fastest_rate(peak**2) / _RATE_LIMIT)


@torch.no_grad()
def run_circuit(
    network: Network, signal: Tensor, dt: float, photon_scale: float, window: float, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The quadratures at the signal's end, and as measured over its last `window` share: each (shots, 2K)."""
    (shots, samples, _), size = signal.shape, 2 * len(network.gamma)
    substeps, last = substeps_for(network, signal, dt, photon_scale), window_samples(samples, window)
    start = torch.zeros(shots, 2 * size, dtype=torch.float32)
    start[:, :size].normal_(0, (2 * photon_scale) ** -0.5 + 1e-30, generator=generator)
    times = substeps * torch.tensor(sorted({0, samples - last, samples}), dtype=torch.float32)
    sde = CircuitSDE(network, signal, dt, substeps, photon_scale)
    noise = OwnNoise(lambda step: torch.randn(start.shape, generator=generator, dtype=start.dtype), start)
    states = torchsde.sdeint(sde, start, times, bm=noise, method="midpoint", dt=1.0)
    return states[-1, :, :size], (states[-1] - states[-2])[:, size:] / (last * dt)


def differentiable_circuit(
    network: Network,
    signal: Tensor,
    dt: float,
    photon_scale: float,
    window: float,
    generator: torch.Generator,
    solver: str | Solver,
    rate_limit: float,
    rows: slice = slice(None),
) -> tuple[Tensor, Tensor]:
    """As `run_circuit`, for a design: the noise holds for a sample and enters as K more inputs of the ODE solvers.

    Only the shots in `rows` are run, with the noise that they would have among all.
    """
    (shots, samples, channels), size = signal.shape, 2 * len(network.gamma)
    last, gamma = window_samples(samples, window), network.gamma.repeat_interleave(2)

    def draw(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32)[rows].to(signal)

    kicks, start = draw(shots, samples, size), draw(shots, size) / (2 * photon_scale) ** 0.5
    weights = torch.cat([network.input_weights, (network.gamma * photon_scale * dt).rsqrt().diag()], dim=1)
    inputs = torch.cat([nn.functional.pad(signal[rows], (0, channels % 2)), kicks], dim=2)
    driven = wigner_shifted(network, photon_scale)._replace(input_weights=weights)
    path = integrate(driven, inputs, dt, start, solver, rate_limit)[:, -last - 1 :]
    before = path[:, 0] if last < samples else start
    mean = (path[:, -last:].sum(dim=1) + (before - path[:, -1]) / 2) / last
    # Half of each kick came in by the output port, and is also reflected straight into the measurement.
    reflected = (kicks[:, -last:].sum(dim=1) + last**0.5 * draw(shots, size)) / 2**0.5
    return path[:, -1], mean - reflected / (last * (gamma * photon_scale * dt).sqrt())
