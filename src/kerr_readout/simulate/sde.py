"""The stochastic master equation as an ordinary torchsde SDE."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from kerr_readout.errors import InputError, SettingError, require_memory, require_size
from kerr_readout.simulate.general.space import (
    TIME_ROUNDING,
    Operator,
    Space,
    as_numbers,
    as_pairs,
    from_pairs,
    is_empty,
    is_hermitian,
    is_qobj,
)
from kerr_readout.simulate.general.system import (
    HAMILTONIAN,
    OperatorReader,
    Term,
    TimedOperator,
    require_hermitian,
    require_measured,
)
from kerr_readout.simulate.operators import (
    cavity_lowering,
    choose_cutoff,
    hamiltonian,
    jump_operators,
    qubit_operators,
    require_space,
)
from kerr_readout.simulate.system import HETERODYNE, System

# What the operators of a buffer are called in a message, for those that must be Hermitian.
_HERMITIAN = {"fixed": HAMILTONIAN, "terms": "terms"}
_BYTES_AN_ENTRY = 200


def starting_columns(labels: Any, space: Space, names: Sequence[str]) -> np.ndarray:
    """C for each shot, (shots, size, rank), such that it starts from ρ = C C†."""
    given = labels.detach().cpu().numpy() if isinstance(labels, Tensor) else labels
    entries = [given] if is_qobj(given) else list(given) if _is_sequence(given) else []
    if not entries:
        raise _no_such_label(space)
    mixtures = [_mixture(entry, space, names) for entry in entries]
    if isinstance(given, np.ndarray) and _looks_like_density(given):
        raise InputError(
            f"This array could be one density matrix, or the kets of {len(given)} shots. Put the matrix, or each ket, "
            "in a list."
        )
    columns = np.zeros((len(mixtures), space.size, max(mixture.shape[1] for mixture in mixtures)), complex)
    for shot, mixture in enumerate(mixtures):
        columns[shot, :, : mixture.shape[1]] = mixture
    return columns


def _is_sequence(given: object) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0


def _mixture(entry: Any, space: Space, names: Sequence[str]) -> np.ndarray:
    label = names.index(entry) if isinstance(entry, str) and entry in names else entry
    numbers = as_numbers(label)
    if numbers is not None and numbers.ndim:
        return space.mixture("an initial state", label)
    if numbers is None or np.asarray(label).dtype.kind not in "iu" or not 0 <= label < space.size:
        raise _no_such_label(space)
    return np.eye(space.size, 1, -int(label))


def _no_such_label(space: Space) -> InputError:
    return InputError(
        f"Expected one label from 0 to {space.size - 1} a shot, or one ket of {space.size} amplitudes or one density "
        "matrix a shot."
    )


def _looks_like_density(given: np.ndarray) -> bool:
    is_square = given.ndim == 2 and given.shape[0] == given.shape[1] and given.dtype.kind in "fc"
    return is_square and is_hermitian(given) and bool(np.isclose(np.trace(given), 1))


def _require_hermitian(name: str, matrices: Tensor, t: float | None = None) -> None:
    for matrix in matrices.detach().cpu().numpy():
        require_hermitian(_HERMITIAN[name], matrix, t)


class MeasurementSDE(nn.Module):
    """A continuously measured system, for `torchsde.sdeint` with any Brownian motion, step and Itô solver:

        dρ = −i[H, ρ] dt + Σ D[c] ρ dt + Σ D[L] ρ dt + √η Σ (c ρ + ρ c† − ⟨c + c†⟩ ρ) dW
        dY = √η ⟨c + c†⟩ dt + dW

    `y` holds all the state: ρ, or a state vector if nothing is lost, and then the integrated record Y. Read it with
    `record`, `expect` and `density`. `f` and `g` are pure. With one monitored channel the noise is scalar, so `euler`,
    `milstein` and `srk` all apply; with several, `euler` does.

    Your own operators may be arrays, tensors or QuTiP objects, and may depend on time as a function of t, a `QobjEvo`,
    QuTiP's list `[H0, [H1, coefficient], …]`, or an array (times, size, size). A coefficient is a function, samples, a
    number, or text for QuTiP to read. Gradients reach every tensor among them.

    Examples:
        >>> sde = kr.MeasurementSDE(kr.System())
        >>> y = torchsde.sdeint(sde, sde.initial_state([0, 3]), torch.tensor([0, 0.1]), method="euler", dt=0.002)
        >>> sde.record(y).shape  # (times, shots, channels)
        torch.Size([2, 2, 1])

    Args:
        system: A `System`, or else your own Hamiltonian. For a `System`, the state turns with the bare qubits, which
            removes their detunings from the step that is needed.
        monitored: With your own Hamiltonian: each measured loss operator c, its rate's square root included.
        losses: With your own Hamiltonian: each unmonitored loss operator L.
        efficiency: With your own Hamiltonian: η.
        terms: With your own Hamiltonian: Hermitian operators added to it, each times its entry of `strengths`.
        strengths: The first values of those factors; ones by default.
        cutoff: With a `System`: photon levels. None chooses them.
        heterodyne: With your own Hamiltonian: measure each c as two channels, c/√2 and −ic/√2.
        args: Values for the functions, which get them by name, or whole if their second argument is called `args`.
        tlist: The times of samples. The first and the last hold for one more spacing, and no further.
        order: Of the spline through samples. With 0, each holds until the next.
        dims: The size of each subsystem, where no QuTiP object says it.

    Attributes:
        drive: For a `System`, the parameter (Re ε, Im ε); for a pulse, a row of those for each height.
        chi: For a `System`, the parameter χ of each qubit. In the jc model it sets g = √(χ δ).
        strengths: For your own Hamiltonian, the parameter that weighs `terms`.
        dims: As QuTiP gives them, for `qutip.Qobj(density, dims=sde.dims)`.
    """

    sde_type = "ito"
    fixed: Tensor
    terms: Tensor
    monitored: Tensor
    losses: Tensor
    frame: Tensor

    def __init__(
        self,
        system: System | Operator,
        monitored: Sequence[Operator] = (),
        losses: Sequence[Operator] = (),
        *,
        efficiency: float = 1.0,
        terms: Sequence[Operator] = (),
        strengths: ArrayLike | None = None,
        cutoff: int | None = None,
        heterodyne: bool = False,
        args: Mapping[str, Any] | None = None,
        tlist: ArrayLike | None = None,
        order: int = 3,
        dims: Sequence[Any] | None = None,
    ) -> None:
        super().__init__()
        self.system = system if isinstance(system, System) else None
        self.heterodyne = heterodyne
        # For each buffer that has any: the terms that depend on time, a list for each of its operators.
        self.varying = nn.ModuleDict()
        if self.system:
            has_operators = not all(map(is_empty, (monitored, losses, terms)))
            has_options = any(each is not None for each in (strengths, args, tlist, dims))
            if has_operators or has_options or heterodyne or efficiency != 1:
                raise InputError("A System brings its own operators and efficiency. Give either it or a Hamiltonian.")
            self._of_system(self.system, cutoff)
        else:
            if cutoff is not None:
                raise SettingError("cutoff", "is for a System: your own operators already have their size.")
            self.efficiency = efficiency
            self.space = Space(dims)
            reader = OperatorReader(self.space, args, tlist, order)
            self._of_operators(reader, system, {"terms": terms, "monitored": monitored, "losses": losses}, strengths)
        require_measured(len(self.monitored), self.efficiency)
        self.dimension = self.space.size
        self.channels = len(self.monitored) * (len(HETERODYNE) if heterodyne else 1)
        self.noise_type = "scalar" if self.channels == 1 else "general"
        self.is_pure = self.efficiency == 1 and not len(self.losses)

    @property
    def dims(self) -> list[list[int]]:
        return self.space.dims

    def _of_operators(
        self, reader: OperatorReader, hamiltonian: Operator, groups: dict[str, Any], strengths: ArrayLike | None
    ) -> None:
        self._keep("fixed", [reader.one(HAMILTONIAN, hamiltonian)])
        self.fixed = self.fixed[0]
        for name, given in groups.items():
            self._keep(name, reader.several(name, given))
        self.register_buffer("frame", torch.zeros(self.space.size, dtype=torch.float64))
        weights = np.ones(len(self.terms)) if strengths is None else strengths
        if np.shape(weights) != (len(self.terms),):
            raise SettingError("strengths", f"needs one number for each of the {len(self.terms)} terms.")
        # torchsde's adjoint fails on an empty parameter that asks for gradients.
        self.strengths = nn.Parameter(torch.tensor(np.asarray(weights, float)), requires_grad=len(self.terms) > 0)
        for name in _HERMITIAN:
            _require_hermitian(name, self._at(name, reader.first_time, self.frame))

    def _keep(self, name: str, group: list[TimedOperator]) -> None:
        size = self.space.size
        self.register_buffer(name, as_pairs(np.array([each.constant for each in group]).reshape(-1, size, size)))
        if any(each.terms for each in group):
            self.varying[f"in_{name}"] = nn.ModuleList(nn.ModuleList(each.terms) for each in group)

    def _of_system(self, system: System, cutoff: int | None) -> None:
        self.efficiency = system.efficiency
        self.pulse = system.pulse
        self.cutoff = cutoff = cutoff or choose_cutoff(system)
        require_size("cutoff", cutoff, 2, "levels")
        require_space(system, cutoff)
        self.space = Space([cutoff, *[2] * system.qubits])
        d = np.kron(cavity_lowering(cutoff), np.eye(len(system.states)))
        lowering, sigma_z = (
            np.stack([np.kron(np.eye(cutoff), each) for each in kind]) for kind in qubit_operators(system)
        )
        if system.model == "jc":
            by_qubit, weights = d.T @ lowering + lowering.mT @ d, np.array(system.coupling)
        else:
            by_qubit, weights = sigma_z @ (d.T @ d + np.eye(len(d)) / 2), system.dispersive_shifts
        self.drive = nn.Parameter(as_pairs(np.array(system.drive)))
        self.chi = nn.Parameter(torch.tensor(system.dispersive_shifts))
        frame = np.array(system.qubit_detuning) @ np.diagonal(sigma_z, axis1=1, axis2=2) / 2
        rest = hamiltonian(system, cutoff, 0) - np.tensordot(weights, by_qubit, 1)
        jumps = [np.kron(np.eye(cutoff), jump) for jump in jump_operators(system)]
        self.register_buffer("fixed", as_pairs(rest - np.diag(frame)))
        self.register_buffer("terms", as_pairs(np.array([d.T + d, 1j * (d.T - d), *by_qubit])))
        self.register_buffer("monitored", as_pairs(system.quadratures[:, None, None] * d))
        self.register_buffer("losses", as_pairs(np.array(jumps).reshape(-1, *d.shape)))
        self.register_buffer("frame", torch.tensor(frame))

    def initial_state(self, labels: ArrayLike | Tensor | Any, dtype: torch.dtype | None = None) -> Tensor:
        """y0, (shots, size), with the record at zero.

        Args:
            labels: One entry a shot: the index or the name of a basis state, a ket, or a density matrix. The rows of
                one 2-D array are kets, so put a lone density matrix in a list, unless it is a QuTiP object. For a
                `System` these are states of the qubits, and the cavity starts empty.
            dtype: The precision of the solve; torch's default if None.
        """
        space = Space([2] * self.system.qubits) if self.system else self.space
        columns = starting_columns(labels, space, self.system.states if self.system else ())
        entries = len(columns) * self.dimension**2
        require_memory(f"{len(columns):,} density matrices", _BYTES_AN_ENTRY * entries, "Use fewer shots.")
        columns = np.pad(columns, ((0, 0), (0, self.dimension - space.size), (0, 0)))
        # Where nothing is lost, a mixture's columns follow the equation of a state vector together.
        state = torch.tensor(columns, device=self.frame.device)
        y = self._packed(state if self.is_pure else state @ state.mH, self.frame.new_zeros(len(state), self.channels))
        return y.to(dtype or torch.get_default_dtype())

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift, (shots, size)."""
        state, monitored = self._state(y), self._monitored(t, y)
        channels = torch.cat([monitored, self._turned(self._at("losses", t, y), t, y)])
        hamiltonian = self._turned(self._hamiltonian(t, y), t, y)
        change = (-1j * hamiltonian - (channels.mH @ channels).sum(dim=0) / 2) @ state
        kicked, means = self._measured(monitored, state)
        if self.is_pure:
            change = change + (means / 2 * kicked - means**2 / 8 * state).sum(dim=0)
        else:
            change = change + change.mH + (channels[:, None] @ state @ channels.mH[:, None]).sum(dim=0)
        return self._packed(change, self.efficiency**0.5 * means[:, :, 0, 0].T)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        """The diffusion, (shots, size, channels)."""
        state = self._state(y)
        kicked, means = self._measured(self._monitored(t, y), state)
        changes = kicked - means / 2 * state
        changes = changes if self.is_pure else self.efficiency**0.5 * (changes + changes.mH)
        own = torch.eye(self.channels, dtype=y.dtype, device=y.device)[:, None].expand(-1, len(y), -1)
        return self._packed(changes, own).permute(1, 2, 0)

    def record(self, y: Tensor) -> Tensor:
        """Y = ∫ J dt, (…, channels). Its differences, over the spacing, are the samples.

        Args:
            y: States (…, size), such as the result of `sdeint`.
        """
        return y[..., -self.channels :]

    def density(self, y: Tensor, t: float | Tensor = 0.0) -> Tensor:
        """ρ, (…, dimension, dimension). For a `System`, a basis index is photons · 2^qubits + qubit state.

        Args:
            y: States (shots, size) or (times, shots, size).
            t: Their time or times. Only a `System`'s coherences between qubit states depend on it.
        """
        state = self._state(y)
        state = state @ state.mH if self.is_pure else state
        times = torch.as_tensor(t, device=y.device)
        turn = self._phases(times[:, None] if times.ndim else times, y).conj()
        return turn * state / state.diagonal(dim1=-2, dim2=-1).sum(dim=-1)[..., None, None]

    def expect(self, operator: Operator, y: Tensor, t: float | Tensor = 0.0) -> Tensor:
        """Tr(operator ρ), complex (…).

        Args:
            operator: An array or a QuTiP object on the whole space.
            y: States (shots, size) or (times, shots, size).
            t: Their time or times.
        """
        density = self.density(y, t)
        return (torch.tensor(self.space.matrix("operator", operator)).to(density).mT * density).sum(dim=(-2, -1))

    def _at(self, name: str, t: Tensor | float, y: Tensor) -> Tensor:
        """The operators of the buffer `name` at time t, complex (operators, dimension, dimension)."""
        matrices = from_pairs(self.get_buffer(name).to(y.dtype)).reshape(-1, self.space.size, self.space.size)
        if f"in_{name}" not in self.varying:
            return matrices
        time, groups = float(t), cast(Iterable[Iterable[Term]], self.varying[f"in_{name}"])
        totals = [
            sum((term(time).to(matrices) for term in terms), constant)
            for constant, terms in zip(matrices, groups, strict=True)
        ]
        matrices = torch.stack(totals)
        if name in _HERMITIAN:
            _require_hermitian(name, matrices, time)
        return matrices

    def _hamiltonian(self, t: Tensor, y: Tensor) -> Tensor:
        terms = self._at("terms", t, y)
        return self._at("fixed", t, y)[0] + torch.tensordot(self._factors(t).to(terms), terms, 1)

    def _monitored(self, t: Tensor, y: Tensor) -> Tensor:
        matrices = self._turned(self._at("monitored", t, y), t, y)
        if self.heterodyne:
            return (matrices[:, None] * matrices.new_tensor(HETERODYNE)[:, None, None]).flatten(0, 1)
        return matrices

    def _factors(self, t: Tensor) -> Tensor:
        if not self.system:
            return self.strengths
        drive = self._height(float(t))
        if self.system.model == "dispersive":
            return torch.cat([drive, self.chi])
        offsets, signs = (self.chi.new_tensor(v) for v in (self.system.cavity_offsets, np.sign(self.system.coupling)))
        return torch.cat([drive, signs * (self.chi * offsets).clamp(min=1e-30).sqrt()])

    def _height(self, t: float) -> Tensor:
        if self.pulse is None:
            return self.drive
        index = int(self.pulse.index(np.array(t * (1 + TIME_ROUNDING))))
        return self.drive[index] if index < len(self.drive) else self.drive.new_zeros(2)

    def _phases(self, t: Tensor, y: Tensor) -> Tensor:
        angles = (t[..., None] * self.frame % math.tau).to(y.dtype)
        turn = torch.complex(angles.cos(), angles.sin())
        return turn[..., :, None] * turn[..., None, :].conj()

    def _turned(self, matrices: Tensor, t: Tensor, y: Tensor) -> Tensor:
        return matrices * self._phases(torch.as_tensor(t, device=y.device), y) if self.system else matrices

    def _state(self, y: Tensor) -> Tensor:
        return from_pairs(y[..., : -self.channels].unflatten(-1, (self.dimension, -1, 2)))

    def _packed(self, state: Tensor, record: Tensor) -> Tensor:
        return torch.cat([torch.stack([state.real, state.imag], dim=-1).flatten(-3), record], dim=-1)

    def _measured(self, monitored: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """c times the state, and ⟨c + c†⟩ as (channels, shots, 1, 1)."""
        kicked = monitored[:, None] @ state
        if self.is_pure:
            means = (state.conj() * kicked).real.sum(dim=(2, 3)) / (state.conj() * state).real.sum(dim=(1, 2))
        else:
            means = kicked.diagonal(dim1=2, dim2=3).real.sum(dim=2)
        return kicked, 2 * means[:, :, None, None]
