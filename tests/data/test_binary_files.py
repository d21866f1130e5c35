import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from lab import lab_shots

from kerr_readout import InputError, Records, read_records
from kerr_readout.data import records as records_module
from kerr_readout.data.formats import containers
from kerr_readout.data.reader import open_shots
from kerr_readout.data.spec import FileSpec

TRACES, _ = lab_shots(12, samples=30, noise=1)
TRACES, LABELS = TRACES.round(), np.arange(12) % 2
IQ = np.stack([TRACES.real, TRACES.imag], axis=2)
BY_STATE = np.argsort(LABELS, kind="stable")
REAL_DATA = Path(__file__).parents[3] / "shared" / "data"


@pytest.fixture(autouse=True)
def small_chunks_in_an_empty_folder(tmp_path, monkeypatch):
    """So that every layout goes through the code that large files take."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(records_module, "CHUNK_VALUES", 300)
    monkeypatch.setattr(containers, "_SMALL_MEMBER", 0)


def hdf5(name="shots.h5", attributes=None, **arrays):
    with h5py.File(name, "w") as file:
        for key, value in arrays.items():
            file[key] = value
            file[key].attrs.update((attributes or {}).get(key, {}))
    return name


def npy(name, array):
    np.save(name, array)
    return name


def check(shots, states=("0", "1"), order=slice(None), dt=2e-9):
    np.testing.assert_array_equal(shots.traces, IQ[order])
    np.testing.assert_array_equal(shots.labels, LABELS[order])
    assert shots.states == states
    assert shots.dt == pytest.approx(dt, rel=1e-6, abs=0)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_the_plain_case_needs_no_options_whatever_the_suffix(save):
    with open("shots.dat", "wb") as stream:
        save(stream, records=TRACES, labels=LABELS)
    check(read_records("shots.dat"), dt=1)
    check(read_records(hdf5(records=IQ, labels=np.array([b"g", b"e"])[LABELS], dt="2ns")), ("g", "e"))


@pytest.mark.parametrize("dtype", ["<i2", ">i2", ">f4", "<f8"])
@pytest.mark.parametrize("arrange", [np.asarray, np.asfortranarray, np.transpose, lambda a: a.transpose(0, 2, 1)])
def test_qick_buffers_of_any_type_and_axis_order(dtype, arrange):
    check(read_records(npy("x.npy", arrange(IQ).astype(dtype)), labels=npy("y.npy", np.eye(2)[LABELS]), dt="2ns"))


def test_interleaving_is_noticed_but_not_assumed():
    options = {"path": npy("x.npy", IQ.reshape(12, 60)), "labels": npy("y.npy", LABELS), "dt": "2ns"}
    with pytest.raises(InputError, match=r"(?s)data\.iq=interleaved.*holds: array \(12, 60\)"):
        read_records(**options)
    check(read_records(**options, iq="interleaved"))
    assert read_records(**options, iq="none").traces.shape == (12, 60, 1)
    assert open_shots(FileSpec("x.npy"), labelled=False, model_shape=(30, 2)).channels == 2
    assert read_records(npy("x.npy", TRACES.real), labels="y.npy", dt=1).traces.shape == (12, 30, 1)


def test_quantum_machines_netcdf3_named_h5():
    with scipy.io.netcdf_file("shots.h5", "w") as file:
        file.createDimension("n_runs", 6)
        file.createDimension("time", 30)
        file.createVariable("time", ">f8", ("time",))[:] = 2 * np.arange(30)
        file.variables["time"].units = "ns"
        for name, values in {
            "Ig": IQ[::2, :, 0],
            "Qg": IQ[::2, :, 1],
            "Ie": IQ[1::2, :, 0],
            "Qe": IQ[1::2, :, 1],
        }.items():
            file.createVariable(name, ">f4", ("time", "n_runs"))[:] = values.T
    check(read_records("shots.h5"), ("g", "e"), BY_STATE)


def test_three_unbalanced_states_show_which_axis_counts_shots():
    counts = {"g": 7, "e": 3, "f": 2}
    arrays = {
        f"{part}_{state}": IQ[:count, :, index] for state, count in counts.items() for index, part in enumerate("IQ")
    }
    shots = read_records(hdf5(**arrays), dt="2ns")
    assert (shots.states, shots.counts.tolist(), shots.samples) == (("g", "e", "f"), [7, 3, 2], 30)


def test_a_file_or_an_array_a_state_asks_which_axis_is_time():
    files = {"g": npy("a.npy", TRACES[::2]), "e": npy("b.npy", TRACES[1::2])}
    with pytest.raises(InputError, match=r"data\.time_axis=0 \(6 samples\) or data\.time_axis=1 \(30 samples\)"):
        read_records(files, dt="2ns")
    check(read_records(files, dt="2ns", time_axis=1), ("g", "e"), BY_STATE)
    check(read_records(("a.npy", "b.npy"), dt="2ns", time_axis=1), ("a", "b"), BY_STATE)
    path = hdf5(cold=TRACES[::2], hot=TRACES[1::2])
    with pytest.raises(InputError, match=r"(?s)data\.records=cold.*cold \(6, 30\).*hot \(6, 30\)"):
        read_records(path, dt="2ns")
    check(read_records(path, dt="2ns", time_axis=1, records={"g": "cold", "e": "hot"}), ("g", "e"), BY_STATE)


@pytest.mark.parametrize("order", ["C", "F"])
def test_quantify_traces(order):
    grids = {
        "x0": np.tile(LABELS[:, None], 30),
        "x1": np.tile(2e-9 * np.arange(30), (12, 1)),
        "y0": IQ[..., 0],
        "y1": IQ[..., 1],
    }
    names = {
        "x0": {"name": "qubit_state"},
        "x1": {"name": "trace_time", "units": "s"},
        "y0": {"name": "I"},
        "y1": {"name": "Q"},
    }
    check(read_records(hdf5(attributes=names, **{key: grid.ravel(order) for key, grid in grids.items()})))


def test_labber():
    arrays = {
        "Traces/Digitizer - Ch1": IQ.transpose(1, 2, 0),
        "Traces/Digitizer - Ch1_t0dt": [[0, 2e-9]],
        "Traces/Digitizer - Ch1_N": [30],
    }
    path = hdf5(**arrays, **{"Data/Data": LABELS.reshape(12, 1, 1) * 1.0})
    check(read_records(path, labels="Data/Data"))
    with pytest.raises(InputError, match="No labels were found"):
        read_records(path)


def test_labone_q_shots_that_were_never_acquired():
    path = hdf5(records=np.vstack([TRACES, np.full((2, 30), np.nan)]), labels=np.arange(14) % 2)
    with pytest.raises(InputError, match=r"shots 12, 13 .*data\.drop_nan=true"):
        read_records(path, dt="2ns")
    check(read_records(path, dt="2ns", drop_nan=True))


def test_plottr():
    columns = {"I_G": IQ[::2, :, 0], "Q_G": IQ[::2, :, 1], "I_E": IQ[1::2, :, 0], "Q_E": IQ[1::2, :, 1]}
    columns |= {"record_num": np.repeat(np.arange(6), 30), "time": np.tile(2.0 * np.arange(30), 6)}
    path = hdf5(
        "data.ddh5", {"data/time": {"unit": "ns"}}, **{f"data/{key}": value.ravel() for key, value in columns.items()}
    )
    check(read_records(path), ("g", "e"), BY_STATE)


def test_matlab_v5():
    scipy.io.savemat("shots.mat", {"signal": TRACES.T, "t": 2e-9 * np.arange(30)})
    check(read_records("shots.mat", labels="alternating", states=("g", "e")), ("g", "e"))
    scipy.io.savemat("shots.mat", {"run": {"records": TRACES.T, "labels": np.array(["g", "e"], object)[LABELS]}})
    check(read_records("shots.mat", dt="2ns"), ("g", "e"))


def test_matlab_v73():
    with h5py.File("shots.mat", "w", userblock_size=512) as file:
        file["signal"] = np.rec.fromarrays([TRACES.real, TRACES.imag], names="real,imag")
        for letter in "ge":
            file[f"#refs#/{letter}"] = np.array([[ord(letter)]], "u2")
            file[f"#refs#/{letter}"].attrs["MATLAB_class"] = b"char"
        file.create_dataset(
            "prep", data=[[file[f"#refs#/{'ge'[label]}"].ref for label in LABELS]], dtype=h5py.ref_dtype
        )
        file["prep"].attrs["MATLAB_class"] = b"cell"
    with open("shots.mat", "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    check(read_records("shots.mat", labels="prep", dt="2ns"), ("g", "e"))
    check(read_records("shots.mat", labels="alternating", states=("g", "e"), time_axis=0, dt="2ns"), ("g", "e"))


def test_states_can_be_named():
    check(read_records(hdf5(records=TRACES, labels=LABELS), states=("down", "up"), dt="2ns"), ("down", "up"))


@pytest.mark.parametrize("kind", ["npy", "npz", "h5", "mat", "nc"])
def test_truncated_files_are_named(kind):
    path, arrays = Path(f"shots.{kind}"), {"records": IQ, "labels": LABELS}
    if kind == "nc":
        with scipy.io.netcdf_file(path, "w") as file:
            file.createDimension("n", IQ.size)
            file.createVariable("records", "f8", ("n",))[:] = IQ.ravel()
    else:
        {
            "npy": lambda: np.save(path, IQ),
            "npz": lambda: np.savez(path, **arrays),
            "h5": lambda: hdf5(path, **arrays),
            "mat": lambda: scipy.io.savemat(path, arrays),
        }[kind]()
    path.write_bytes(path.read_bytes()[:-1500])
    with pytest.raises(InputError, match="truncated"):
        read_records(path, dt=1)


class Bomb:
    def __reduce__(self):
        return (Path.touch, (Path("exploded"),))


def test_pickles_are_refused_unopened():
    np.save("objects.npy", np.array([Bomb()]))
    np.savez("objects.npz", records=IQ, labels=np.array([Bomb()] * 12))
    Path("shots.h5").write_bytes(pickle.dumps(Bomb()))
    for path in ("objects.npy", "objects.npz", "shots.h5"):
        with pytest.raises(InputError, match="pickle"):
            read_records(path, dt=1)
    assert not Path("exploded").exists()


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"records": IQ, "labels": LABELS[:11]}, "label count does not match: 11 labels"),
        ({"records": IQ[:0], "labels": LABELS[:0]}, "empty"),
        ({"records": IQ, "labels": np.where(LABELS, 1, np.nan)}, "Shot 0 .* has no label"),
        ({"traces": IQ, "labels": LABELS}, r"data\.dt is needed"),
        ({"traces": IQ, "labels": LABELS, "time": np.arange(30) ** 2}, "not evenly spaced"),
    ],
)
def test_faults_are_named(arrays, cause):
    with pytest.raises(InputError, match=cause):
        read_records(hdf5(**arrays))


def test_records_from_a_newer_version_are_refused():
    with h5py.File(hdf5(records=IQ, labels=LABELS), "r+") as file:
        file.attrs.update(format="kerr-readout-records", version=99)
    with pytest.raises(InputError, match="newer version"):
        read_records("shots.h5")


def test_arrays_go_straight_in():
    check(Records.from_arrays(TRACES, np.array(["g", "e"])[LABELS], "2ns"), ("g", "e"))
    with pytest.raises(InputError, match="differ in length"):
        Records.from_arrays([[1, 2], [1]], [0, 1])


@pytest.mark.skipif(not REAL_DATA.exists(), reason="needs other people's measured data")
def test_measured_files(monkeypatch):
    monkeypatch.undo()
    assert read_records(REAL_DATA / "quantify_integrated.hdf5").traces.shape[1:] == (1, 2)
    options = {"path": REAL_DATA / "qick_traces.dat", "labels": str(REAL_DATA / "qick_labels.dat"), "dt": "3.25ns"}
    with pytest.raises(InputError, match="interleaved"):
        read_records(**options)
    assert read_records(**options, iq="interleaved").traces.shape == (20, 400, 2)
