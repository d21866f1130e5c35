import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerr_readout import InputError, read_records
from kerr_readout.data.formats import text
from kerr_readout.data.records import stratified_folds, stratified_order

VALUES = np.array([[1234.5, -2.25, 0.125], [3.5, -4000.75, 1.5], [1.25, 2.5, 7.5], [1.75, 9.5, 3.5]])
PLAIN = "shot,label,s0,s1,s2\n0,g,1234.5,-2.25,0.125\n1,e,3.5,-4000.75,1.5\n2,g,1.25,2.5,7.5\n3,e,1.75,9.5,3.5\n"
HEADER, BODY = PLAIN.split("\n", 1)
LONG = [f"{shot},{2 * n},{'ge'[shot % 2]},{VALUES[shot, n]}" for shot in range(4) for n in range(3)]
FORMS = {
    "plain": PLAIN,
    "byte-order mark": "\ufeff" + PLAIN,
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "windows": PLAIN.replace("\n", "\r\n"),
    "code page": (HEADER + "\n-,-,µV,µV,µV\n" + BODY).encode("cp1252"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "spaces": PLAIN.replace(",", "   "),
    "title": "Cooldown 7, qubit A\n\n" + PLAIN,
    "comments": "# run 12\n# " + PLAIN,
    "no header": BODY,
    "trailing separators": PLAIN.replace("\n", ",\n") + ",,,,,\n",
    "reversed columns": "\n".join(",".join(line.split(",")[::-1]) for line in PLAIN.split()),
    "a column of its own": "\n".join(
        f"{line},{extra}" for line, extra in zip(PLAIN.split(), ["fridge_mK", 11, 12, 11.5, 13], strict=True)
    ),
    "pandas": PLAIN.replace(HEADER, ",label,0,1,2"),
    "a row a sample": "time (ns),g_0,e_0,g_1,e_1\n"
    + "\n".join(f"{2 * n}," + ",".join(map(str, row)) for n, row in enumerate(VALUES.T)),
    "long": "shot,time_ns,state,signal\n" + "\n".join(LONG),
    "long, time slowest": "shot,time_ns,state,signal\n" + "\n".join(LONG[::3] + LONG[1::3] + LONG[2::3]),
}


def read(tmp_path, content, **options):
    (tmp_path / "shots.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_records(tmp_path / "shots.csv", **options)


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_tables_all_read_the_same(form, tmp_path):
    has_times = form.startswith(("long", "a row"))
    shots = read(tmp_path, FORMS[form], dt=None if has_times else "2ns")
    np.testing.assert_array_equal(shots.traces[..., 0], VALUES)
    assert (shots.labels.tolist(), shots.states, shots.dt) == ([0, 1, 0, 1], ("g", "e"), 2e-9)


@pytest.mark.parametrize(
    "content",
    [
        "I0,Q0,I1,Q1,state\n1,2,3,4,00\n5,6,7,8,01\n",
        "state,Q0,Q1,I0,I1\n00,2,4,1,3\n01,6,8,5,7\n",
        "label,a,b\n00,1+2j,(3+4j)\n01,5+6i,7 + 8i\n",
    ],
)
def test_quadratures_in_text(content, tmp_path):
    shots = read(tmp_path, content, dt=1)
    assert (shots.traces.ravel().tolist(), shots.channels, shots.states) == (list(range(1, 9)), 2, ("00", "01"))


def test_unnamed_integer_labels_are_found_and_not_taken_as_samples(tmp_path):
    shots = read(tmp_path, "\n".join(" ".join(f"{v:e}" for v in [*row, n % 2]) for n, row in enumerate(VALUES)), dt=1)
    assert (shots.samples, shots.states) == (3, ("0", "1"))


@pytest.mark.parametrize(
    "labels",
    [
        "g\ne\ng\ne\n",
        "prepared\ng\ne\ng\ne\n",
        ",label\n0,g\n1,e\n2,g\n3,e\n",
        "0 1 0 1",
        "1 0\n0 1\n1 0\n0 1\n",
        "g,e\n1,0\n0,1\n1,0\n0,1\n",
    ],
)
def test_labels_in_a_second_file(labels, tmp_path):
    (tmp_path / "labels.txt").write_text(labels)
    shots = read(
        tmp_path, "\n".join(" ".join(map(str, row)) for row in VALUES), labels=str(tmp_path / "labels.txt"), dt=1
    )
    assert shots.labels.tolist() == [0, 1, 0, 1]
    np.testing.assert_array_equal(shots.traces[..., 0], VALUES)


@pytest.mark.parametrize("title", ["", "prepared\n", "----\nCooldown seven\n----\n"])
@pytest.mark.parametrize("labels", ["g" * 60 + "e" * 60, "fff" + "ge" * 60], ids=["blocks", "rare"])
def test_the_first_labels_are_no_title_though_the_last_are_others(labels, title, tmp_path):
    (tmp_path / "labels.txt").write_text(title + "\n".join(labels))
    np.save(tmp_path / "shots.npy", np.random.default_rng(0).normal(size=(len(labels), 60)))
    shots = read_records(tmp_path / "shots.npy", labels=str(tmp_path / "labels.txt"), dt=1)
    assert "".join(shots.states[label] for label in shots.labels) == labels


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (HEADER, "no rows of data"),
        (PLAIN.replace("-4000.75,", ""), "ragged rows: line 3 has 4 values, and most have 5"),
        (PLAIN.replace("-2.25,", ""), "ragged rows: line 2"),
        (PLAIN[:-6], "truncated or has ragged rows: line 5"),
        (PLAIN.replace("2.5", "about 2.5"), "line 4, column 4: 'about 2.5' is not a number"),
        (PLAIN.replace("7.5", ""), r"missing samples in shot 2 "),
        ("label;a;b;c\ng;1.234;5;6\ne;7;8;9.876\n", r"data\.decimal"),
        ("label,a,b,c\n0,1,5,6\nabout 1,7,8,9\n1,7,8,9\n", "line 3, column 1"),
        ("label;a;b;c\ng;1,234;5;6\ne;7;8;9,876\n", r"data\.decimal"),
        ("shot,time,state,signal\n" + "\n".join(LONG[:-1]), "ragged"),
        (bytes(range(256)), "none of the formats"),
    ],
)
def test_faults_are_named(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content, dt=1)


def test_the_size_limit_is_stated(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "TEXT_LIMIT", 10)
    with pytest.raises(InputError, match="past the limit"):
        read(tmp_path, PLAIN, dt=1)


@given(st.lists(st.integers(2, 40), min_size=2, max_size=4), st.integers(0, 99))
def test_splits_are_stratified(counts, seed):
    labels = np.repeat(np.arange(len(counts)), counts)
    order = stratified_order(labels, seed)
    assert sorted(order) == list(range(len(labels)))
    assert set(labels[order[: len(counts)]]) == set(labels)
    assert abs(np.bincount(labels[order[: len(labels) // 2]]) - np.array(counts) / 2).max() <= 2
    folds = stratified_folds(labels, 5, seed)
    assert sorted(np.concatenate([held for _, held in folds])) == list(range(len(labels)))
    assert all(set(labels[kept]) == set(labels) and not set(kept) & set(held) for kept, held in folds)
