"""A QICK board behind the real program classes: its readouts, and the weighted buffer of matched_filter.vhd."""

import sys
from functools import partial
from types import SimpleNamespace
from unittest import mock

import numpy as np
from bench import PULSE_NS, arriving, failing_after, keeps_whole_rounds, levels_of, refuses, serve
from qick import AveragerProgram, QickConfig, get_version
from qick.asm_v2 import AveragerProgramV2

# The drivers import PYNQ, which runs only on a board. Their checks and their handling of the data need none of it.
with mock.patch.dict(sys.modules, dict.fromkeys(("pynq", "pynq.buffer", "pynq.overlay"), mock.Mock(DefaultIP=object))):
    from qick.drivers.readout import AxisWeightedBuffer

RATE = 307.2
SAMPLES = int(PULSE_NS * RATE / 1000)


def firmware(case, **changes):
    converter = {"fs": 2457.6, "fs_mult": 10, "fs_div": 1, "fdds_div": 1, "f_dds": 2457.6, "b_dds": 32, "b_phase": 32}
    generator = converter | {
        "type": "axis_signal_gen_v6",
        "f_fabric": 153.6,
        "samps_per_clk": 16,
        "interpolation": 1,
        "maxv": 32766,
        "maxv_scale": 1.0,
        "maxlen": 65536,
        "has_dds": True,
        "has_mixer": False,
        "complex_env": True,
    }
    readout = converter | {
        "ro_type": "axis_dyn_readout_v1" if case.dynamic else "axis_readout_v2",
        "f_output": RATE,
        "has_outsel": True,
        "iq_offset": -0.5,
        "buf_maxlen": 1024,
        "has_edge_counter": False,
        "has_weights": True,
        "wgt_maxlen": 1024,
        "trigger_type": "dport",
        "trigger_port": 0,
    }
    processor = {"type": "qick_processor" if case.tproc == 2 else "axis_tproc64x32_x8", "revision": 27, "f_time": 350.0}
    channels = range(len(case.qubits))
    return QickConfig(
        {
            "sw_version": get_version(),
            "refclk_freq": 245.76,
            "gens": [generator | {"tproc_ch": channel} for channel in channels],
            "readouts": [
                readout | {"trigger_bit": channel} | ({"tproc_ctrl": 4 + channel} if case.dynamic else {}) | changes
                for channel in channels
            ],
            "tprocs": [
                processor | {"output_pins": [], "dreg_qty": 16, "pmem_size": 4096, "dmem_size": 4096, "wmem_size": 1024}
            ],
        }
    )


def usual_readout(program, channel, samples=SAMPLES, **options):
    options = {} if "tproc_ctrl" in program.soccfg["readouts"][channel] else options
    program.declare_readout(channel, samples / RATE if program.USER_DURATIONS else samples, **options)


def new_program(case, soccfg, board, prepared, delay_us, declare=usual_readout):
    """A lab's own program. The board is told what it prepares, since no tProc runs here."""
    megahertz = dict(enumerate(500 + tone / 1e6 for tone in case.tones))

    class First(AveragerProgram):
        def initialize(self):
            for channel, frequency in megahertz.items():
                self.declare_gen(channel)
                declare(self, channel, freq=frequency, gen_ch=channel)
                self.set_pulse_registers(
                    channel, style="const", freq=self.freq2reg(frequency), phase=0, gain=9, length=60
                )

        def body(self):
            self.measure(list(megahertz), list(megahertz), adc_trig_offset=self.us2cycles(delay_us), syncdelay=1000)

    class Second(AveragerProgramV2):
        def _initialize(self, cfg):
            for channel, frequency in megahertz.items():
                self.declare_gen(channel)
                declare(self, channel, freq=frequency, gen_ch=channel)
                if case.dynamic:
                    self.add_readoutconfig(channel, f"ro{channel}", freq=frequency, gen_ch=channel)
                    self.send_readoutconfig(channel, f"ro{channel}", t=0)
                self.add_pulse(channel, f"p{channel}", style="const", freq=frequency, phase=0, gain=0.1, length=0.4)

        def _body(self, cfg):
            for channel in megahertz:
                self.pulse(channel, f"p{channel}", t=0)
            self.trigger(ros=list(megahertz), t=delay_us)

    reps = len(prepared)
    program = Second(soccfg, reps, 100) if case.tproc == 2 else First(soccfg, {"reps": reps, "rounds": case.rounds})
    program.compile()
    board.known[id(program.binprog)] = program, prepared, delay_us
    return program


class Buffer(AxisWeightedBuffer):
    """The vendor's driver, of a buffer that has the older firmware's repeated first sample. Only the DMA is ours."""

    FIRST_OUT_SAMPLE_BUG_FIX = False

    def __init__(self, settings):
        self._cfg, self.switch_buf, self.switch_wgt = settings, None, None
        self.buf_buff, self.wgt_buff = (np.zeros(settings[key], np.int32) for key in ("buf_maxlen", "wgt_maxlen"))
        self.dma_buf, self.dma_wgt = SimpleNamespace(recvchannel=self), mock.Mock()
        self.memory = np.zeros((settings["buf_maxlen"], 2), np.int16)

    def disable(self, *_):
        pass

    _start_transfer = _stop_transfer = wait = disable

    def transfer(self, target, nbytes):
        assert nbytes <= target.nbytes, "PYNQ refuses a transfer that is larger than its buffer"
        samples = np.roll(self.memory, -self.buf_dr_addr_reg, axis=0)[: nbytes // 4]
        target[: len(samples)], self.transferred = samples.view(np.int32)[:, 0], nbytes


class Board:
    def __init__(self, case):
        self.case, self.known, self.shot = case, {}, 0
        self.weights, self.lengths = {}, {}
        self.drivers = [Buffer(settings) for settings in firmware(case)["readouts"]]

    def __getattr__(self, name):
        """The driver's other calls change nothing here."""
        return lambda *_, **__: None

    def load_bin_program(self, binary, load_mem):
        _, self.prepared, self.delay_us = self.known[id(binary)]

    def load_weights(self, channel, weights):
        self.drivers[channel].load_weights(np.array(weights, np.int16))
        self.weights[channel] = self.drivers[channel].wgt_buff[: len(weights)].view(np.int16).reshape(-1, 2) @ [1, 1j]

    def config_buf(self, channel, length):
        self.drivers[channel].config_buf(length=length)

    def config_avg(self, channel, length, **_):
        self.lengths[channel] = length

    def start_tproc(self):
        self.buffers = {channel: [] for channel in self.lengths}
        for levels in self.prepared:
            for channel, length in self.lengths.items():
                times = 1000 * (self.delay_us + np.arange(length) / RATE)
                mixed = arriving(self.case, levels, self.shot, times) * np.exp(
                    -2e-9j * np.pi * self.case.tones[channel] * times
                )
                samples = np.floor(self.case.gain * mixed.view(float)).view(complex)
                if channel in self.weights:
                    samples = ((samples * self.weights[channel]).view(float) // 2**16).view(complex)
                self.buffers[channel].append(samples.view(float).reshape(-1, 2))
            self.shot += 1

    def start_readout(self, *_, **__):
        self.start_tproc()

    def get_tproc_counter(self, addr):
        return len(self.prepared)

    def get_decimated(self, ch, address, length):
        samples = np.concatenate(self.buffers[ch])
        self.drivers[ch].memory[: len(samples)] = samples
        return self.drivers[ch].transfer_buf(address, length)

    def get_accumulated(self, ch, address=0, length=None):
        return np.sum(self.buffers[ch], axis=1).astype(np.int64)

    def poll_data(self):
        return [(len(self.prepared), ([self.get_accumulated(channel) for channel in self.buffers], None))]


def acquire(case, script):
    board, soccfg = Board(case), firmware(case, has_weights=case.weighted)

    def make_program(states, reps, delay_us, declare=usual_readout):
        return new_program(case, soccfg, board, [levels_of(case, states)] * reps, delay_us, declare)

    script.acquire(board, make_program, case.delay / 1000)
    board.start_tproc = failing_after(len(script.ROUND) + 1, board.start_tproc)
    keeps_whole_rounds(script, lambda path: script.acquire(board, make_program, 0.2, path), script.LONGEST_BLOCK)

    def of_length(samples):
        declare = partial(usual_readout, samples=samples)
        script.acquire(board, partial(make_program, declare=declare), 0.2, f"{samples}.npz")

    # These would fill the buffer exactly, or leave too little of it for the driver's own extra samples.
    for samples in (128, 341, 512, 1020):
        board = Board(case)
        board.start_tproc = failing_after(len(script.ROUND), board.start_tproc)
        refuses("own trouble", of_length, samples)
        assert np.load(f"{samples}.npz")["traces_0"].shape[1] == samples
    refuses("holds 1024", of_length, 1023)


def acquired(case, prepared, delay_us, options=lambda program: {}, declare=usual_readout):
    board = Board(case)
    program = new_program(case, firmware(case), board, prepared, delay_us, declare)
    program.rounds = 1
    program.acquire(board, progress=False, **options(program))
    return program


def read(case, loader, prepared):
    def declare(program, channel, **options):
        loader.declare(program, channel, channel, **options)

    for words, change in (
        ("no weighted", {"has_weights": False}),
        ("holds 8", {"wgt_maxlen": 8}),
        ("512", {"f_output": 512}),
    ):
        refuses(words, new_program, case, firmware(case, **change), Board(case), prepared, 0.2, declare)
    detuned = SimpleNamespace(**vars(case) | {"tones": [tone + 25e6 for tone in case.tones]})
    refuses("MHz", new_program, detuned, firmware(case), Board(case), prepared, 0.2, declare)
    program = acquired(case, prepared, loader.delay_us(), lambda _: loader.acquisition(case.qubits), declare)
    lengths = [declared["length"] for declared in program.ro_chs.values()]
    return np.hstack(program.get_shots()), [
        sums[..., 0] / n for sums, n in zip(program.get_raw(), lengths, strict=True)
    ]


def integrate(case, prepared):
    sums = np.hstack(acquired(case, prepared, case.delay / 1000).get_raw()) @ [1, 1j]
    return sums / SAMPLES + (0.5 + 0.5j) if case.means else sums


def cut(case, loader, prepared):
    def options(program):
        return loader.acquisition(program, case.qubits, are_means=case.means, remove_offset=case.means)

    angles = np.array([entry["qick"]["angle"] for entry in loader.QUBITS])
    results = (np.load("points.npy") * np.exp(-1j * angles)).real
    return np.hstack(acquired(case, prepared, case.delay / 1000, options).get_shots()), results.T


def play(case, waveforms):
    soccfg = firmware(case)

    class Shaped(AveragerProgramV2):
        def _initialize(self, cfg):
            self.declare_gen(0)
            self.add_envelope(0, "designed", *waveforms.qick(soccfg, 0, 0.2))
            self.add_pulse(0, "readout", style="arb", envelope="designed", freq=500, phase=0, gain=1)

        def _body(self, cfg):
            self.pulse(0, "readout", t=0)

    program = Shaped(soccfg, 1, 100)
    counts = program.envelopes[0]["envs"]["designed"]["data"] @ [1, 1j]
    return counts / soccfg.get_maxv(0), 1e-6 * program.get_pulse_param("readout", "total_length") / len(counts)


serve(acquire, read, integrate, cut, play)
