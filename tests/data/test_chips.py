"""Files of several qubits, sweeps and repeated measurements, written by xarray, h5py, pandas and NumPy themselves."""

import json
import re
import shlex

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import kerr_readout as kr
from kerr_readout.data.reader import open_lab_file
from kerr_readout.data.shot_file import ShotFile
from kerr_readout.data.spec import FileSpec

QUBITS, AMPLITUDES, SHOTS = ["q4", "qA2", "q10"], [0.3, 0.1, 0.2], 40
DIMS = ("qubit", "amplitude", "round", "state", "shot")
_NOISE = np.random.default_rng(0).normal(size=(3, 3, 2, 2, SHOTS, 2)) @ [1, 1j]
ALL = xr.DataArray(
    (_NOISE + 3 * np.arange(36).reshape(3, 3, 2, 2, 1)).round(4),
    {"qubit": QUBITS, "amplitude": AMPLITUDES, "state": [0, 1], "shot": np.arange(SHOTS)},
    DIMS,
)
SWEEP = ALL.isel(round=0)
CHIP = SWEEP.isel(amplitude=0, drop=True)
ROUNDS = ALL.isel(amplitude=0, drop=True)
LABELS = np.repeat([0, 1], SHOTS)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check(path, expected, names=QUBITS, **options):
    """Every point is at its own qubit, setting, round and state, and nowhere else."""
    file = open_lab_file(FileSpec(path, **options))
    whole = expected.expand_dims([dim for dim in DIMS if dim not in expected.dims]).transpose(*DIMS)
    settings = [(value,) for value in AMPLITUDES] if "amplitude" in expected.dims else [()]
    assert (sorted(file.qubits), file.settings, len(file.rounds)) == (sorted(names), settings, whole.sizes["round"])
    for place in file.places:
        shots = file.open(place).load()
        own = whole.values[names.index(place.name), settings.index(place.setting), place.round]
        for state, wanted in enumerate(own):
            found = shots.traces[shots.labels == state]
            np.testing.assert_allclose(found, np.stack([wanted.real, wanted.imag], axis=1)[:, None], atol=1e-4)
    return file


def quadratures(array):
    return xr.Dataset({"I": array.real, "Q": array.imag})


def table(array):
    return quadratures(array).to_dataframe().reset_index()


def key_in(error):
    """The first key that a message offers for data.axes, as the options that it stands for."""
    key = shlex.split(re.search(r"'data\.axes=[^']*'", str(error.value))[0])[0]
    return {"axes": dict(entry.split(":") for entry in key.partition("=")[2].strip("{}").split(","))}


@pytest.mark.slow
@given(st.permutations(DIMS), st.sampled_from(["scipy", "netcdf4"]))
def test_named_axes_may_come_in_any_order(tmp_path_factory, dims, engine):
    path = tmp_path_factory.mktemp("axes") / "shots.h5"
    quadratures(ALL.transpose(*dims)).to_netcdf(path, engine=engine)
    check(path, ALL)


def test_an_array_a_state_beside_rotated_copies_outcomes_and_fit_results():
    runs = CHIP.rename(shot="n_runs")
    arrays = {
        f"{part}{state}{ending}": getattr(runs.isel(state=index, drop=True), side) * factor
        for index, state in enumerate("ge")
        for part, side in (("I", "real"), ("Q", "imag"))
        for ending, factor in (("", 1), ("_rot", -1))
    }
    extras = {"state": arrays["Ig"] > 0, "iw_angle": ("qubit", [1.0, 2.0, 3.0]), "gg": ("qubit", [0.9, 0.8, 0.7])}
    xr.Dataset(arrays | extras).to_netcdf("shots.h5", engine="scipy")
    file = check("shots.h5", CHIP)
    assert "axes: qubit = qubit, n_runs = shot" in file.open(file.places[0]).describe()


def test_axes_with_no_names_are_settled_by_lists_or_by_the_key_in_the_message():
    arrays = {
        f"{part}{state}_data": getattr(CHIP.values[:, index], side)
        for index, state in enumerate("ge")
        for part, side in (("I", "real"), ("Q", "imag"))
    }
    np.savez("listed.npz", qubits=QUBITS, **arrays)
    check("listed.npz", CHIP)
    np.savez("bare.npz", **arrays)
    with pytest.raises(kr.InputError, match="not clear which axis") as error:
        kr.read_records("bare.npz")
    check("bare.npz", CHIP, ["q0", "q1", "q2"], **key_in(error))
    np.save("cube.npy", CHIP.values)
    check("cube.npy", CHIP, ["q0", "q1", "q2"], axes=("qubit", "state", "shot"))


def test_qubits_are_not_taken_for_time_when_the_labels_settle_the_shots():
    values = CHIP.values.reshape(3, -1).T
    np.savez("shots.npz", I=values.real, Q=values.imag, labels=LABELS)
    with pytest.raises(kr.InputError, match=r"data\.dt is needed") as error:
        kr.read_records("shots.npz")
    check("shots.npz", CHIP, ["q0", "q1", "q2"], **key_in(error))


@pytest.mark.parametrize("form", ["matrix", "second file", "strings", "from the right"])
def test_each_qubit_has_its_own_labels(form):
    random = np.random.default_rng(0)
    labels, values = random.integers(2, size=(60, 3)), random.normal(size=(60, 3)) * (1 + 1j)
    strings = ["".join(map(str, row)) for row in (labels[:, ::-1] if form == "from the right" else labels)]
    options = {"bit_order": "right"} if form == "from the right" else {}
    if form == "matrix":
        np.savez("shots.npz", iq=values, labels=labels)
    elif form == "second file":
        np.savez("shots.npz", iq=values)
        np.save("labels.npy", labels)
        options = {"labels": "labels.npy"}
    else:
        np.savez("shots.npz", iq=values, labels=strings, qubits=["q0", "q1", "q2"])
    found = kr.read_records("shots.npz", **options)
    assert np.transpose([own.labels for own in found.values()]).tolist() == labels.tolist()
    np.testing.assert_allclose(found["q2"].traces[:, 0, 0], values[:, 2].real)


def test_joint_states_along_an_axis_and_two_axes_of_shots():
    values = np.random.default_rng(0).normal(size=(4, 2, 5, 6))
    coordinates = {"prepared": ["gg", "ge", "eg", "ee"], "qubit": ["left", "right"], "shot": np.arange(6)}
    signal = xr.DataArray(values, coordinates, ("prepared", "qubit", "repetition", "shot"))
    signal.to_dataset(name="signal").to_netcdf("shots.nc")
    right = kr.read_records("shots.nc", qubit="right")
    np.testing.assert_array_equal(right.traces.ravel(), values[:, 1].ravel())
    assert (right.states, right.labels.tolist()) == (("g", "e"), np.repeat([0, 1, 0, 1], 30).tolist())


def test_each_qubit_has_an_array_and_coordinates_of_its_own():
    variables = {}
    for name in QUBITS:
        own = SWEEP.sel(qubit=name, drop=True)
        pair = xr.concat([own.real, own.imag], "ReIm").transpose(..., "ReIm")
        renamed = pair.rename(amplitude=f"ro_amplitudes{name}", state=f"qubit_states{name}", shot="loops")
        variables[f"out_{len(variables)}"] = renamed.assign_attrs(qubit=name)
    xr.Dataset(variables).to_netcdf("shots.hdf5", engine="netcdf4")
    assert str(check("shots.hdf5", SWEEP).swept[0]) == "ro_amplitudes"


@pytest.mark.parametrize("pattern", ["{q}/{p}_{s}", "run/{q}/{s}/{p}", "{p}_{s}_{q}", "{q}.{p}{s}"])
def test_a_qubit_in_the_name_of_a_group_or_of_an_array(pattern):
    with h5py.File("shots.h5", "w") as file:
        for (qubit, state), _ in np.ndenumerate(CHIP.values[..., 0]):
            for part, side in (("I", np.real), ("Q", np.imag)):
                file[pattern.format(q=QUBITS[qubit], p=part, s="ge"[state])] = side(CHIP.values[qubit, state])
    check("shots.h5", CHIP)


def test_numbered_streams_and_quantifys_numbered_outputs():
    streams = {
        f"{part}_{state}{number + 1}": getattr(CHIP.values[number, index], side)
        for number in range(3)
        for index, state in enumerate("ge")
        for part, side in (("I", "real"), ("Q", "imag"))
    }
    np.savez("streams.npz", **streams)
    check("streams.npz", CHIP, ["q1", "q2", "q3"])
    rows = SWEEP.values.reshape(3, -1)
    outputs = {
        f"y{2 * number + index}": ("dim_0", side(rows[number]), {"name": f"{part}{number}"})
        for number in range(3)
        for index, (part, side) in enumerate((("I", np.real), ("Q", np.imag)))
    }
    settables = {
        "x0": ("dim_0", np.tile(LABELS, 3), {"name": "prepared_state"}),
        "x1": ("dim_0", np.repeat(AMPLITUDES, 2 * SHOTS), {"name": "knob", "units": "V"}),
    }
    xr.Dataset(outputs, settables).to_netcdf("dataset.hdf5", engine="netcdf4")
    assert str(check("dataset.hdf5", SWEEP, ["q0", "q1", "q2"]).swept[0]) == "knob (V)"


def test_groups_of_other_names_are_qubits_if_the_user_says_so():
    with h5py.File("shots.h5", "w") as file:
        file["labels"] = LABELS
        for name, values in zip(["alice", "bob", "eve"], CHIP.values, strict=True):
            file[f"{name}/I"], file[f"{name}/Q"] = values.real.ravel(), values.imag.ravel()
    with pytest.raises(kr.InputError, match="Several groups") as error:
        kr.read_records("shots.h5")
    check("shots.h5", CHIP, ["alice", "bob", "eve"], **key_in(error))


def structured(values, **more):
    return np.rec.fromarrays([values.real, values.imag, *more.values()], names=["i", "q", *more])


@pytest.mark.parametrize("names", [["B2", "D1", "A5"], [0, 1, 4]])
@pytest.mark.parametrize("form", ["state field", "state key", "rounds", "plain rounds", "sweep"])
def test_json_keys(names, form):
    def keyed(array, pack, steps=None):
        steps = [names, *(steps or map(range, array.shape[1:-1]))]
        entries = (
            ([step[n] for step, n in zip(steps, index, strict=True)], array.values[index])
            for index in np.ndindex(array.shape[:-1])
        )
        return {json.dumps(key): pack(values) for key, values in entries}, array

    by_round = ROUNDS.transpose("qubit", "state", "round", "shot")
    with_field = {
        json.dumps(n): structured(own.ravel(), state=LABELS) for n, own in zip(names, CHIP.values, strict=True)
    }
    arrays, expected = {
        "state field": (with_field, CHIP),
        "state key": keyed(CHIP, structured),
        "rounds": keyed(by_round, structured),
        "plain rounds": keyed(by_round, lambda values: np.stack([values.real, values.imag], axis=1)),
        "sweep": keyed(SWEEP, structured, [AMPLITUDES, range(2)]),
    }[form]
    np.savez("data.npz", **arrays)
    check("data.npz", expected, list(map(str, names)))


@pytest.mark.parametrize("form", ["csv", "shuffled rounds", "hdf5", "compound", "semicolons"])
def test_a_table_with_columns_for_the_qubit_the_setting_and_the_round(form):
    frame = table(ALL).assign(MSR=lambda f: np.hypot(f.I, f.Q), pi_amp=lambda f: 0.4 * f.state, fridge=7)
    frame = frame.assign(qubit_frequency=frame.qubit.map({"q4": 4e9, "qA2": 5e9, "q10": 6e9}), result=frame.I > 50)
    if form == "shuffled rounds":
        frame["shot"] += SHOTS * frame.state
        frame = frame.sample(frac=1, random_state=0).sort_values("amplitude", key=lambda a: a.map(AMPLITUDES.index))
    if form in ("hdf5", "compound"):
        columns = {name: own.to_numpy("S" if name == "qubit" else None) for name, own in frame.items()}
        with h5py.File("shots.csv", "w") as file:
            file.update(
                columns if form == "hdf5" else {"table": np.rec.fromarrays(columns.values(), names=list(columns))}
            )
    else:
        frame.to_csv("shots.csv", **({"sep": ";", "decimal": ","} if form == "semicolons" else {}))
    file = check("shots.csv", ALL)
    described = file.open(file.places[0]).describe()
    assert all(name in described for name in frame.columns)
    assert "column state = state" in described
    assert "time" not in described


def test_columns_for_each_qubit_or_for_each_state():
    columns = {
        f"{part}_{name}": side(own).ravel()
        for name, own in zip(QUBITS, CHIP.values, strict=True)
        for part, side in (("I", np.real), ("Q", np.imag))
    }
    pd.DataFrame(columns).assign(state=LABELS).to_csv("wide.csv")
    check("wide.csv", CHIP)
    ground, excited = CHIP.values[0]
    pd.DataFrame({"Ig": ground.real, "Qg": ground.imag, "Ie": excited.real, "Qe": excited.imag}).to_csv("states.csv")
    check("states.csv", CHIP.isel(qubit=0, drop=True), ["q0"])


@pytest.mark.parametrize("name", ["power (dBm)", "knob"])
def test_a_setting_beside_one_real_signal_is_no_channel(name):
    frame = table(SWEEP.isel(qubit=0, drop=True)).rename(columns={"amplitude": name, "I": "signal"})
    frame[[name, "signal", "state"]].to_csv("shots.csv", index=False)
    options = {}
    if name == "knob":
        with pytest.raises(kr.InputError, match="depends on the column knob") as error:
            kr.read_records("shots.csv")
        options = key_in(error)
    with pytest.raises(kr.InputError, match=r"data\.setting=0\.3"):
        kr.read_records("shots.csv", **options)
    found = kr.read_records("shots.csv", setting=0.1, **options)
    np.testing.assert_allclose(found.traces.ravel(), SWEEP.values[0, 1].real.ravel())
    assert len(kr.read_records("shots.csv", axes={name: "ignore"})) == 6 * SHOTS


@pytest.mark.parametrize(
    "prepared", ["prepared", "prep_state", "initial_state", "prep", "Preparation", "state_prepared", "true_label"]
)
@pytest.mark.parametrize("form", ["csv", "npz"])
def test_a_state_that_the_labs_threshold_read_is_neither_the_labels_nor_a_sample(prepared, form):
    signal = CHIP.real.values[0].ravel()
    frame = pd.DataFrame({"state": (signal > 3.5).astype(int), "signal": signal, prepared: LABELS})
    frame.to_csv("shots.csv", index=False)
    np.savez("shots.npz", **frame)
    shots = kr.read_records(f"shots.{form}")
    assert shots.labels.tolist() == LABELS.tolist()
    np.testing.assert_allclose(shots.traces, signal[:, None, None], atol=1e-4)


@pytest.mark.parametrize("form", ["csv", "npz"])
def test_the_printout_names_the_column_that_gave_the_states(form):
    frame = table(CHIP.isel(qubit=0, drop=True)).rename(columns={"state": "prep"}).assign(state=lambda f: f.I > 3.5)
    frame.to_csv("shots.csv", index=False)
    np.savez("shots.npz", **frame)
    file = check(f"shots.{form}", CHIP.isel(qubit=0, drop=True), ["q0"])
    assert "column prep = state" in file.open(file.places[0]).describe()


def test_where_nothing_gives_the_states_a_column_of_unknown_meaning_is_offered_as_them():
    table(CHIP).rename(columns={"state": "gate"}).to_csv("shots.csv")
    with pytest.raises(kr.InputError, match="depends on the column gate") as error:
        kr.read_records("shots.csv")
    check("shots.csv", CHIP, **key_in(error))


@pytest.mark.parametrize("form", ["a column", "columns a state", "a file a state"])
def test_where_the_states_are_given_a_column_of_unknown_meaning_is_offered_as_something_else(form):
    frame = table(CHIP).rename(columns={"qubit": "device"})
    ground, excited = (own.drop(columns="state").reset_index(drop=True) for _, own in frame.groupby("state"))
    if form == "columns a state":
        frame = ground.rename(columns={"I": "Ig", "Q": "Qg"}).assign(Ie=excited.I, Qe=excited.Q)
    for name, own in {"shots": frame, "g": ground, "e": excited}.items():
        own.to_csv(f"{name}.csv", index=False)
    path = {"g": "g.csv", "e": "e.csv"} if form == "a file a state" else "shots.csv"
    with pytest.raises(kr.InputError, match="depends on the column device") as error:
        kr.read_records(path)
    check(path, CHIP, **key_in(error))


def test_a_qubit_that_occurs_once_is_named_as_a_slip():
    frame = table(CHIP)
    frame.loc[3, "qubit"] = "q44"
    frame.to_csv("shots.csv", index=False)
    with pytest.warns(UserWarning, match="only line 5 has the qubit 'q44'"):
        shots = kr.read_records("shots.csv")
    assert {name: len(own) for name, own in shots.items()} == {"q4": 79, "qA2": 80, "q10": 80}


def test_the_bar_of_a_ket_separates_no_columns():
    table(CHIP).replace({"state": {0: "|0>", 1: "|1>"}}).to_csv("shots.csv")
    check("shots.csv", CHIP)


def test_a_column_that_the_signal_does_not_depend_on_is_named_and_passed_over():
    table(CHIP).assign(batch=lambda frame: frame.shot // 10).to_csv("shots.csv")
    file = check("shots.csv", CHIP)
    assert "not used: batch" in file.open(file.places[0]).describe()


@pytest.mark.parametrize("form", ["axis", "array", "wide table", "long table"])
def test_traces_of_several_qubits(form):
    traces = np.random.default_rng(0).normal(size=(2, 20, 7)).round(3)
    labels, qubits = np.arange(20) % 2, np.repeat(["q1", "q7"], 20)
    named = xr.DataArray(traces, {"qubit": ["q1", "q7"], "state": ("shot", labels)}, ("qubit", "shot", "time"))
    if form == "axis":
        named.to_dataset(name="adc").to_netcdf("shots.dat")
    elif form == "array":
        with h5py.File("shots.dat", "w") as file:
            file.update(records=traces.reshape(40, 7), labels=np.tile(labels, 2), qubit=qubits.astype("S"))
    elif form == "wide table":
        pd.DataFrame(traces.reshape(40, 7)).assign(qubit=qubits, label=np.tile(labels, 2)).to_csv("shots.dat")
    else:
        named.to_dataframe("signal").to_csv("shots.dat")
    found = kr.read_records("shots.dat", dt="2ns")
    np.testing.assert_allclose([found[name].traces[..., 0] for name in ("q1", "q7")], traces)
    assert found["q7"].labels.tolist() == labels.tolist()


@pytest.mark.parametrize("name", ["mystery", "channel"])
def test_an_axis_of_unknown_meaning_is_neither_time_nor_pooled(name):
    quadratures(CHIP.drop_vars("qubit").rename(qubit=name)).to_netcdf("shots.nc")
    with pytest.raises(kr.InputError, match=f"not clear what {name} of I") as error:
        kr.read_records("shots.nc")
    check("shots.nc", CHIP, ["q0", "q1", "q2"], **key_in(error))


def test_an_axis_with_values_of_its_own_is_a_setting_even_in_units_of_time():
    quadratures(SWEEP.rename(amplitude="knob")).to_netcdf("knob.nc")
    check("knob.nc", SWEEP)
    lengths = SWEEP.rename(amplitude="readout_length")
    lengths.readout_length.attrs["units"] = "us"
    quadratures(lengths).to_netcdf("lengths.nc")
    check("lengths.nc", SWEEP)


def test_averages_over_the_shots_are_refused():
    quadratures(SWEEP.mean("shot")).to_netcdf("shots.nc")
    with pytest.raises(kr.InputError, match="holds averages"):
        kr.read_records("shots.nc")


@pytest.mark.parametrize("states", ["ge", "gef"])
def test_a_matrix_whose_attributes_name_its_columns(states):
    labels = np.arange(600) % len(states)
    values = np.random.default_rng(0).normal(size=(600, 2)) + 4 * labels[:, None]
    with h5py.File("shots.hdf5", "w") as file:
        file["Experimental Data/Data"] = np.column_stack([np.arange(600), values])
        names = {"sweep_parameter_names": [b"Transient time"], "value_names": [b"Q", b"I"]}
        file["Experimental Data"].attrs.update(names | {"sweep_parameter_units": [b"s"], "value_units": [b"V", b"V"]})
        file["Analysis/covar"] = np.eye(3)
        for index in range(5100 if states == "ge" else 0):
            file.create_group(f"Snapshot/instruments/awg/parameters/p{index}")
    with pytest.raises(kr.InputError, match=rf"data\.labels=alternating 'data\.states=\[{','.join(states)}\]'"):
        kr.read_records("shots.hdf5")
    found = kr.read_records("shots.hdf5", labels="alternating", states=tuple(states))
    np.testing.assert_array_equal(found.traces[:, 0], values[:, ::-1])


def test_keys_choose_a_part_and_name_what_there_is():
    quadratures(ALL).to_netcdf("shots.nc")
    found = kr.read_records("shots.nc", qubit=["q10", "q4"], setting=np.float32(0.2).item(), round=1)
    assert list(found) == ["q4", "q10"]
    np.testing.assert_allclose(found["q10"].traces[:, 0, 0], ALL.values[2, 2, 1].real.ravel())
    for options, words in [
        ({"qubit": "q5"}, "has q4, qA2, q10"),
        ({"setting": 0.25}, "has 0.3, 0.1, 0.2"),
        ({"round": 2}, "from 0 to 1"),
        ({"axes": ("qubit", "shot")}, "lists 2 axes, but I has 5"),
        ({"axes": {"round": "qbit"}}, "must be one of shot"),
    ]:
        with pytest.raises(kr.InputError, match=words):
            kr.read_records("shots.nc", **options)


@pytest.mark.parametrize(
    ("sizes", "limit"),
    [
        ({"qubit": 1001}, "qubits in a file"),
        ({"amplitude": 1001}, "settings"),
        ({"qubit": 200, "amplitude": 200}, "sets of shots"),
    ],
)
def test_limits_are_named_before_any_shot_is_read(sizes, limit, monkeypatch):
    with h5py.File("shots.h5", "w") as file:
        signal = file.create_dataset("signal", (*sizes.values(), 2, 5000), "f4")
        for axis, name in zip(signal.dims, (*sizes, "state", "shot"), strict=True):
            axis.label = name
    monkeypatch.setattr(ShotFile, "traces", None)
    with pytest.raises(kr.InputError, match=f"{limit}, and the limit is"):
        kr.read_records("shots.h5")


@pytest.mark.parametrize("slips", [["2"], ["gg", "ee"]])
def test_a_label_that_occurs_once_is_named_as_a_slip(slips):
    frame = table(CHIP.isel(qubit=0, drop=True))
    frame["state"] = frame.state.map(dict(enumerate("01" if slips == ["2"] else "ge")))
    frame.loc[[7, 9][: len(slips)], "state"] = slips
    frame.to_csv("shots.csv")
    with pytest.raises(kr.InputError, match=f"has the label '({'|'.join(slips)})', so it looks like a slip"):
        kr.compare("shots.csv")
