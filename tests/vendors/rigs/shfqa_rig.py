"""An SHFQC in LabOne Q's emulation. The rig reads the nodes that it sets there, and supplies the data."""

from itertools import combinations
from types import SimpleNamespace
from unittest import mock

import numpy as np
from bench import PULSE_NS, arriving, failing_after, keeps_whole_rounds, refuses, serve
from laboneq import simple as lq
from laboneq.controller.devices.zi_emulator import DevEmu
from zhinst.utils.shfqa import multistate

VOLTS_A_COUNT = 2.0**-13
PULSE = lq.pulse_library.const(length=PULSE_NS * 1e-9, amplitude=0.2)
KERNEL = np.full(2 * PULSE_NS, 0.6 + 0.7j)
# LabOne Q adds this to every delay, for the way through the instrument.
OWN_DELAY_NS = 212
READOUT = "qachannels/0/readout"
GENERATOR_DELAY = "qachannels/0/generator/delay"


def emulated(session, compiled):
    """The emulator's made-up results, and the nodes that were set."""
    with mock.patch.object(DevEmu, "set", autospec=True, side_effect=DevEmu.set) as spy:
        results = session.run(compiled)
    return results, {path: value for _, path, value in (call.args for call in spy.call_args_list)}


def new_session(case):
    setup = lq.DeviceSetup("bench")
    setup.add_dataserver(host="emulated.invalid", port=8004)
    setup.add_instruments(lq.SHFQC(uid="qc", address="dev12000", device_options="SHFQC/QC6CH/16W"))
    centre, drive_centre = lq.Oscillator(frequency=7e9), lq.Oscillator(frequency=5e9)
    for index, (name, tone) in enumerate(zip(case.qubits, case.tones, strict=True)):
        oscillator = lq.Oscillator(frequency=tone, modulation_type=lq.ModulationType.SOFTWARE)
        readout = {"oscillator": oscillator, "local_oscillator": centre}
        for line, port, settings in (
            ("drive", f"SGCHANNELS/{index}/OUTPUT", {"local_oscillator": drive_centre}),
            ("measure", "QACHANNELS/0/OUTPUT", readout | case.measure_line),
            ("acquire", "QACHANNELS/0/INPUT", readout | {"port_delay": (case.delay - OWN_DELAY_NS) * 1e-9}),
        ):
            setup.add_connections("qc", lq.create_connection(to_signal=f"{name}/{line}", ports=port))
            setup.logical_signal_by_uid(f"{name}/{line}").calibration = lq.SignalCalibration(**settings)
    session = lq.Session(setup, log_level="ERROR")
    session.connect(do_emulation=True)
    return session


def window(case, delay, levels, shot, samples):
    return VOLTS_A_COUNT * arriving(case, levels, shot, round(1e9 * delay) + 0.5 * np.arange(samples)).round()


def acquire(case, script):
    real = new_session(case)
    prepared, programs, set_nodes, shots = [], {}, {}, iter(range(10**6))
    gate = lq.pulse_library.const(length=37e-9)

    def prepare(experiment, states):
        prepared.append([case.states.index(states[name]) for name in case.qubits])
        for name, level in zip(case.qubits, prepared[-1], strict=True):
            for _ in range(level):
                experiment.play(f"{name}/drive", gate)

    def compile_experiment(experiment):
        compiled = real.compile(experiment)
        results, nodes = emulated(real, compiled)
        set_nodes.update(nodes)  # a session sets only what has changed
        assert (set_nodes["scopes/0/averaging/count"], set_nodes["scopes/0/segments/count"]) == (1, len(prepared))
        programs[id(compiled)] = prepared.copy(), results
        prepared.clear()
        return compiled

    def run(compiled):
        rows, results = programs[id(compiled)]
        data = {}
        for handle, result in results.acquired_results.items():
            # The emulator writes ten times a segment's number into it, and counts its samples in the imaginary part.
            made_up = np.ravel(result.data)
            np.testing.assert_array_equal(made_up.imag, np.arange(len(made_up)))
            data[handle] = int(made_up[0].real) // 10, np.shape(result.data)
        numbers = [next(shots) for _ in rows]
        delay = set_nodes["scopes/0/trigger/delay"] - set_nodes[GENERATOR_DELAY]
        # As the export's README says.
        np.testing.assert_allclose(
            [delay, set_nodes[GENERATOR_DELAY]], [case.delay / 1e9, sum(case.measure_line.values())], atol=1e-12
        )
        traces = {
            handle: window(case, delay, rows[segment], numbers[segment], np.prod(shape)).reshape(shape)
            for handle, (segment, shape) in data.items()
        }
        return SimpleNamespace(get_data=traces.__getitem__)

    session = SimpleNamespace(device_setup=real.device_setup, compile=compile_experiment, run=run)
    pulses = dict.fromkeys(case.qubits, PULSE)
    script.acquire(session, prepare, pulses, PULSE_NS * 1e-9)
    session.run = failing_after(1, run)
    rounds = len(next(iter(programs.values()))[0]) // len(script.ROUND)
    keeps_whole_rounds(script, lambda path: script.acquire(session, prepare, pulses, PULSE_NS * 1e-9, path), rounds)
    refuses("at most", script.acquire, session, prepare, pulses, 3e-6, "more.npz")


def loaded_nodes(case, kernels, calibration):
    session = new_session(case)
    lines = {
        f"{name}/{line}": session.device_setup.logical_signal_by_uid(f"{name}/{line}")
        for name in case.qubits
        for line in ("measure", "acquire")
    }
    experiment = lq.Experiment(signals=[lq.ExperimentSignal(name, map_to=line) for name, line in lines.items()])
    loop = experiment.acquire_loop_rt(count=1, acquisition_type=lq.AcquisitionType.DISCRIMINATION)
    with loop, experiment.section():
        for index, name in enumerate(case.qubits):
            experiment.play(f"{name}/measure", PULSE)
            experiment.acquire(f"{name}/acquire", handle=name, kernel=kernels(index))
    inputs = [f"{name}/acquire" for name in case.qubits]
    experiment.set_calibration(lq.Calibration({name: calibration(lines[name], at) for at, name in enumerate(inputs)}))
    return emulated(session, session.compile(experiment))[1]


def own_nodes(nodes, qudit, kind):
    return [nodes[path] for path in sorted(nodes) if path.startswith(f"{READOUT}/multistate/qudits/{qudit}/{kind}")]


def integrated(case, nodes, prepared):
    """For each qubit, (shots, weights)."""
    delay = nodes[f"{READOUT}/integration/delay"] - nodes[GENERATOR_DELAY]
    samples = nodes[f"{READOUT}/integration/length"]
    traces = np.transpose([window(case, delay, levels, shot, samples) for shot, levels in enumerate(prepared)])
    return [
        np.transpose([multistate.weighted_integration(wave, traces) for wave in own_nodes(nodes, qudit, "weights")])
        for qudit in range(len(case.qubits))
    ]


def discriminated(case, nodes, prepared, settings_of):
    labels, results = [], integrated(case, nodes, prepared)
    for qudit, own in enumerate(results):
        pairs = zip(combinations([0, *own.real.T], 2), own_nodes(nodes, qudit, "thresholds"), strict=True)
        bits = [multistate.compare_threshold(threshold, high - low) for (low, high), threshold in pairs]
        labels.append(own_nodes(nodes, qudit, "assignmentvec")[0][2 ** np.arange(len(bits)) @ bits])
        # Without LabOne Q, the loader must set the same nodes to the same values.
        settings = settings_of(qudit)
        assert len(settings) == 2 + len(own_nodes(nodes, qudit, ""))
        for path, value in settings:
            np.testing.assert_allclose(value, nodes[path.removeprefix("/dev1/")], atol=1e-6, err_msg=path)
    return np.transpose(labels), results


def read(case, loader, prepared):
    line = new_session(case).device_setup.logical_signal_by_uid(f"{case.qubits[0]}/acquire")
    line.calibration.port_delay += 2e-9
    refuses("delay", loader.calibration, line)
    nodes = loaded_nodes(case, loader.kernels, loader.calibration)
    return discriminated(case, nodes, prepared, lambda index: loader.settings("dev1", 0, index))


def usual_nodes(case):
    return loaded_nodes(case, lambda _: lq.pulse_library.sampled_pulse(KERNEL), lambda *_: lq.SignalCalibration())


def integrate(case, prepared):
    return np.hstack(integrated(case, usual_nodes(case), prepared))


def cut(case, loader, prepared):
    nodes = loaded_nodes(
        case,
        lambda index: loader.kernels(KERNEL, index),
        lambda _, index: lq.SignalCalibration(threshold=loader.thresholds(index)),
    )
    usual = usual_nodes(case)

    def settings_of(index):
        return loader.settings("dev1", own_nodes(usual, index, "weights")[0], 0, index)

    return discriminated(case, nodes, prepared, settings_of)


def play(case, waveforms):
    session = new_session(case)
    lines = [session.device_setup.logical_signal_by_uid(f"r0/{line}") for line in ("measure", "acquire")]
    experiment = lq.Experiment(signals=[lq.ExperimentSignal(line.name, map_to=line) for line in lines])
    with experiment.acquire_loop_rt(count=1), experiment.section():
        experiment.play("measure", lq.pulse_library.sampled_pulse(waveforms.shfqa(0.2)))
        experiment.acquire("acquire", handle="r0", kernel=PULSE)
    wave = emulated(session, session.compile(experiment))[1]["qachannels/0/generator/waveforms/0/wave"].complex
    # LabOne Q puts the tone into the samples, and its envelopes have the other sign of Q, a played one too.
    return wave.conj() * np.exp(1e-9j * np.pi * case.tones[0] * np.arange(len(wave))), 0.5e-9


serve(acquire, read, integrate, cut, play)
