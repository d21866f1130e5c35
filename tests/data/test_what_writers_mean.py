"""Files written by pandas, xarray, h5py, netCDF4 and SciPy themselves."""

import gzip
import unicodedata
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import kerr_readout as kr
from kerr_readout.data.labels import physical_order
from kerr_readout.data.shot_file import ShotFile

Y = np.random.default_rng(0).permutation(np.arange(40) % 2)
IQ = np.random.default_rng(1).normal(size=(40, 12, 2)).round(3) + Y[:, None, None]
X, NAMES, BY_STATE = IQ[..., 0], np.array(["g", "e"])[Y], np.argsort(Y, kind="stable")
NETCDF = pytest.mark.parametrize("engine", ["scipy", "netcdf4"])


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check(path, traces=X, labels=NAMES, spacing=None, atol=1e-6, **options):
    found = kr.read_records(path, **options, **({} if spacing else {"dt": "2ns"}))
    np.testing.assert_allclose(found.traces, traces.reshape(*traces.shape[:2], -1), atol=atol)
    assert np.array(found.states)[found.labels].tolist() == np.asarray(labels).astype(str).tolist()
    assert (found.dt, found.time_unit) == (pytest.approx(spacing or 2e-9), "s")


def hdf5(**arrays):
    file = h5py.File("shots.h5", "w")
    for name, value in arrays.items():
        file[name.replace("__", "/")] = value
    return file


def two_levels(first=("I", "Q"), swap=False):
    frame = pd.concat({name: pd.DataFrame(IQ[..., "IQ".index(name)]) for name in first}, axis=1)
    frame = frame.swaplevel(axis=1).sort_index(axis=1) if swap else frame
    return frame.assign(label=NAMES)


FRAME = pd.DataFrame(X)
SHUFFLED = np.random.default_rng(2).permutation(40)
TABLES = {
    "numbered header, own label name": (FRAME.assign(prep=NAMES), {"index": False}, X),
    "shuffled index": (FRAME.assign(label=NAMES).set_axis(3 * SHUFFLED), {}, X),
    "two-level index": (FRAME.assign(label=NAMES).set_index([SHUFFLED // 7, SHUFFLED]), {}, X),
    "named index": (FRAME.assign(label=NAMES).set_axis(pd.Index(SHUFFLED, name="shot")), {}, X),
    "states as the index": (FRAME.set_axis(NAMES), {}, X),
    "index read back": (FRAME.assign(label=NAMES).set_axis(SHUFFLED).rename_axis("Unnamed: 0").reset_index(), {}, X),
    "times as the header": (FRAME.set_axis(2.5 * np.arange(12) - 5, axis=1).assign(prep=NAMES), {"index": False}, X),
    "signed times": (
        FRAME.set_axis([f"t_{t}" for t in range(-8, 16, 2)], axis=1).iloc[:, ::-1].assign(label=NAMES),
        {},
        X,
    ),
    "dashed numbers": (FRAME.add_prefix("s-").assign(label=NAMES), {}, X),
    "sorted as text": (FRAME.add_prefix("ch1_s").sort_index(axis=1).assign(label=NAMES), {}, X),
    "one-hot": (pd.get_dummies(FRAME.assign(state=NAMES)), {}, X),
    "joined frames": (pd.concat([FRAME, pd.DataFrame(IQ[..., 1])], axis=1).assign(label=NAMES), {}, IQ),
    "Q block first": (
        pd.concat([pd.DataFrame(IQ[..., 1]).add_prefix("adc_Q_"), FRAME.add_prefix("adc_I_")], axis=1).assign(
            label=NAMES
        ),
        {},
        IQ,
    ),
    "two levels": (two_levels(), {}, IQ),
    "two levels, Q first, no index": (two_levels("QI"), {"index": False}, IQ),
    "two levels, swapped, named": (
        two_levels(swap=True).rename_axis("shot").rename_axis(["sample", "iq"], axis=1),
        {},
        IQ,
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_from_pandas(name):
    frame, options, expected = TABLES[name]
    frame.to_csv("shots.csv.gz", **options)
    check("shots.csv.gz", expected)


@pytest.mark.parametrize(
    "labels",
    [pd.Series(NAMES), pd.Series(NAMES, SHUFFLED, name="prep"), pd.get_dummies(NAMES)],
    ids=["bare", "named", "one-hot"],
)
@pytest.mark.parametrize("index", [True, False])
def test_label_files_from_pandas(labels, index):
    np.save("shots.npy", X)
    labels.to_csv("labels.csv", index=index)
    found = kr.read_records("shots.npy", dt="2ns", labels="labels.csv")
    assert np.array(found.states)[found.labels].tolist() == NAMES.tolist()


def test_complex_labels_blocks_and_a_spacing_in_text():
    np.savetxt("complex.csv", np.c_[IQ @ [1, 1j], Y], delimiter=",", header="dt = 4 ns")
    check("complex.csv", IQ, spacing=4e-9, states=("g", "e"))
    np.savez("blocks.npz", records=np.hstack([X, IQ[..., 1]]), labels=NAMES)
    check("blocks.npz", IQ, iq="blocks")
    FRAME.set_axis([f"{3 * n} ns" for n in range(12)], axis=1).assign(label=NAMES).to_csv("timed.csv")
    check("timed.csv", spacing=3e-9)


@NETCDF
@pytest.mark.parametrize(
    "dims", [("state", "shot", "time", "iq"), ("iq", "shot", "state", "time"), ("time", "iq", "shot", "state")]
)
def test_named_axes_decide_states_quadratures_and_order(engine, dims):
    coordinates = {
        "state": ["g", "e"],
        "iq": ["I", "Q"],
        "time": np.arange(12).astype("m8[ns]") * 4,
        "shot": np.arange(20),
    }
    array = xr.DataArray(IQ[BY_STATE].reshape(2, 20, 12, 2), coordinates, ("state", "shot", "time", "iq"))
    array.isel(iq=[1, 0], time=slice(None, None, -1)).transpose(*dims).to_dataset(name="signal").to_netcdf(
        "shots.nc", engine=engine
    )
    check("shots.nc", IQ[BY_STATE], NAMES[BY_STATE], spacing=4e-9)


@NETCDF
def test_packed_missing_and_flagged_values(engine):
    values = np.where(np.arange(40)[:, None] == 5, np.nan, X)
    flags = {"flag_values": np.array([0, 1], "i4"), "flag_meanings": "g e"}
    variables = {"records": (("shot", "sample"), values), "labels": ("shot", Y.astype("i4"), flags)}
    packing = {"records": {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 1.0, "_FillValue": -9999}}
    xr.Dataset(variables, attrs={"sample_rate": "250 MS/s"}).to_netcdf("shots.nc", engine=engine, encoding=packing)
    with pytest.raises(kr.InputError, match="missing samples in shot 5 "):
        kr.read_records("shots.nc")
    check("shots.nc", np.delete(X, 5, 0), np.delete(NAMES, 5), spacing=4e-9, atol=1e-3, drop_nan=True)


def test_an_attribute_may_have_any_name_in_netcdf_3():
    dataset = xr.Dataset(
        {"records": (("shot", "sample"), X, {"data": "odd"}), "labels": ("shot", NAMES)},
        attrs={"mode": "single", "fp": 1},
    )
    dataset.to_netcdf("shots.nc", engine="netcdf4", format="NETCDF3_CLASSIC")
    check("shots.nc")


@pytest.mark.parametrize("options", [{"chunks": (8, 12)}, {"fillvalue": -9999.0}, {}], ids=str)
def test_storage_that_was_never_written_is_missing(options):
    with hdf5(labels=NAMES.astype("S")) as file:
        file.create_dataset("records", X.shape, float, **options)[:30] = X[:30]
    check("shots.h5", X[:30], NAMES[:30], drop_nan=True)


def test_a_missing_label_is_refused_or_dropped():
    FRAME.assign(label=pd.array(np.where(np.arange(40) == 3, None, Y), "Int64")).to_csv("shots.csv")
    with pytest.raises(kr.InputError, match="Line 5 has no label"):
        kr.read_records("shots.csv", dt=1)
    check("shots.csv", np.delete(X, 3, 0), np.delete(Y, 3), drop_nan=True)


@pytest.mark.parametrize("link", ["soft", "hard", "external", "loop"])
def test_links_are_followed(link):
    with h5py.File("raw.h5", "w") as other:
        other["x"] = X
    with hdf5(labels=NAMES.astype("S"), background=X[::-1], raw__run=X) as file:
        file["records"] = {"hard": file["raw/run"], "external": h5py.ExternalLink("raw.h5", "x")}.get(
            link, h5py.SoftLink("/raw/run")
        )
        file["raw/back"] = file["/"] if link == "loop" else h5py.SoftLink("/nowhere")
    check("shots.h5")


def test_a_broken_link_is_named():
    hdf5(labels=Y, background=X, records=h5py.ExternalLink("gone.h5", "x")).close()
    with pytest.raises(kr.InputError, match=r"link to gone\.h5"):
        kr.read_records("shots.h5")


def test_labels_and_spacing_come_from_the_records_own_group():
    arrays = {"labels": 1 - Y, "records": X[::-1], "cal__records": X[::-1], "cal__labels": 1 - Y, "cal__dt": "8ns"}
    with hdf5(**arrays, run__records=X, run__state=NAMES.astype("S"), bare__records=X) as file:
        file["run"].attrs["dt_ns"], file.attrs["dt"] = 3, "9ns"
    check("shots.h5", spacing=3e-9, records="run/records")
    with pytest.raises(kr.InputError, match="No labels were found"):
        kr.read_records("shots.h5", records="bare/records")


@pytest.mark.parametrize(
    "stated",
    [
        {"dt": "0.004 microseconds"},
        {"dt": 4, "dt_units": "ns"},
        {"sampling_rate": 2.5e8},
        {"fs_MHz": 250},
        {"Sample period (ns)": 4},
    ],
    ids=str,
)
@pytest.mark.parametrize("holder", ["/", "a", "a/b/traces"])
def test_a_spacing_is_found_however_it_is_stated(stated, holder):
    with hdf5(a__b__traces=X, a__b__labels=NAMES.astype("S")) as file:
        file[holder].attrs.update(stated)
    check("shots.h5", spacing=4e-9)


def test_enums_compounds_plug_ins_user_blocks_and_odd_names():
    with h5py.File("shots.h5", "w", userblock_size=16384) as file:
        pairs = np.rec.fromarrays([IQ[..., 1], X], names="Q,I")
        file.create_dataset("records", data=pairs, **hdf5plugin.Zstd())
        file.create_dataset("labels", data=1 - Y, dtype=h5py.enum_dtype({"e": 0, "g": 1}))
        file[b"T1_\xb5s"] = 30
    check("shots.h5", IQ, states=("g", "e"))
    Path("shots.gz").write_bytes(gzip.compress(Path("shots.h5").read_bytes()))
    check("shots.gz", IQ)
    table = np.zeros(40, [("trace", float, 12), ("label", "S1")])
    table["trace"], table["label"] = X, NAMES
    hdf5(shots=table).close()
    check("shots.h5")


def test_a_matlab_workspace():
    cells = np.empty(40, object)
    cells[:] = list(X)
    leftovers = {"i": 40, "q": 1, "t": 0.3, "y": [1, 2, 3], "state": "done", "calibration": np.eye(3)}
    scipy.io.savemat("shots.mat", {"data": cells, "labels": "".join(NAMES), "dt": "5ns", **leftovers})
    check("shots.mat", spacing=5e-9)


def test_given_names_follow_the_levels_and_not_the_alphabet():
    np.savez("shots.npz", records=X, labels=np.array(["ground", "excited"])[Y])
    check("shots.npz", states=("g", "e"))
    check("shots.npz", states=("e", "g"))
    states = kr.read_records("shots.npz").states
    assert states == ("excited", "ground"), "programs rely on these indices"
    assert physical_order(states) == [1, 0]


def test_an_unnamed_state_axis_takes_a_list_or_a_key():
    cube = X[BY_STATE].reshape(2, 20, 12)
    np.savez("listed.npz", records=cube, states=["g", "e"])
    check("listed.npz", X[BY_STATE], NAMES[BY_STATE])
    np.save("cube.npy", cube.transpose(1, 0, 2))
    check("cube.npy", X[BY_STATE], NAMES[BY_STATE], state_axis=1, time_axis=2, states=("g", "e"))


@given(
    st.integers(0, 39),
    st.sampled_from(
        [str.upper, str.title, "{}.".format, " {}\u00a0".format, lambda s: unicodedata.normalize("NFD", s)]
    ),
)
def test_a_label_typed_another_way_is_the_same_state(shot, retype):
    names = np.array(["at rest", "excité"], object)[Y]
    names[shot] = retype(names[shot])
    found = kr.Records.from_arrays(X, names)
    assert (found.states, found.labels.tolist()) == (("at rest", "excité"), Y.tolist())


def test_guesses_get_a_note_and_strays_their_line():
    frame = FRAME.assign(label=np.array(["g", "é"])[Y])
    frame.assign(label=["G.", *frame.label[1:]] if Y[0] == 0 else ["É.", *frame.label[1:]]).to_csv(
        "shots.csv", encoding="cp1252"
    )
    with pytest.warns(UserWarning) as caught:
        assert kr.read_records("shots.csv", dt=1).states == ("g", "é")
    assert ["cp1252" in str(caught[0].message), "is read as" in str(caught[1].message)] == [True, True]
    for last in ("Total", "gg"):
        pd.concat([frame, FRAME[:1].assign(label=last)]).to_csv("shots.csv")
        with pytest.raises(kr.InputError, match=f"line 42 has the label '{last}'"):
            kr.read_records("shots.csv", dt=1)


@pytest.mark.parametrize(
    "arrays",
    [
        {"records": IQ[:, 0] @ [1, 1j], "labels": NAMES},
        {"records": IQ[:, 0], "labels": NAMES},
        {"Q": IQ[:, 0, 1], "I": X[:, 0], "state": NAMES},
    ],
    ids=["complex", "pairs", "I and Q"],
)
def test_integrated_points(arrays):
    np.savez("points.npz", **arrays)
    found = kr.read_records("points.npz")
    np.testing.assert_allclose(found.traces, IQ[:, :1])
    assert found.labels.tolist() == Y.tolist()


def nested(file):
    file["/".join("a" * 40)] = X


def crowded(file):
    file["x"] = 0
    for index in range(5001):
        file[f"x{index}"] = h5py.SoftLink("/x")


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (lambda file: file.create_dataset("records", (40, 10**9), "f4", chunks=(1, 99)), "samples a shot"),
        (lambda file: file.create_dataset("records", (40, 5000, 900), "f4", chunks=(1, 99, 9)), "channels"),
        (nested, "levels of nesting"),
        (crowded, "arrays in a file"),
    ],
)
def test_limits_are_named_before_any_samples_are_read(build, limit, monkeypatch):
    with hdf5(labels=Y) as file:
        build(file)
    monkeypatch.setattr(ShotFile, "traces", None)
    with pytest.raises(kr.InputError, match=f"{limit}, and the limit is"):
        kr.read_records("shots.h5", dt=1, time_axis=1)


def test_joining_records_matches_states_by_name_and_refuses_another_spacing():
    first, second = kr.Records.from_arrays(X[:2], ["g", "e"], "2ns"), kr.Records.from_arrays(X[:2], ["f", "E"], "2ns")
    joined = kr.Records.concatenate([first, second])
    assert np.array(joined.states)[joined.labels].tolist() == ["g", "e", "f", "e"]
    with pytest.raises(kr.InputError, match="4 ns apart"):
        kr.Records.concatenate([first, kr.Records.from_arrays(X[:2], ["g", "e"], "4ns")])
