"""A frozen network of Kerr oscillators."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from pydantic import Field
from torch import Tensor, nn

from kerr_readout.defaults import preset
from kerr_readout.errors import InputError, SettingError, require_positive
from kerr_readout.reservoir.equation import InitialValueProblem, Network, inputs_for
from kerr_readout.reservoir.solver import Solver, back_end, usable
from kerr_readout.settings import NotNegative, Positive, Seed, size, validated

K5 = preset("reservoir/k5")

_Spread = Annotated[NotNegative, Field(le=1)]


class KerrReservoir(nn.Module):
    """K coupled Kerr oscillators driven by an input u(t):

        dβ_k/dt = γ_k/2 (−β_k + i Λ_k |β_k|² β_k + (W_I u)_k) − i Σ_l √(γ_k γ_l)/2 W_R,kl β_l

    With equal rates this is the paper's equation; the square root keeps the physical couplings symmetric when
    they differ. All parameters are buffers, so no optimiser can change them.

    Examples:
        >>> reservoir = kr.KerrReservoir.random(nodes=5, dt=0.025)
        >>> reservoir(torch.ones(8, 400, 1)).shape  # from (shots, samples, channels) to (shots, samples, 2K)
        torch.Size([8, 400, 10])

    Args:
        coupling: W_R, real symmetric (K, K).
        input_weights: W_I, real (K, inputs).
        nonlinearity: Λ, (K,).
        gamma: γ, one rate or (K,), in the inverse unit of `dt`.
        dt: The sample spacing of a call that gives none, as in `nn.Sequential`.
        solver: The solver of a call that names none. In double precision or off the CPU, torchdiffeq stands in for
            the fused loop.
    """

    coupling: Tensor
    input_weights: Tensor
    nonlinearity: Tensor
    gamma: Tensor

    def __init__(
        self,
        coupling: ArrayLike | Tensor,
        input_weights: ArrayLike | Tensor,
        nonlinearity: ArrayLike | Tensor,
        gamma: ArrayLike | Tensor,
        *,
        dt: float | None = None,
        solver: str | Solver = "torchdiffeq",
    ) -> None:
        super().__init__()
        if dt is not None:
            require_positive("dt", dt)
        self.dt, self.solver = dt, Solver.of(solver)
        given = (coupling, input_weights, nonlinearity, gamma)
        network = Network(*(torch.as_tensor(value, dtype=torch.float32).detach() for value in given))
        nodes = len(network.coupling) if network.coupling.ndim else 0
        if network.gamma.ndim == 0:
            network = network._replace(gamma=network.gamma.expand(nodes))
        inputs = network.input_weights.shape[-1] if network.input_weights.ndim == 2 else 1
        shapes = (nodes, nodes), (nodes, inputs), (nodes,), (nodes,)
        for (name, value), shape in zip(network._asdict().items(), shapes, strict=True):
            if value.shape != shape:
                raise SettingError(name, f"should have shape {shape}, got {tuple(value.shape)}.")
            if not value.isfinite().all():
                raise SettingError(name, "holds NaN or infinite values.")
            self.register_buffer(name, value.clone(memory_format=torch.contiguous_format))
        if not torch.allclose(self.coupling, self.coupling.T, atol=1e-6):
            raise SettingError("coupling", "must be symmetric: it is a Hamiltonian.")
        require_positive("gamma", float(self.gamma.min()))

    @classmethod
    @validated
    def random(
        cls,
        nodes: Annotated[int, size(1, "nodes")] = K5.nodes,
        *,
        gamma: Positive | tuple[Positive, ...] = K5.gamma,
        alpha: NotNegative = K5.alpha,
        nonlinearity: NotNegative = K5.nonlinearity,
        mu: Positive = K5.mu,
        seed: Seed = K5.seed,
        inputs: Annotated[int, size(1, "channels")] = 1,
        gamma_spread: _Spread = K5.gamma_spread,
        nonlinearity_spread: _Spread = K5.nonlinearity_spread,
        dt: float | None = None,
        solver: str | Solver = "torchdiffeq",
    ) -> Self:
        """Draw a network as the paper does; the defaults are its K = 5 hyperparameters.

        Args:
            nodes: K.
            gamma: The mean decay rate, or one rate a node.
            alpha: The spectral norm of W_R, whose entries are uniform.
            nonlinearity: The mean of Λ_k.
            mu: W_I is uniform in ±mu.
            seed: Which network is drawn.
            inputs: Inputs, each real or an I, Q pair.
            gamma_spread: γ_k is uniform within (1 ± spread) times `gamma`.
            nonlinearity_spread: The same for Λ_k.
            dt: The sample spacing of a call that gives none, as in `nn.Sequential`.
            solver: The solver of a call that names none.
        """
        if np.shape(gamma) not in ((), (nodes,)):
            raise SettingError("gamma", f"needs one rate, or one for each of {nodes} nodes; got {gamma}.")
        random = np.random.default_rng(seed)
        upper = np.triu(random.uniform(-1, 1, (nodes, nodes)))
        coupling = upper + np.triu(upper, 1).T
        kerr = nonlinearity * (1 + nonlinearity_spread * random.uniform(-1, 1, nodes))
        rates = np.asarray(gamma) * (1 + gamma_spread * random.uniform(-1, 1, nodes))
        input_weights = random.uniform(-mu, mu, (inputs, nodes)).T
        return cls(alpha * coupling / np.linalg.norm(coupling, 2), input_weights, kerr, rates, dt=dt, solver=solver)

    @property
    def nodes(self) -> int:
        return len(self.gamma)

    @property
    def inputs(self) -> int:
        return self.input_weights.shape[1]

    @property
    def network(self) -> Network:
        """The four buffers."""
        return Network(self.coupling, self.input_weights, self.nonlinearity, self.gamma)

    def forward(
        self,
        signal: Tensor | np.ndarray,
        dt: float | None = None,
        *,
        state: Tensor | None = None,
        solver: str | Solver | None = None,
        method: str | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        adjoint: bool | None = None,
    ) -> Tensor:
        """Integrate, holding each sample for `dt`.

        Args:
            signal: (shots, samples) or (shots, samples, channels): a real or complex channel to each input, or an
                I, Q pair of channels to each.
            dt: The sample spacing; None takes the network's own.
            state: Quadratures to start from, (shots, 2K); at rest by default.
            solver: "torchdiffeq", "fused" or a `Solver`; None takes the network's own.
            method: Overrules the solver's.
            rtol: Overrules the solver's.
            atol: Overrules the solver's.
            adjoint: Overrules the solver's.

        Returns:
            x = √2 (Re β_1, Im β_1, …, Re β_K, Im β_K) at the end of each sample, (shots, samples, 2K).
        """
        if (dt := self.dt if dt is None else dt) is None:
            raise SettingError("dt", "is needed: give it in the call, or as KerrReservoir.random(dt=0.025).")
        require_positive("dt", dt)
        if isinstance(signal, np.ndarray) and not (signal.flags.writeable and min(signal.strides, default=0) >= 0):
            signal = signal.copy()  # torch takes no such array
        signal = torch.as_tensor(signal, device=self.gamma.device)
        shape = tuple(signal.shape)
        signal = signal[:, :, None] if signal.ndim == 2 else signal
        channels = signal.shape[2] if signal.ndim == 3 and signal.numel() else 0
        if self.inputs not in (channels, 0 if signal.is_complex() else inputs_for(channels)):
            raise InputError(f"Expected a signal of shape (shots, samples, {self.inputs}), got {shape}.")
        if state is not None and state.shape != (len(signal), 2 * self.nodes):
            raise InputError(f"Expected a state of shape {len(signal), 2 * self.nodes}, got {tuple(state.shape)}.")
        given: dict = {"method": method, "rtol": rtol, "atol": atol, "adjoint": adjoint}
        own = usable(self.solver, self.gamma.device.type, self.gamma.dtype == torch.float32)
        chosen = replace(Solver.of(solver or own), **{key: v for key, v in given.items() if v is not None})
        return back_end(chosen)(InitialValueProblem.of(self.network, signal, dt, state), chosen)
