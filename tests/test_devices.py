from functools import partial

import numpy as np
import torch

import kerr_readout as kr
from kerr_readout.simulate import split_step


def test_no_tensor_is_made_on_the_default_device(monkeypatch):
    """With "meta" as the default, a tensor made without its device fails here as it would beside a GPU's."""
    monkeypatch.setattr(split_step, "FusedMeasurement", partial(split_step.TensorMeasurement, device="cpu"))
    system, reservoir = kr.System(drive=0.5, qubit_decay=0.2), kr.KerrReservoir.random()

    def compute():
        traces = kr.Simulator(system, duration=0.25).records(2).traces
        state = kr.conditional_state(system, traces, 0.025, [1, 1, 1, 1])
        return reservoir(traces, 0.025).numpy(), state.populations, kr.state_posterior(system, traces, 0.025)

    expected = compute()
    with torch.device("meta"):
        for found, wanted in zip(compute(), expected, strict=True):
            np.testing.assert_array_equal(found, wanted)
