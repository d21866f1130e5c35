"""How many photon levels and how fine a step a system needs."""

import math

import numpy as np

from kerr_readout.errors import SettingError, require_memory
from kerr_readout.limits import require_within
from kerr_readout.quantum.operators import total_jump_rate
from kerr_readout.quantum.system import System

# No shot may put more than this in the top photon level, at any time.
TOP_LEVEL_LIMIT = 1e-3
# Complex matrices alive at once while the propagator is built.
_WORK_MATRICES = 10
# In this time, in 1/κ, the cavity forgets a change of the drive. The fields are probed at so many times within it.
SETTLING_TIME = 20.0
_PROBES = 400


def _pointer_states(system: System, duration: float) -> np.ndarray:
    """They settle under a constant drive. A pulse may peak at any edge of its heights, however late."""
    pulse = system.pulse
    if pulse is None:
        return system.pointer_states(np.linspace(0, min(duration, SETTLING_TIME), _PROBES))
    end = min(duration, pulse.duration + SETTLING_TIME)
    evenly = np.linspace(0, end, max(_PROBES, math.ceil(_PROBES * end / SETTLING_TIME)))
    return system.pointer_states(np.concatenate([evenly, np.arange(0, min(end, pulse.duration), pulse.spacing)]))


def collapse_rate(system: System, duration: float = math.inf) -> float:
    """The most that the squared distance between any pointer states can be."""
    fields = _pointer_states(system, duration)
    return float((np.ptp(fields.real, axis=0) ** 2 + np.ptp(fields.imag, axis=0) ** 2).max())


def choose_cutoff(system: System, duration: float = math.inf) -> int:
    """Levels for the brightest pointer state."""
    return levels_for(float((abs(_pointer_states(system, duration)) ** 2).max()))


def levels_for(photons: float) -> int:
    """For a coherent state and five standard deviations of its photon number."""
    return math.ceil(photons + 5 * photons**0.5 + 5)


def require_space(system: System, cutoff: int) -> None:
    dimension = cutoff * 2**system.qubits
    what = f"A system of {system.qubits} qubits and at least {cutoff} photon levels (dimension {dimension:,})"
    require_dimension(what, dimension, "Use fewer qubits or a weaker drive.")


def require_dimension(what: str, dimension: int, way_out: str) -> None:
    require_within("levels", dimension, "The system", way_out)
    require_memory(what, _WORK_MATRICES * 16 * dimension**2, way_out)


def longest_jump_step(system: System) -> float:
    return 0.005 / max(float(np.linalg.norm(total_jump_rate(system), 2)), 1e-9)


def longest_density_step(system: System) -> float:
    """The step that resolves the cavity's rotation and the jump rates."""
    limits = [
        0.05,
        0.1 / max(abs(system.cavity_shifts).max(), 1e-9),
        longest_jump_step(system),
    ]
    if system.model == "jc":
        # Sampling the qubit-cavity beat below its Nyquist rate would alias it into the current.
        limits.append(np.pi / abs(system.cavity_offsets).max())
    if system.pulse:
        limits.append(system.pulse.spacing)
    return float(min(limits))


def density_substeps(system: System, dt: float) -> int:
    return math.ceil(dt / longest_density_step(system) - 1e-9)


def longest_step(system: System, duration: float) -> float:
    """Trajectories draw their own record, so they must also resolve the collapse between pointer states."""
    return min(longest_density_step(system), 0.3 / max(collapse_rate(system, duration), 1e-9))


def choose_substeps(system: System, duration: float, dt: float, step: float | None) -> int:
    """Steps a sample: as few as are accurate, or enough to be no longer than `step`."""
    limit = longest_step(system, duration)
    substeps = math.ceil(dt / (step or limit) - 1e-9)
    if dt / substeps > limit * (1 + 1e-9):
        raise SettingError("step", f"is too coarse: {step:g}, where this system needs {limit:.3g} or less.")
    return substeps
