"""An OPX: it interprets the protobuf that qm-qua makes of a program and a config, with the documented demodulation."""

import operator
from collections import defaultdict
from contextlib import suppress
from copy import deepcopy
from functools import cache
from types import SimpleNamespace

import numpy as np
from bench import PULSE_NS, arriving, keeps_whole_rounds, refuses, serve
from google.protobuf.json_format import MessageToDict
from qm import QuantumMachinesManager, generate_qua_script, qua
from qm.program import load_config
from qualang_tools.analysis import two_state_discriminator
from qualang_tools.units import unit

QuantumMachinesManager.set_capabilities_offline()
OPERATIONS = {"ADD": operator.add, "SUB": operator.sub, "MULT": operator.mul, "LT": operator.lt, "EQ": operator.eq}


@cache
def as_fixed(literal):
    return round(float(literal) * 2**28) / 2**28


def new_config(case):
    inputs = {"out1": ("con1", 1)} | ({} if case.wiring == "single" else {"out2": ("con1", 2)})
    gates = dict.fromkeys(case.states, "gate")
    elements = {f"{name}_drive": {"singleInput": {"port": ("con1", 3)}, "operations": gates} for name in case.qubits}
    for name, tone in zip(case.qubits, case.tones, strict=True):
        elements[name] = {
            "singleInput": {"port": ("con1", 1)},
            "intermediate_frequency": tone,
            "operations": {"readout": "readout_pulse"},
            "outputs": inputs,
            "time_of_flight": case.delay,
            "smearing": 0,
        }
    ports = {"analog_outputs": {1: {"offset": 0.0}, 3: {"offset": 0.0}}, "analog_inputs": {1: {}, 2: {}}}
    usual = {"cos": (1.0, 0.0), "sin": (0.0, 1.0), "minus_sin": (0.0, -1.0)}
    flat = {"waveforms": {"single": "flat"}, "length": PULSE_NS}
    return {
        "controllers": {"con1": ports},
        "elements": elements,
        "pulses": {
            "gate": {"operation": "control", **flat},
            "readout_pulse": {
                "operation": "measurement",
                "integration_weights": {name: name for name in usual},
                **flat,
            },
        },
        "waveforms": {"flat": {"type": "constant", "sample": 0.1}},
        "integration_weights": {
            name: {"cosine": [(cosine, PULSE_NS)], "sine": [(sine, PULSE_NS)]} for name, (cosine, sine) in usual.items()
        },
    }


def counts(case, levels, shot, flight):
    signal = arriving(case, levels, shot, flight + np.arange(PULSE_NS))
    return {"out1": signal.real.round(), "out2": signal.imag.round() * (-1 if case.wiring == "mirrored" else 1)}


class Machine:
    """Stands for the manager, the machine, the job and its handles. Without `prepared`, gates set the states."""

    def __init__(self, case, prepared=None):
        self.case, self.prepared, self.result_handles = case, prepared, self

    def open_qm(self, config):
        self.config, self.loaded = config, load_config(config).v2.logical_config
        self.kernels = {}
        return self

    def execute(self, program):
        assert "ERROR" not in generate_qua_script(program, self.config)
        message = MessageToDict(program.qua_program)
        self.values = {
            each["name"]: [float(value["value"]) for value in each.get("value", [])] or [0] * each["size"]
            for each in message["script"]["variables"]
        }
        self.streams, self.saved = message["resultAnalysis"]["model"], defaultdict(list)
        self.shot, self.levels, self.unreset = -1, {}, set()
        self.run(message["script"]["body"])
        return self

    def get(self, name):
        source, size = next(each[2] for each in self.streams if each[1] == name), -1
        if source[0] == "buffer":
            size, source = int(source[1]), source[2]
        values = np.array(self.saved[source[2]])
        rows = values.reshape(-1, size) if size > 0 else values
        return SimpleNamespace(has_dataloss=lambda: False, fetch_all=lambda flat_struct: rows)

    def wait_for_all_values(self):
        return True

    def close(self):
        return True

    def place(self, node):
        if "variable" in node:
            return self.values[node["variable"]["name"]], 0
        return self.values[node["arrayCell"]["arrayVar"]["name"]], int(self.value(node["arrayCell"]["index"]))

    def value(self, node):
        if "literal" in node:
            return as_fixed(node["literal"]["value"])
        if both := node.get("binaryOperation"):
            return OPERATIONS[both.get("op", "ADD")](self.value(both["left"]), self.value(both["right"]))
        if call := node.get("libFunction"):
            return getattr(np, call["functionName"])(self.values[call["arguments"][0]["array"]["name"]])
        values, index = self.place(node)
        return values[index]

    def run(self, block):
        for statement in block.get("statements", []):
            ((kind, node),) = statement.items()
            getattr(self, f"do_{kind.lower()}")(node)

    def do_for(self, node):
        self.run(node["init"])
        while self.value(node["condition"]):
            self.run(node["body"])
            self.run(node["update"])

    def do_if(self, node):
        self.run(next(each for each in [node, *node.get("elseifs", [])] if self.value(each["condition"]))["body"])

    def do_assign(self, node):
        values, index = self.place(node["target"])
        values[index] = self.value(node["expression"])

    def do_save(self, node):
        self.saved[node["tag"]].append(self.value(node["source"]))

    def do_align(self, node):
        pass

    def do_wait(self, node):
        """The qubits relax, and a new shot begins."""
        self.shot += 1
        levels = [0] * len(self.case.qubits) if self.prepared is None else self.prepared[self.shot]
        self.levels, self.unreset = dict(zip(self.case.qubits, levels, strict=True)), set(self.case.qubits)

    def do_play(self, node):
        self.levels[node["qe"]["name"].removesuffix("_drive")] = self.case.states.index(node["namedPulse"]["name"])

    def do_resetphase(self, node):
        self.unreset.discard(node["qe"]["name"])

    def do_measure(self, node):
        name = node["qe"]["name"]
        assert name not in self.unreset
        samples = counts(self.case, self.levels.values(), self.shot, self.loaded.elements[name].timeOfFlight.value)
        for process in node["measureProcesses"]:
            demod = process["analog"].get("demodIntegration") or process["analog"]["dualDemodIntegration"]
            terms = 0
            for suffix in ("1", "2") if "integration1" in demod else ("",):
                kernel = self.kernel(name, node["pulse"]["name"], demod[f"integration{suffix}"]["name"])
                terms = terms + 2**-12 * kernel * samples[demod[f"elementOutput{suffix}"]][: len(kernel)] / 4096
            if sliced := demod["target"].get("vectorProcess"):
                array = self.values[sliced["array"]["name"]]
                sums = terms.reshape(len(array), 4 * sliced["timeDivision"]["sliced"]["samplesPerChunk"]).sum(axis=1)
                array[:] = np.floor(sums * 2**28) / 2**28
            else:
                values, index = self.place(demod["target"]["scalarProcess"])
                values[index] = np.floor(terms.sum() * 2**28) / 2**28

    def kernel(self, *key):
        """cosine · cos ωt + sine · sin ωt, where t counts from the pulse, or from the window if the case says so."""
        if key not in self.kernels:
            element = self.loaded.elements[key[0]]
            pulse = self.loaded.pulses[element.operations[key[1]]]
            weights = self.loaded.integrationWeights[pulse.integrationWeights[key[2]]]
            cosine, sine = (
                np.concatenate([[round(each.value * 2**15) / 2**15] * each.length for each in part])
                for part in (weights.cosine, weights.sine)
            )
            times = np.arange(len(cosine)) + (0 if self.case.origin == "window" else element.timeOfFlight.value)
            phase = 2e-9 * np.pi * self.config["elements"][key[0]]["intermediate_frequency"] * times
            self.kernels[key] = cosine * np.cos(phase) + sine * np.sin(phase)
        return self.kernels[key]


class Stopped(Machine):
    """Its job is cut short after so many shots, in the middle of a round."""

    def __init__(self, case, shots):
        super().__init__(case)
        self.shots = shots

    def do_wait(self, node):
        if self.shot + 1 >= self.shots:
            raise InterruptedError
        super().do_wait(node)

    def execute(self, program):
        with suppress(InterruptedError):
            super().execute(program)
        return self

    def wait_for_all_values(self):
        raise ValueError("the lab's own trouble")


def acquire(case, script):
    if case.raw:  # as a lab's own adc_stream would give them
        prepared = np.array(script.ROUND * script.ROUNDS)
        shots = [counts(case, levels, shot, case.delay) for shot, levels in enumerate(prepared)]
        traces = [each["out1"] + (0 if case.wiring == "single" else 1j * each["out2"]) for each in shots]
        np.savez("shots.npz", records=traces, labels=np.array(case.states)[prepared[:, 0]], dt="1ns")
        return

    def prepare(states):
        for name, state in states.items():
            qua.play(state, f"{name}_drive")

    config = new_config(case)
    script.acquire(Machine(case), config, prepare, slice_ns=16.0, reset_ns=2e5)
    assert config == new_config(case)
    refuses("exists already", script.acquire, Machine(case), config, prepare)
    keeps_whole_rounds(
        script, lambda path: script.acquire(Stopped(case, 3.5 * len(script.ROUND)), config, prepare, path), 3
    )


def played(case, config, prepared, measure):
    """`measure` gives each qubit's QUA variables. Their values come back as (shots, variables), for each qubit."""
    with qua.program() as program:
        shot = qua.declare(int)
        with qua.for_(shot, 0, shot < len(prepared), shot + 1):
            qua.wait(1000)
            variables = [measure(name, index) for index, name in enumerate(case.qubits)]
            streams = [[qua.declare_output_stream() for _ in own] for own in variables]
            for variable, stream in zip(sum(variables, []), sum(streams, []), strict=True):  # noqa: RUF017
                qua.save(variable, stream)
        with qua.stream_processing():
            for index, own in enumerate(streams):
                for place, stream in enumerate(own):
                    stream.save_all(f"{index}_{place}")
    job = Machine(case, prepared).open_qm(config).execute(program)
    return [
        np.transpose([job.get(f"{index}_{place}").fetch_all(True) for place in range(len(own))])
        for index, own in enumerate(streams)
    ]


def read(case, loader, prepared):
    config = new_config(case)
    for key, words in (("intermediate_frequency", "Hz"), ("time_of_flight", "time_of_flight")):
        other = deepcopy(config)
        other["elements"][case.qubits[0]][key] += 5_000_000 if words == "Hz" else 4
        refuses(words, loader.add_to_config, other, "readout_pulse")
    for index in range(len(case.qubits)):
        loader.add_to_config(config, "readout_pulse", index)
    labels = played(case, config, prepared, lambda name, index: [loader.measure_state("readout", name, index)])
    return np.hstack(labels), played(case, config, prepared[:600], lambda *at: loader.measure_results("readout", *at))


def usual_point(name, index):
    i, q = qua.declare(qua.fixed), qua.declare(qua.fixed)
    qua.reset_if_phase(name)
    dual = qua.dual_demod.full
    qua.measure("readout", name, dual("cos", "out1", "sin", "out2", i), dual("minus_sin", "out1", "cos", "out2", q))
    return [i, q]


def integrate(case, prepared):
    """In volts, as labs often keep them."""
    points = np.array(played(case, new_config(case), prepared, usual_point)) @ [1, 1j]
    return unit().demod2volts(points.T, PULSE_NS)


def cut(case, loader, prepared):
    labels = played(case, new_config(case), prepared, lambda *at: [loader.state_of(*usual_point(*at), at[0])])
    points = unit().volts2demod(np.load("points.npy"), PULSE_NS).T
    if len(case.states) == 2:
        low, high = (points[0][prepared[:, 0] == level][:1000] for level in (0, 1))
        theirs = two_state_discriminator(low.real, low.imag, high.real, high.imag, b_print=False, b_plot=False)[0]
        assert np.cos(theirs - loader.QUBITS[0]["qua"]["rotation_angle"]) > 0.98
    return np.hstack(labels), [np.transpose(loader.turned(own.real, own.imag, at)) for at, own in enumerate(points)]


def play(case, waveforms):
    config = new_config(case)
    length, config["waveforms"]["I"], config["waveforms"]["Q"] = waveforms.qua(0.1)
    config["pulses"]["readout_pulse"] |= {"length": length, "waveforms": {"single": "I"}}
    held = load_config(config).v2.logical_config.waveforms
    return (np.array(held["I"].arbitrary.samples) + 1j * np.array(held["Q"].arbitrary.samples)) / 0.5, 1e-9


serve(acquire, read, integrate, cut, play)
