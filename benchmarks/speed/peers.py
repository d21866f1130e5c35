"""QuTiP and dynamiqs on the paper's Jaynes–Cummings system, each at its fastest setting that matches mesolve.

Torch is never imported here, so it adds nothing to the peers' memory.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.speed.measure import timed
from kerr_readout.simulate.operators import cavity_lowering, hamiltonian, jump_operators
from kerr_readout.simulate.system import System

# The mean of d + d† may miss mesolve by this much, plus three standard errors, at each tenth of the record.
TOLERANCE = 0.05
DT = 0.025
_INACCURATE = " (no setting tried is accurate)"


class Timing(NamedTuple):
    setting: str
    seconds: float  # a shot
    first_call: float  # extra, for compiling
    excess: float  # the largest miss of mesolve beyond three standard errors


class Problem(NamedTuple):
    levels: int
    duration: float

    @property
    def times(self) -> np.ndarray:
        return DT * np.arange(round(self.duration / DT) + 1)

    @property
    def checked(self) -> np.ndarray:
        """Indices into `times`."""
        return (len(self.times) - 1) // 10 * np.arange(1, 11)

    def matrices(self) -> list[np.ndarray]:
        """H, d, then the qubits' decay."""
        system = System("jc")
        decays = [np.kron(np.eye(self.levels), jump) for jump in jump_operators(system)]
        return [
            hamiltonian(system, self.levels, system.heights[0]),
            np.kron(cavity_lowering(self.levels), np.eye(4)),
            *decays,
        ]


class Expected(NamedTuple):
    """⟨d + d†⟩ from mesolve and its spread over shots, each (basis states, checked times)."""

    mean: np.ndarray
    spread: np.ndarray


def excess(values: np.ndarray, expected: Expected) -> float:
    """For values (states, shots, times). The spread is mesolve's, since a few shots may all miss the decays."""
    misses = abs(values.mean(axis=1) - expected.mean) - 3 * expected.spread / values.shape[1] ** 0.5
    return max(0.0, float(misses.max())) if np.isfinite(misses).all() else np.inf


def _in_qutip(problem: Problem) -> tuple[Any, ...]:
    import qutip

    h, d, *decays = (qutip.Qobj(matrix).to("csr") for matrix in problem.matrices())
    return qutip, h, d, decays, [qutip.basis(4 * problem.levels, state) for state in range(4)]


def mesolve_means(problem: Problem) -> Expected:
    qutip, h, d, decays, kets = _in_qutip(problem)
    times, x = [0, *problem.times[problem.checked]], d + d.dag()
    options = {"nsteps": 10**7, "method": "dop853", "rtol": 1e-5}
    moments = [qutip.mesolve(h, ket, times, [d, *decays], e_ops=[x, x * x], options=options).expect for ket in kets]
    mean, square = np.real(moments)[..., 1:].swapaxes(0, 1)
    # What the variance has beyond the vacuum's is scatter between shots.
    return Expected(mean, np.sqrt(np.maximum(square - mean**2 - 1, 0)))


def _fastest(methods: dict[str, Callable[[float], Timing]], steps: Iterable[float]) -> Timing:
    """Shrink each method's step until it is accurate, or cannot be faster than the best so far."""
    best, steps, last = None, list(steps), None
    for trial in methods.values():
        for step, finer in zip(steps, [*steps[1:], 0], strict=True):
            last = trial(step)
            if last.excess <= TOLERANCE:
                best = last if best is None or last.seconds < best.seconds else best
                break
            if best and last.seconds * step > best.seconds * finer:
                break
    assert last is not None
    return best or last._replace(setting=last.setting + _INACCURATE)


def smesolve(problem: Problem, expected: Expected, efficiencies: Iterable[float]) -> dict[float, Timing]:
    """Too slow for an ensemble. The scheme's mean is its path at η → 0, so that one path shows its bias."""
    qutip, h, d, decays, kets = _in_qutip(problem)

    def solve(method: str, step: float, efficiency: float) -> np.ndarray:
        options = {"method": method, "dt": step, "progress_bar": False, "store_measurement": True}
        channels = {"c_ops": [*decays, d] if efficiency < 1 else decays, "sc_ops": [efficiency**0.5 * d]}
        result = qutip.smesolve(
            h, kets[2].proj(), problem.times, **channels, e_ops=[d + d.dag()], ntraj=1, seeds=0, options=options
        )
        return np.real(result.expect[0])[problem.checked]

    tried = {}

    def trial(method: str, step: float) -> Timing:
        seconds, path = timed(partial(solve, method, step, 1e-12))
        if (miss := excess(path[None, None], Expected(expected.mean[2], np.zeros(1)))) <= TOLERANCE:
            seconds = timed(partial(solve, method, step, 1.0))[0]
        setting = f"{method}, dt = {step:.3g}"
        tried[setting] = partial(solve, method, step)
        return Timing(setting, seconds, 0.0, miss)

    methods: dict[str, Callable[[float], Timing]] = {
        name: partial(trial, name) for name in ("platen", "taylor1.5", "rouchon")
    }
    best = _fastest(methods, (DT / n for n in (10, 16, 25, 40, 64, 100)))
    solve_at = tried[best.setting.removesuffix(_INACCURATE)]
    return {each: best._replace(seconds=timed(partial(solve_at, each))[0]) for each in efficiencies}


def dssesolve(problem: Problem, expected: Expected, shots: int) -> Timing:
    import dynamiqs as dq
    import jax

    h, *jumps = (dq.asqarray(matrix.astype(np.complex64), layout=dq.dia) for matrix in problem.matrices())
    kets, keys = (
        dq.stack([dq.basis(4 * problem.levels, z) for z in range(4)]),
        jax.random.split(jax.random.key(0), shots // 4),
    )

    def trial(name: str, method: Callable[..., Any], step: float) -> Timing:
        def solve() -> np.ndarray:
            watched = [jumps[0] + jumps[0].dag()]
            result = dq.dssesolve(
                h, jumps, kets, tuple(problem.times), keys, exp_ops=watched, method=method(dt=step), save_states=False
            )
            return np.asarray(result.expects).real[:, :, 0, problem.checked]

        first, values = timed(solve)
        seconds, miss = timed(solve)[0], excess(values, expected)
        return Timing(f"{name}, dt = {step:.3g}", seconds / shots, max(0.0, first - seconds), miss)

    kinds = {
        "Rouchon1": dq.method.Rouchon1,
        "Rouchon1 unnormalised": partial(dq.method.Rouchon1, normalize=False),
        "EulerMaruyama": dq.method.EulerMaruyama,
    }
    return _fastest(
        {name: partial(trial, name, kind) for name, kind in kinds.items()},
        (DT / n for n in (5, 10, 16, 25, 50, 100, 250, 500)),
    )
