"""The paper's equations written again in QuTiP, sharing no code with the package."""

import warnings

import numpy as np

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import qutip


def drive(lowering, heights, spacing):
    if not np.ndim(heights):
        return heights * lowering.dag() + np.conj(heights) * lowering
    pulse = qutip.coefficient(np.append(heights, 0), tlist=spacing * np.arange(len(heights) + 1), order=0)
    return qutip.QobjEvo([[lowering.dag(), pulse], [lowering, pulse.conj()]])


class Model:
    def __init__(self, system, levels):
        self.count, self.levels = len(system.qubit_detuning), levels
        self.d = d = qutip.tensor(qutip.destroy(levels), *[qutip.qeye(2)] * self.count)
        self.lowering = low = [self.on_qubit(qutip.destroy(2), j) for j in range(self.count)]
        z = [2 * s.dag() * s - 1 for s in low]
        g, delta = system.coupling, [q - system.cavity_detuning for q in system.qubit_detuning]
        self.h = system.cavity_detuning * d.dag() * d
        for j in range(self.count):
            self.h += system.qubit_detuning[j] / 2 * z[j]
            if system.model == "jc":
                self.h += g[j] * (low[j].dag() * d + low[j] * d.dag())
                continue
            chi = system.chi[j] if system.chi else g[j] ** 2 / delta[j]
            self.h += chi * z[j] * (d.dag() * d + 0.5)
            for k in set(range(self.count)) - {j}:
                self.h += g[j] * g[k] * (1 / delta[j] + 1 / delta[k]) / 2 * low[j] * low[k].dag()
        self.h += drive(d, system.drive, system.drive_dt)
        self.unmonitored = [system.qubit_decay**0.5 * s for s in low] + [(system.dephasing / 2) ** 0.5 * s for s in z]
        if system.purcell:
            self.unmonitored.append(sum(g[j] / delta[j] * low[j] for j in range(self.count)))
        turned = system.efficiency**0.5 * np.exp(-1j * system.phase) * d
        self.monitored = [turned] if system.detection == "homodyne" else [turned / 2**0.5, -1j * turned / 2**0.5]
        self.unmonitored.append((1 - system.efficiency) ** 0.5 * d)
        self.currents = [c + c.dag() for c in self.monitored]
        self.projectors = [qutip.tensor(qutip.qeye(levels), self.qubits(row).proj()) for row in np.eye(2**self.count)]

    def on_qubit(self, operator, j):
        return qutip.tensor(
            qutip.qeye(self.levels), *[operator if k == j else qutip.qeye(2) for k in range(self.count)]
        )

    def qubits(self, amplitudes):
        return qutip.Qobj(np.asarray(amplitudes, complex), dims=[[2] * self.count, [1] * self.count]).unit()

    def start(self, amplitudes):
        return qutip.tensor(qutip.basis(self.levels, 0), self.qubits(amplitudes)).proj()

    def means(self, amplitudes, times, operators):
        """mesolve, as (times, operators)."""
        channels, options = self.monitored + self.unmonitored, {"nsteps": 10**6, "max_step": 0.05}
        result = qutip.mesolve(self.h, self.start(amplitudes), [0, *times], channels, e_ops=operators, options=options)
        return np.array(result.expect).T[1:]

    def conditioned(self, amplitudes, record, dt, operators):
        """smesolve along a given record (samples, channels), as (samples, operators)."""
        options = {"method": "milstein", "dt": dt, "progress_bar": False}
        solver = qutip.SMESolver(self.h, self.monitored, False, c_ops=self.unmonitored, options=options)
        times = dt * np.arange(len(record) + 1)
        result = solver.run_from_experiment(
            self.start(amplitudes), times, record.T.astype(float), e_ops=operators, measurement=True
        )
        return np.array(result.expect).T[1:]
