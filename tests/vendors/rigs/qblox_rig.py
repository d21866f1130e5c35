"""A dummy cluster, set up by Q1ASM or by this environment's scheduler. The rig reads its settings and gives it data.

No source gives the demodulator's gain or phase, so the rig's are arbitrary, and the script has to measure them.
"""

import importlib.util
from functools import cache

import numpy as np
from bench import PULSE_NS, arriving, failing_after, keeps_whole_rounds, levels_of, refuses, serve
from qblox_instruments import Cluster, ClusterType, DummyBinnedAcquisitionData, DummyScopeAcquisitionData

GAIN, OSCILLATOR_LEAD_NS = 2**0.5, 13
INTEGRATION_NS = 360
CENTRE = 6e9


def new_module(case):
    Cluster.close_all()
    return Cluster("cluster", dummy_cfg={4: getattr(ClusterType, f"CLUSTER_{case.module}")}).module4


def sequence(acquisition, delay):
    program = f"reset_ph\nplay 0, 0, {delay}\n{acquisition}\nstop\n"
    waveforms = {"pulse": {"data": [0.2] * PULSE_NS, "index": 0}}
    return {
        "waveforms": waveforms,
        "weights": {},
        "acquisitions": {"0": {"num_bins": 1, "index": 0}},
        "program": program,
    }


def set_up(case, module):
    sequencers = module.sequencers[: len(case.qubits)]
    for sequencer, tone in zip(sequencers, case.tones, strict=True):
        sequencer.nco_freq(tone)
        sequencer.integration_length_acq(INTEGRATION_NS)
        if case.module == "QRM":
            sequencer.connect_acq_I("in1" if case.wiring == "mirrored" else "in0")
            sequencer.connect_acq_Q({"iq": "in1", "mirrored": "in0", "single": "off"}[case.wiring])
        else:
            sequencer.connect_acq("in1" if case.module == "QRC" else "in0")
        if case.module != "QRC":
            sequencer.mod_en_awg(True)
            sequencer.demod_en_acq(case.demodulates)
        sequencer.sequence(sequence("acquire 0, 0, 4", case.delay))
    return sequencers


def schedule_on(case, module, delay, acquisitions):
    """Compile one shot and upload it. `acquisitions(library, port, clock, index)` gives each qubit's."""
    package = "qblox_scheduler" if importlib.util.find_spec("qblox_scheduler") else "quantify_scheduler"

    def part(path):
        module_name, _, name = path.rpartition(".")
        return getattr(importlib.import_module(f"{package}.{module_name}"), name)

    is_quantify = package == "quantify_scheduler"
    library = importlib.import_module(f"{package}.operations.acquisition_library")
    schedule = part(f"schedules.schedule.{'Schedule' if is_quantify else 'TimeableSchedule'}")("shot")
    start = schedule.add(part("operations.pulse_library.IdlePulse")(8e-9))
    for index, (name, tone) in enumerate(zip(case.qubits, case.tones, strict=True)):
        port, clock = f"{name}:res", f"{name}.ro"
        schedule.add_resource(part("resources.ClockResource")(clock, CENTRE + tone))
        schedule.add(part("operations.pulse_library.ResetClockPhase")(clock), ref_op=start)
        schedule.add(part("operations.pulse_library.SquarePulse")(0.1, PULSE_NS * 1e-9, port, clock), ref_op=start)
        schedule.add(acquisitions(library, port, clock, index), ref_op=start, rel_time=delay * 1e-9)
    frequencies = {"lo_freq": CENTRE} if case.demodulates else {"interm_freq": 0}
    config = {
        "config_type": f"{package}.backends.qblox_backend." * is_quantify + "QbloxHardwareCompilationConfig",
        "hardware_description": {
            "cluster": {
                "instrument_type": "Cluster",
                "ref": "internal",
                "modules": {"4": {"instrument_type": "QRM_RF"}},
            }
        },
        "hardware_options": {"modulation_frequencies": {f"{name}:res-{name}.ro": frequencies for name in case.qubits}},
        "connectivity": {"graph": [["cluster.module4.complex_output_0", f"{name}:res"] for name in case.qubits]},
    }
    device = part("device_under_test.quantum_device.QuantumDevice")("device")
    if is_quantify:
        device.hardware_config(config)
    else:
        device.hardware_config = config
    compiler = part("backends.graph_compilation.SerialCompiler")("compiler")
    compiled = compiler.compile(schedule, device.generate_compilation_config())
    coordinator = part("instrument_coordinator.instrument_coordinator.InstrumentCoordinator")("coordinator")
    component = part("instrument_coordinator.components.qblox.ClusterComponent")(module.parent)
    coordinator.add_component(component)
    coordinator.prepare(compiled)
    by_tone = {each.nco_freq(): each for each in reversed(module.sequencers[: len(case.qubits)])}
    return [by_tone[tone] for tone in case.tones]


class SignalPath:
    """From the inputs through one sequencer, as it is set now."""

    def __init__(self, case, sequencer, delay):
        self.case, self.delay = case, delay
        self.full_scale = 2**14 if case.module == "QRC" else 2**11
        weights = {each["index"]: np.array(each["data"]) for each in sequencer.get_weights().values()}
        square = np.ones(sequencer.integration_length_acq())
        self.weights = weights.get(0, square), weights.get(1, square)
        times = delay + OSCILLATOR_LEAD_NS + np.arange(len(self.weights[0]))
        is_on = case.module == "QRC" or sequencer.demod_en_acq()
        self.mixer = GAIN * np.exp(-2e-9j * np.pi * sequencer.nco_freq() * times) if is_on else 1
        self.threshold = sequencer.thresholded_acq_threshold()
        settings = sequencer.parent._get_sequencer_config(sequencer.seq_idx)["acq"][0]["th_acq"]
        self.rotation = settings["rotation_matrix_a11"], settings["rotation_matrix_a12"]

    def inputs(self, levels, shot):
        return arriving(self.case, levels, shot, self.delay + np.arange(PULSE_NS)).round() / self.full_scale

    def sums(self, inputs):
        paths = {"iq": inputs, "mirrored": inputs.imag + 1j * inputs.real, "single": inputs.real + 0j}[self.case.wiring]
        mixed = paths[: len(self.weights[0])] * self.mixer
        return mixed.real @ self.weights[0], mixed.imag @ self.weights[1]

    def all_sums(self, prepared):
        return np.array([self.sums(self.inputs(levels, shot)) for shot, levels in enumerate(prepared)])


def acquire(case, script):
    module = new_module(case)

    def traced(library, port, clock, index):
        if not index:
            return library.Trace(PULSE_NS * 1e-9, port, clock)
        if hasattr(library, "IQIntegration"):
            return library.IQIntegration(port, clock, INTEGRATION_NS * 1e-9, acq_label=index)
        return library.SSBIntegrationComplex(port, clock, INTEGRATION_NS * 1e-9, acq_channel=index)

    sequencers = schedule_on(case, module, case.delay, traced) if case.scheduler else set_up(case, module)
    paths = cache(lambda delay: [SignalPath(case, each, delay) for each in sequencers])
    shots = iter(range(10**6))

    def run(states, delay_ns):
        inputs = paths(delay_ns)[0].inputs(levels_of(case, states), next(shots))
        rows = [(0, 0, z.real, z.imag) if case.module == "QRC" else (z.real, z.imag) for z in inputs.tolist()]
        ones = (1,) * len(rows[0])
        module.set_dummy_scope_acquisition_data(None, DummyScopeAcquisitionData(rows, (False,) * len(ones), ones))
        for sequencer, path in zip(sequencers, paths(delay_ns), strict=True):
            sums = np.divide(path.sums(inputs), 2 if case.module == "QRC" else 1)  # the driver doubles a QRC's
            sequencer.set_dummy_binned_acquisition_data("0", [DummyBinnedAcquisitionData(tuple(sums), 0, 1)])
            sequencer.arm_sequencer()
            sequencer.start_sequencer()

    script.acquire(sequencers, run, case.delay, PULSE_NS)

    failing = failing_after(2 * len(script.ROUND) + 1, run)
    keeps_whole_rounds(script, lambda path: script.acquire(sequencers, failing, case.delay, PULSE_NS, path), 2)
    refuses("16384", script.acquire, sequencers, run, case.delay, 20_000, "more.npz")

    # More shots than the dummy has time for, as the scope would show them.
    prepared = np.array(script.ROUND * (3000 // len(script.ROUND)))
    inputs = np.array([paths(case.delay)[0].inputs(levels, shot) for shot, levels in enumerate(prepared)])
    traces = {"iq": inputs, "mirrored": inputs.imag + 1j * inputs.real, "single": inputs.real}[case.wiring]
    np.savez("more_shots.npz", traces=traces, prepared=prepared)


def thresholded(case, sequencers, delay, prepared):
    paths = [SignalPath(case, each, delay) for each in sequencers]
    results = [path.all_sums(prepared) @ path.rotation for path in paths]
    return np.transpose([own >= path.threshold for own, path in zip(results, paths, strict=True)]), results


def read(case, loader, prepared):
    module, delay = new_module(case), loader.delay_ns()
    refuses("Hz", loader.scheduler, case.tones[0] + 1e6)
    if not case.tones[0]:
        refuses("interm_freq: 0", loader.scheduler, 0)
    if case.scheduler:

        def weighted(library, port, clock, index):
            if hasattr(library, "ThresholdedIQIntegrationMixed"):
                operation, own = library.ThresholdedIQIntegrationMixed, {"acq_label": index}
            else:
                operation, own = library.WeightedThresholdedAcquisition, {"acq_channel": index}
            return operation(port, clock, **own, **loader.scheduler(case.tones[index], index, case.demodulates))

        return thresholded(case, schedule_on(case, module, delay, weighted), delay, prepared)
    if not case.demodulates:
        refuses("gain and phase", loader.scheduler, case.tones[0])
    sequencers = set_up(case, module)
    for index, sequencer in enumerate(sequencers):
        loader.load(sequencer, sequence("acquire_weighed 0, 0, 0, 1, 4", delay), index)
    return thresholded(case, sequencers, delay, prepared)


def integrate(case, prepared):
    sums = [SignalPath(case, each, case.delay).all_sums(prepared) @ [1, 1j] for each in set_up(case, new_module(case))]
    return np.transpose(sums) / (INTEGRATION_NS if case.means else 1)


def cut(case, loader, prepared):
    module = new_module(case)

    def turned(library, port, clock, index):
        if hasattr(library, "ThresholdedIQIntegration"):
            operation, own = library.ThresholdedIQIntegration, {"acq_label": index}
        else:
            operation, own = library.ThresholdedAcquisition, {"acq_channel": index}
        return operation(port, clock, duration=INTEGRATION_NS * 1e-9, **own, **loader.scheduler(index))

    if case.scheduler:
        sequencers = schedule_on(case, module, case.delay, turned)
    else:
        sequencers = set_up(case, module)
        for name, sequencer in zip(case.qubits, sequencers, strict=True):
            loader.load(sequencer, name, are_means=case.means)
    labels, results = thresholded(case, sequencers, case.delay, prepared)
    return labels, np.divide(results, INTEGRATION_NS if case.means else 1)


def play(case, waveforms):
    sequencer = new_module(case).sequencer0
    program = "play 0, 1, 4\nstop\n"
    sequencer.sequence({"waveforms": waveforms.qblox(0.2), "weights": {}, "acquisitions": {}, "program": program})
    held = sequencer.get_waveforms()
    return np.array(held["I"]["data"]) + 1j * np.array(held["Q"]["data"]), 1e-9


serve(acquire, read, integrate, cut, play)
