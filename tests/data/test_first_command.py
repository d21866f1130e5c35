"""A lab's file gives its right values at once, or after the key that a question suggests."""

import itertools
import json
import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import yaml

import kerr_readout as kr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHARED = Path(__file__).parents[3] / "shared/data"
LABELS = np.arange(400) % 2
STATES = np.array(["g", "e"])[LABELS]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


POINTS = 0.1 * noise(400) + np.where(LABELS, -1.1 - 0.55j, -1.2 + 0.05j)


def values(shots):
    return np.squeeze(shots.traces @ [1, 1j])


def suggested(message):
    """Each set of keys that a message suggests, as arguments."""
    for phrase in re.findall(r"(?:'data\.[^']+' ?|data\.\w+=[\w.]*\w ?)+", message.split("\n")[0]):
        pairs = (word.removeprefix("data.").split("=") for word in shlex.split(phrase))
        yield {
            key: int(own) if "_axis" in key else yaml.load(own.replace(":", ": "), yaml.BaseLoader)
            for key, own in pairs
        }


def after_one_key(path, **options):
    with pytest.raises(kr.InputError) as question:
        kr.read_records(path, **options)
    return kr.read_records(path, **options | next(suggested(str(question.value))))


def saved(name, table, **options):
    if name.endswith(".npz"):
        np.savez(name, **table)
    elif name.endswith(".mat"):
        scipy.io.savemat(name, table)
    elif name.endswith(".json"):
        Path(name).write_text(json.dumps({key: np.asarray(own).tolist() for key, own in table.items()}))
    elif name.endswith(".npy"):
        np.save(name, np.rec.fromarrays(list(table.values()), names=list(table)))
    else:
        kind = Path(name).suffix[1:].replace("xlsx", "excel")
        getattr(pd.DataFrame(table), f"to_{kind}")(name, **options)
    return name


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".xlsx", ".parquet", ".json", ".npy", ".mat"])
@pytest.mark.parametrize(
    ("size", "phase"), [("mag", "phase_deg"), ("S21_amplitude", "S21_phase_rad"), ("magnitude_dB", "angle_deg")]
)
def test_a_magnitude_and_a_phase_become_i_and_q(size, phase, suffix):
    table = {
        phase: np.angle(POINTS, deg="deg" in phase),
        size: 20 * np.log10(abs(POINTS)) if "dB" in size else abs(POINTS),
        "state": LABELS,
    }
    np.testing.assert_allclose(values(kr.read_records(saved("shots" + suffix, table))), POINTS, rtol=1e-9)


def test_a_phase_is_known_by_its_unit_and_in_every_layout():
    size, degrees = abs(POINTS), np.angle(POINTS, deg=True)
    with h5py.File("quantify.h5", "w") as file:
        for key, own, name, unit in (("x0", LABELS, "state", ""), ("y0", size, "a", "V"), ("y1", degrees, "b", "deg")):
            file.create_dataset(key, data=own).attrs.update(name=name, units=unit)
    wide = {
        f"{part}_{n} ({unit})": own
        for n in range(9)
        for part, unit, own in (("mag", "V", size), ("phase", "°", degrees))
    }
    on_an_axis = xr.Dataset(
        {"signal": (("shot", "part"), np.c_[degrees, size]), "state": ("shot", LABELS)},
        {"part": ["phase (deg)", "mag"]},
    )
    for source in (
        "quantify.h5",
        saved("units.csv", {"state": STATES, "S21 (V)": size, "Lock-in (deg)": degrees}),
        saved("traces.csv", {"state": STATES} | wide),
        on_an_axis,
        saved("lock-in.csv", {"state": STATES, "R": size, "Theta_deg": degrees}),
        xr.Dataset(
            {"data": (("shot", "dim_1"), np.c_[size, degrees], {"units": ["V", "deg"]}), "state": ("shot", LABELS)}
        ),
    ):
        np.testing.assert_allclose(kr.read_records(source, dt="1ns").traces[:, -1] @ [1, 1j], POINTS, rtol=1e-9)
    by_state = {
        f"{part}_{state}": own[state == STATES] for state in "ge" for part, own in (("mag", size), ("phase", degrees))
    }
    for name in ("states.npz", "states.csv"):
        shots = after_one_key(saved(name, by_state))
        np.testing.assert_allclose(values(shots), np.r_[POINTS[::2], POINTS[1::2]], rtol=1e-9)


def test_a_phase_of_unknown_unit_is_asked_about_and_i_and_q_go_before_it():
    polar = {"amplitude": abs(POINTS), "phase": np.angle(POINTS), "state": STATES}
    with pytest.raises(kr.InputError, match=r"data\.phase_unit=degrees or data\.phase_unit=radians"):
        kr.read_records(saved("polar.csv", polar))
    np.testing.assert_allclose(values(kr.read_records("polar.csv", phase_unit="radians")), POINTS)
    for i, q in (("I", "Q"), ("In-phase", "Quadrature")):
        both = saved("both.csv", polar | {i: 2 * POINTS.real, q: 2 * POINTS.imag})
        np.testing.assert_allclose(values(kr.read_records(both)), 2 * POINTS)


JOINT = ["".join(bits) for bits in itertools.product("01", repeat=3)]


def of_joint_state(name):
    """(shots, qubits), with qubit 0 on the right."""
    return noise(60, 3, seed=int(name, 2)) + 9 * np.array([int(bit) for bit in name[::-1]])


def qiskit_result(names):
    def result(state, name):
        memory = of_joint_state(state).view(float).reshape(60, 3, 2).tolist()
        return {"meas_level": 1, "meas_return": "single", "header": {"name": name}, "data": {"memory": memory}}

    Path("result").write_text(json.dumps({"results": list(map(result, JOINT, names))}))
    return "result"


def require_own_states(chip):
    assert len(chip) == 3
    for shots in chip.values():
        assert shots.counts.tolist() == [240, 240]
        np.testing.assert_array_equal(values(shots).real > 4.5, shots.labels)


def joint_sources():
    points, names = np.concatenate([of_joint_state(name) for name in JOINT]), np.repeat(JOINT, 60)
    for name in JOINT:
        np.save(f"iq_{name}.npy", of_joint_state(name))
    columns = {
        f"{part}_q{n}": own[:, at]
        for at, n in ((2, 10), (0, 2), (1, 9))
        for part, own in (("I", points.real), ("Q", points.imag))
    }
    yield [f"iq_{name}.npy" for name in JOINT], {"axes": {1: "qubit"}}
    yield {name: f"iq_{name}.npy" for name in JOINT}, {"axes": {1: "qubit"}, "states": ["g", "e"]}
    yield saved("columns.csv", columns | {"state": names}), {}
    yield saved("numbers.xlsx", columns | {"state": names.astype(int)}), {}
    yield saved("blocks.parquet", columns), {"labels": "blocks", "states": JOINT}
    yield xr.DataArray(points.reshape(8, 60, 3), {"state": JOINT}, ("state", "shot", "qubit")), {}


def test_joint_states_give_each_qubit_its_own_in_the_stated_order():
    for source, options in joint_sources():
        require_own_states(kr.read_records(source, bit_order="right", **options))
        with pytest.raises(kr.InputError, match=r"looks reversed.*Set data\.bit_order=right"):
            kr.read_records(source, **options)
        with pytest.warns(UserWarning, match="looks reversed"):
            kr.read_records(source, bit_order="left", **options)


def test_qiskits_results_have_qubit_0_on_the_right_and_unnamed_ones_are_asked_about():
    require_own_states(kr.read_records(qiskit_result([f"cal_{name}" for name in JOINT])))
    unnamed = qiskit_result([f"circuit-{300 + number}" for number in range(8)])
    require_own_states(after_one_key(unnamed, axes={"experiment": "state"}))
    Path("counts").write_text(json.dumps({"results": [{"meas_level": 2, "data": {"memory": ["0x0", "0x1"]}}]}))
    with pytest.raises(kr.InputError, match="meas_level=1"):
        kr.read_records("counts")


@pytest.mark.parametrize("qubits", [3, 5, 8, 12, 27, 156, 433])
def test_points_of_several_qubits_are_not_taken_for_samples(qubits):
    places = noise(2, qubits, seed=1) if qubits > 8 else np.array([[0], [2]])
    chip = after_one_key(saved("chip.npz", {"records": noise(400, qubits) + places[LABELS], "labels": LABELS}))
    assert [shots.samples for shots in chip.values()] == [1] * qubits


@pytest.mark.parametrize("samples", [12, 40, 200])
def test_plain_traces_need_no_spacing(samples):
    rise = 1 - np.exp(-np.linspace(0, 4, samples))
    traces = noise(400, samples) + 5 + np.where(LABELS, 1, 1j)[:, None] * rise
    assert kr.read_records(saved("traces.npz", {"records": traces, "labels": LABELS})).samples == samples


def test_long_plain_traces_with_a_tone_need_no_spacing():
    tone = np.exp(2j * np.pi * 0.31 * np.arange(400))
    traces = noise(400, 400) + np.where(LABELS, 1, 1j)[:, None] * tone
    assert kr.read_records(saved("traces.npz", {"records": traces, "labels": LABELS})).samples == 400


@pytest.mark.parametrize("suffix", [".npz", ".json", ".mat"])
@pytest.mark.parametrize("seed", range(12))
def test_axes_with_no_names_give_each_qubit_its_own_shots_or_a_question(suffix, seed):
    """In any order, with or without axes of one entry, and however many of their roles are stated."""
    random = np.random.default_rng(seed)
    qubits, samples = random.choice([3, 5]), random.choice([1, 24])
    shots = noise(qubits, 60, samples, 1, seed=seed) + 3 * LABELS[:60, None, None]
    order = random.permutation(4)
    roles = np.array(["qubit", "shot", "time", "round"])[order].tolist()
    stored = shots.transpose(order)
    path = saved(f"chip{suffix}", {"I": stored.real, "Q": stored.imag, "labels": LABELS[:60]})
    some = {str(axis): role for axis, role in enumerate(roles) if role == "qubit" or random.random() < 0.5}
    for axes in (roles, some):
        chip = kr.read_records(path, axes=axes, dt="2ns")
        assert np.allclose([own.traces @ [1, 1j] for own in chip.values()], shots[..., 0])
    with pytest.raises(kr.InputError, match=rf"data\.axes=\{{{roles.index('qubit')}:qubit\}}"):
        kr.read_records(path, dt="2ns" if samples > 1 else None)


def test_a_spare_axis_holds_channels_if_the_user_or_the_name_records_says_so():
    traces = noise(400, 24, 3).real
    path = saved("three.npz", {"adc": traces, "labels": LABELS})
    assert list(after_one_key(path, dt="2ns")) == ["q0", "q1", "q2"]
    assert np.allclose(kr.read_records(path, dt="2ns", axes={2: "channel"}).traces, traces)
    assert np.allclose(kr.read_records(saved("plain.npz", {"records": traces, "labels": LABELS}), dt=1).traces, traces)


def test_one_hot_labels_are_not_cut_along_an_axis_of_their_length():
    path = saved("twice.npz", {"iq": np.stack([POINTS, POINTS]), "labels": np.eye(2)[LABELS]})
    for position in (0, 1):
        assert (kr.read_records(path, axes={0: "round"}, round=position).labels == LABELS).all()
    with pytest.raises(kr.InputError, match="one-hot rows, or each qubit's own labels"):
        kr.read_records(path, axes={0: "qubit"})


def test_a_group_for_each_state_keeps_its_phase():
    with h5py.File("polar.h5", "w") as file:
        for index, state in enumerate("ge"):
            file[f"{state}/mag"] = abs(POINTS[index::2])
            file[f"{state}/phase_deg"] = np.angle(POINTS[index::2], deg=True)
    assert np.allclose(values(kr.read_records("polar.h5")), np.r_[POINTS[::2], POINTS[1::2]])


def test_qubits_in_groups_keep_their_names_beside_an_axis_of_qubits():
    def written(length):
        with h5py.File("chip.h5", "w") as file:
            file["labels"] = LABELS
            for sign, name in ((1, "q3"), (-1, "q7")):
                file[f"{name}/iq"] = np.tile(sign * POINTS, (length, 1))
                file[f"{name}/iq"].dims[0].label = "qubit"
        return "chip.h5"

    chip = kr.read_records(written(1))
    assert np.allclose([values(chip["q3"]), values(chip["q7"])], [POINTS, -POINTS])
    with pytest.raises(kr.InputError, match="Two axes, columns or names give the qubit"):
        kr.read_records(written(3))


def test_a_table_of_a_few_mean_traces_is_divided_by_its_qubits():
    means = np.arange(1, 7)[:, None] * np.sin(np.linspace(0, 3, 20))
    table = {"qubit": np.repeat(["qA", "qB", "qC"], 2), "state": STATES[:6]}
    chip = kr.read_records(saved("means.csv", table | {f"s{n}": own for n, own in enumerate(means.T)}), dt="2ns")
    assert np.allclose(np.concatenate([own.traces[..., 0] for own in chip.values()]), means)


def test_a_long_table_is_not_pooled_over_a_column_that_sways_its_traces():
    device, shot, sample = np.indices((2, 40, 12)).reshape(3, -1)
    signal = noise(len(shot)) + 3 * (shot % 2) * np.where(device, 1, 1j)
    table = {"device": np.array(["left", "right"])[device], "shot": shot + 40 * device, "sample": sample}
    path = saved("long.csv", table | {"state": shot % 2, "I": signal.real, "Q": signal.imag}, index=False)
    assert [own.traces.shape for own in after_one_key(path, dt="2ns").values()] == [(40, 12, 2)] * 2


@pytest.mark.parametrize("is_first", [True, False])
def test_a_counter_that_begins_again_with_each_state_is_no_sample(is_first):
    traces, counter = noise(400, 12).real, np.arange(400)[:, None] % 200
    labels = np.arange(400)[:, None] // 200
    np.savetxt("bare.txt", np.hstack([counter, labels, traces] if is_first else [labels, traces, counter]))
    assert np.allclose(kr.read_records("bare.txt", dt="2ns").traces[..., 0], traces)


def test_a_column_of_iterations_is_not_the_q_of_a_lone_i():
    table = {"state": LABELS, "iteration": np.arange(400), "I": POINTS.real}
    assert np.allclose(kr.read_records(saved("lone.csv", table, index=False)).traces.ravel(), POINTS.real)


@pytest.mark.parametrize("arrays", [{"shots": POINTS}, {"I": POINTS.real, "Q": POINTS.imag[:, None]}])
def test_points_may_be_called_shots_or_be_a_row_beside_a_column(arrays):
    assert np.allclose(values(kr.read_records(saved("points.npz", arrays | {"labels": LABELS}))), POINTS)


def test_another_measured_column_is_not_the_q_of_a_lone_i():
    table = {"state": LABELS, "temperature": noise(400, seed=1).real, "I": POINTS.real}
    assert np.allclose(after_one_key(saved("lone.csv", table, index=False)).traces.ravel(), POINTS.real)


def test_an_array_in_a_matlab_struct_keeps_its_axes_numbers():
    shots = noise(1, 400, 3)
    chip = kr.read_records(saved("run.mat", {"run": {"iq": shots, "labels": LABELS}}), axes={0: "round", 2: "qubit"})
    assert np.allclose([values(own) for own in chip.values()], shots[0].T)


def test_points_are_not_refused_for_a_spacing_that_they_do_not_need():
    assert np.allclose(values(kr.read_records(saved("points.npz", {"iq": POINTS, "labels": LABELS, "dt": 0}))), POINTS)


def test_a_remark_that_sticks_to_the_last_sample_is_refused():
    rows = [
        " ".join(map(str, [label, *row])) + ",checked" for label, row in zip(LABELS, noise(400, 6).real, strict=True)
    ]
    Path("bare.txt").write_text("\n".join(rows))
    with pytest.raises(kr.InputError, match=r"line 1, column 7: .* is not a number"):
        kr.read_records("bare.txt", dt="2ns")


def test_a_flat_list_is_not_read_as_points_against_the_stated_order_of_i_and_q():
    path = saved("flat.npz", {"data_g": noise(200).real, "data_e": noise(200, seed=1).real})
    with pytest.raises(kr.InputError, match=r"data\.iq=interleaved needs"):
        kr.read_records(path, iq="interleaved")
    means = kr.read_records(path, iq="interleaved", averaged=True)
    assert np.allclose(means.traces[0], noise(200).real.reshape(100, 2))


def test_an_axis_that_the_user_calls_a_setting_is_not_offered_for_the_states():
    path = saved("sweep.npz", {"iq": noise(3, 400), "amplitude": [0.1, 0.2, 0.4]})
    with pytest.raises(kr.InputError, match="No labels were found") as question:
        kr.read_records(path, axes={0: "setting"})
    assert "data.axes" not in str(question.value)


def test_a_qubit_that_lacks_a_herald_is_named():
    arrays = {"iq_q1": POINTS, "iq_q2": POINTS, "iq_q1_pre": POINTS[::2].repeat(2), "labels": LABELS}
    assert len(kr.read_records(saved("chip.npz", arrays), herald=True, qubit="q1")) == 400
    with pytest.raises(kr.InputError, match="q2 has none"):
        kr.read_records("chip.npz", herald=True)


def test_every_suggested_key_moves_the_user_on():
    """Arrays with no names, in each order of their axes. Every key is followed until the file is read."""
    asked = 0

    def follow(options, earlier):
        nonlocal asked
        try:
            kr.read_records("shots.npz", **options)
        except kr.InputError as error:
            asked += 1
            assert str(error) not in earlier, (shape, extra, options)
            for keys in suggested(str(error)):
                follow(options | keys, [*earlier, str(error)])

    for lengths in ((2, 60), (3, 60), (3, 60, 2), (2, 5, 60), (3, 5, 60, 2)):
        for shape, extra in itertools.product(
            itertools.permutations(lengths), ({}, {"bias": np.arange(lengths[0]) / 7})
        ):
            np.savez("shots.npz", iq=noise(*shape) if lengths[-1] != 2 else noise(*shape).real, **extra)
            follow({}, [])
    assert asked > 200


@pytest.mark.parametrize("states", [2, 3, 4])
@pytest.mark.parametrize("order", ["blocks", "alternating", "axis"])
def test_the_first_suggestion_gives_unlabelled_points_their_states(order, states):
    labels = np.arange(600) % states if order == "alternating" else np.arange(600) * states // 600
    points = (noise(600) + 4 * 1j**labels).view(float).reshape(-1, 2)
    np.save("points.npy", points.reshape(states, -1, 2) if order == "axis" else points)
    np.testing.assert_array_equal(after_one_key("points.npy").labels, labels)


def test_blocks_must_be_equal():
    np.save("points.npy", POINTS)
    with pytest.raises(kr.InputError, match="make no 3 equal blocks"):
        kr.read_records("points.npy", labels="blocks", states=["g", "e", "f"])


def qtlab(columns):
    described = "".join(
        f"# Column {n}:\n#\tsize: 9\n#\tname: {name}\n#\ttype: value\n" for n, name in enumerate(columns, 1)
    )
    header = f"# Filename: shots.dat\n# Timestamp: Tue Mar  3 12:00:01 2026\n\n{described}"
    np.savetxt("shots.dat", np.transpose(list(columns.values())), delimiter="\t", header=header, comments="")
    return "shots.dat"


def test_a_tables_columns_are_chosen_by_name_or_by_number():
    g, e = POINTS[::2], POINTS[1::2]
    columns = {"repetition": np.arange(200), "re_g": g.real, "im_g": g.imag, "re_e": e.real, "im_e": e.imag}
    np.savetxt("bare.txt", matrix := np.transpose(list(columns.values())))
    np.save("bare.npy", matrix)
    numbers = {"g": [2, 3], "e": [4, 5]}
    for path, records in (
        (qtlab(columns), None),
        ("shots.dat", {"g": ["re_g", "im_g"], "e": ["re_e", "im_e"]}),
        ("shots.dat", numbers),
        ("bare.txt", numbers),
        ("bare.npy", numbers),
        (saved("named.xlsx", columns, index=False), numbers),
    ):
        shots = kr.read_records(path, records=records)
        assert (shots.states, shots.counts.tolist()) == (("g", "e"), [200, 200])
        np.testing.assert_allclose(values(shots), np.r_[g, e])
    # An empty column counts, as it does on the user's screen.
    for name in ("gap.csv", "gap.xlsx"):
        saved(name, {"": [None] * 200} | columns, index=False, header=False)
        np.testing.assert_allclose(values(kr.read_records(name, records={"g": [3, 4], "e": [5, 6]})), np.r_[g, e])
    np.save("pairs.npy", matrix[:, 1:])
    for path in ("bare.txt", "pairs.npy", "gap.csv"):
        np.testing.assert_allclose(values(after_one_key(path)), np.r_[g, e])
    with pytest.raises(kr.InputError, match="numbered from 1"):
        kr.read_records("bare.txt", records={"g": [0, 1], "e": [2, 3]})


def test_a_dataframe_or_a_dataset_stands_for_a_file(tmp_path, undrawn):
    frame = pd.DataFrame({"state": pd.Categorical(STATES), "I": POINTS.real, "Q": POINTS.imag})
    dataset = xr.Dataset({"I": ("shot", POINTS.real), "Q": ("shot", POINTS.imag)}, {"state": ("shot", STATES)})
    for source in (frame, frame.set_index("state"), frame.convert_dtypes(), frame[::-1][::-1], dataset):
        shots = kr.read_records(source)
        np.testing.assert_array_equal(values(shots), POINTS)
        np.testing.assert_array_equal(shots.labels, LABELS)
    for labels in (frame.state, frame[["state"]], dataset.state):
        np.testing.assert_array_equal(kr.read_records(frame[["I", "Q"]], labels=labels).labels, LABELS)
    by_state = {state: frame[frame.state == state][["I", "Q"]] for state in "ge"}
    assert kr.read_records(by_state).counts.tolist() == [200, 200]
    model = kr.compare(frame, out="run").methods["iq"]
    assert kr.label_file(model, dataset, "labels.csv") == 400
    assert (pd.read_csv("labels.csv").label == STATES).mean() > 0.99


def test_traces_in_parquet_and_sheets_of_a_workbook():
    traces = noise(400, 30)
    shots = kr.read_records(saved("t.parquet", {"state": STATES, "I": list(traces.real), "Q": list(traces.imag)}), dt=1)
    np.testing.assert_array_equal(values(shots), traces)
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"key": ["power", "gain"], "value": [-30, 2]}).to_excel(book, sheet_name="settings")
        for state in "ge":
            own = POINTS[state == STATES].round(3)
            pd.DataFrame({"I": own.real, "Q": own.imag}).to_excel(book, sheet_name=state, startrow=2, startcol=1)
            book.sheets[state]["A1"] = "Cooldown 12"
    np.testing.assert_allclose(values(kr.read_records("book.xlsx")), np.r_[POINTS[::2], POINTS[1::2]].round(3))


@pytest.mark.parametrize("kind", ["S", h5py.string_dtype("ascii")])
def test_labels_in_bytes_follow_the_stated_encoding(kind):
    names = ("基态", "激发态")
    with h5py.File("shots.h5", "w") as file:
        file["records"], file["labels"] = POINTS, np.array([name.encode("gbk") for name in names], kind)[LABELS]
    assert kr.read_records("shots.h5", encoding="gbk").states == names
    with pytest.warns(UserWarning, match=r"data\.encoding overrules"):
        kr.read_records("shots.h5")
    with pytest.raises(kr.InputError, match=r"data\.encoding is utf-8, which cannot read"):
        kr.read_records("shots.h5", encoding="utf-8")


@pytest.mark.parametrize("chunks", [None, True])
@pytest.mark.parametrize("samples", [(), (30,)])
@pytest.mark.parametrize("kind", ["f4", "i2"])
def test_rows_that_were_never_written_are_no_shots(kind, samples, chunks):
    signal = 20 * noise(400, *samples)
    with h5py.File("shots.h5", "w") as file:
        file.create_dataset("I", (1000, *samples), kind, chunks=chunks)[:400] = signal.real
        file.create_dataset("Q", (1000, *samples), kind, chunks=chunks)[:390] = signal.imag[:390]
        file.create_dataset("state", (1000,), "S1", chunks=chunks)[:400] = STATES.astype("S")
    with pytest.warns(UserWarning, match="610 rows were never written"):
        shots = kr.read_records("shots.h5", dt="1ns")
    assert (shots.states, shots.counts.tolist()) == (("g", "e"), [195, 195])


def test_labels_that_were_never_written_label_no_shots():
    with h5py.File("shots.h5", "w") as file:
        file["records"] = POINTS
        file.create_dataset("labels", (400,), "i1")[:300] = LABELS[:300]
    assert kr.read_records("shots.h5").counts.tolist() == [150, 150]
    with h5py.File("shots.h5", "r+") as file:
        file["labels"][:] = 1 - np.sort(LABELS)
    assert kr.read_records("shots.h5").counts.tolist() == [200, 200]


def test_only_the_end_of_an_array_in_memory_can_be_unfilled():
    traces = noise(400, 30)
    traces[[*range(5), *range(390, 400)]] = 0
    assert len(kr.read_records(saved("shots.npz", {"records": traces, "labels": LABELS}), dt=1)) == 390


def test_a_column_of_prepared_states_is_no_herald_by_its_name_alone():
    frame = pd.DataFrame({"I": POINTS.real, "Q": POINTS.imag, "pre_state": STATES, "state": "g"})
    np.testing.assert_array_equal(kr.read_records(frame, labels="pre_state").labels, LABELS)


def test_zeros_that_were_measured_are_shots():
    blocks = np.sort(LABELS)
    counts = np.random.default_rng(0).poisson(np.where(blocks, 9, 0.1))
    for records in (counts, np.round(noise(400)), POINTS.real + 0j):
        assert len(kr.read_records(saved("counts.npz", {"records": records, "labels": blocks}))) == 400


def heralded_shots(shots=4000, thermal=0.1):
    """(the herald's points, the shots', the prepared states, whether each began excited)."""
    labels, is_hot = np.arange(shots) % 2, np.random.default_rng(2).random(shots) < thermal
    return noise(shots) + 8 * is_hot, noise(shots, seed=1) + 8 * (labels ^ is_hot), labels, is_hot


def test_a_herald_keeps_the_shots_that_began_in_the_ground_state():
    before, after, labels, is_hot = heralded_shots()
    columns = {
        f"{part}_{state}{mark}": getattr(own[labels == level], attribute)
        for mark, own in (("_preselect", before), ("", after))
        for level, state in enumerate("ge")
        for part, attribute in (("re", "real"), ("im", "imag"))
    }
    in_rounds = xr.Dataset({"iq": (("round", "shot"), [before, after]), "state": ("shot", labels)})
    for source, key in (
        (qtlab(columns), True),
        (saved("one.npz", {"records": after, "herald": before, "labels": labels}), True),
        (
            saved(
                "own.csv", {"I": after.real, "Q": after.imag, "I_m0": before.real, "Q_m0": before.imag, "state": labels}
            ),
            "m0",
        ),
        (in_rounds, True),
        (
            pd.DataFrame({"I": after.real, "Q": after.imag, "pre_state": np.where(is_hot, "e", "g"), "state": labels}),
            True,
        ),
        (saved("read.npz", {"records": after, "herald": is_hot.astype(int), "labels": labels}), True),
    ):
        np.testing.assert_allclose(np.sort(values(kr.read_records(source, herald=key))), np.sort(after[~is_hot]))
    assert len(kr.read_records("shots.dat")) == 4000
    assert len(kr.read_records(in_rounds.isel(round=[0, 1, 1]), herald=True, round=2)) == np.sum(~is_hot)
    with pytest.raises(kr.InputError, match="must come before the preparation"):
        kr.read_records(in_rounds.isel(round=[1, 1]), herald=True)
    with pytest.raises(kr.InputError, match="needs a measurement before each shot"):
        kr.read_records(in_rounds.isel(round=1), herald=True)


def test_a_run_reports_the_fidelity_with_and_without_the_herald(command, undrawn):
    before, after, labels, is_hot = heralded_shots()
    saved(
        "shots.npz",
        {"iq_q1": after, "iq_pre_q1": before, "iq_q2": 1j * after, "iq_pre_q2": 1j * before, "state": labels},
    )
    assert "data.herald=true" in command("train", "data.path=shots.npz").out
    printed = command("train", "data.path=shots.npz", "data.herald=true", "hydra.run.dir=run").out
    found = json.loads(Path("run/metrics.json").read_bytes())["qubits"]["q2"]
    assert found["fidelity"] > 0.998
    assert found["herald"]["kept"] == pytest.approx(1 - is_hot.mean(), abs=0.001)
    assert found["herald"]["without"]["fidelity"] == pytest.approx(1 - is_hot.mean(), abs=0.015)
    assert re.search(rf"q2 +{100 * found['herald']['kept']:.1f} %", printed)
    assert "8,000 labels" in command("predict", *shlex.split(re.search(r"model=\S+ .*", printed)[0])).out


@pytest.mark.skipif(not SHARED.exists(), reason="the public data sets are not here")
@pytest.mark.parametrize(
    ("name", "right"),
    [("three_states_on_an_axis.npy", 0.962), ("qutrit_in_blocks.npy", 0.899), ("pycqed_alternating.hdf5", 0.923)],
)
def test_measured_files_give_their_right_value_after_one_key(name, right):
    shots = after_one_key(SHARED / name)
    mixed = shots[np.random.default_rng(0).permutation(len(shots))]
    assert kr.score(kr.IQDiscriminant().fit(mixed[::2]), mixed[1::2]).fidelity == pytest.approx(right, abs=0.015)


@pytest.mark.skipif(not SHARED.exists(), reason="the public data sets are not here")
def test_measured_traces_and_means_are_read_after_one_key():
    assert after_one_key(SHARED / "qick_traces.dat", labels=SHARED / "qick_labels.dat").traces.shape == (20, 400, 2)
    assert after_one_key(SHARED / "qua_discriminator_means.npz").traces.shape == (2, 801, 2)
