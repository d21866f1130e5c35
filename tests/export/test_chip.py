import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from kerr_readout import KerrReservoir, Limits
from kerr_readout.design.network.settings import TunableNetwork, scattered
from kerr_readout.export.circuit import to_circuit

RESERVOIR = KerrReservoir.random(3, gamma_spread=0.8, seed=2)


def test_the_chips_hamiltonian_gives_the_same_dynamics():
    chip = to_circuit(RESERVOIR, 2.0, np.ones(3), photon_scale=50)

    def slope(_, b):  # the paper's Heisenberg equation, in radians per µs
        linear = -(1j * chip.detuning + chip.decay / 2) * b - 1j * chip.coupling @ b
        return 2 * np.pi * (linear + 1j * chip.kerr * abs(b) ** 2 * b + chip.drive[:, 0] * 3.0)

    final = solve_ivp(slope, (0, 5 / (2 * np.pi * 2.0)), np.zeros(3, complex), rtol=1e-9).y[:, -1]
    quadratures = RESERVOIR(np.full((1, 200), 3.0), 0.025)[0, -1].numpy()
    np.testing.assert_allclose(final, 5 * (quadratures[::2] + 1j * quadratures[1::2]), atol=0.01)
    np.testing.assert_allclose(chip.coupling, chip.coupling.T)


def test_leaving_the_classical_regime_is_flagged():
    assert not to_circuit(RESERVOIR, 1, np.ones(3), 100).warnings()
    warnings = " ".join(to_circuit(RESERVOIR, 1, np.ones(3), 0.5).warnings())
    assert "too few to be classical" in warnings
    assert "not weakly nonlinear" in warnings


def test_scatter_is_a_relative_error_of_each_physical_rate():
    generator = torch.Generator().manual_seed(0)
    chips = [
        to_circuit(KerrReservoir(*scattered(RESERVOIR.network, 0.05, generator)), 1, np.ones(3), 1) for _ in range(600)
    ]
    for name in ("detuning", "coupling", "kerr", "drive", "decay"):
        values = np.array([getattr(chip, name).ravel()[1] for chip in chips])
        assert values.std() / abs(values.mean()) == pytest.approx(0.05, rel=0.12)


@given(st.integers(0, 999), st.floats(0.1, 100))
def test_every_point_of_the_search_is_buildable(seed, size):
    network = TunableNetwork(KerrReservoir.random(4), Limits(graph="chain", mu=3, gamma=(0.1, 2)))
    generator = torch.Generator().manual_seed(seed)
    for parameter in network.parameters():
        parameter.data = size * torch.randn(parameter.shape, generator=generator)
    built = KerrReservoir(*network())
    assert not built.coupling.triu(2).any()
    assert torch.linalg.matrix_norm(built.coupling, 2) <= 1.9001
    assert built.input_weights.abs().max() <= 3
    assert 0 <= built.nonlinearity.min() <= built.nonlinearity.max() <= 0.1001
    assert 0.0999 <= built.gamma.min() <= built.gamma.max() <= 2.0001
