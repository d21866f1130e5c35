"""The files of `target=c`, and how they build, run and agree with Python on this machine."""

import json
import re
import shutil
import subprocess
import tempfile
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kerr_readout.data.records import Shots
from kerr_readout.data.shot_file import ShotFile
from kerr_readout.errors import InputError
from kerr_readout.export.fixed_point import FixedModel, to_fixed_point
from kerr_readout.export.linear import clearest, noisy_shots
from kerr_readout.export.request import EXPORT, TEMPLATES, filled
from kerr_readout.files import Files
from kerr_readout.methods.checks.new_shots import require_layout
from kerr_readout.methods.contract import Calibration
from kerr_readout.methods.qubits import Qubits
from kerr_readout.methods.score import fidelity_of

# timing.c reads just so many.
_VECTORS = 32
_WIDE_TABLES = ("offsets", "bias")

_FEEDBACK = "For feedback within a shot, export a filter as a controller's weights."

_MOST_SHOTS = 100_000


def c_files(model: Qubits, volts_per_count: float, prefix: str = EXPORT.prefix) -> tuple[Files, str]:
    """Each file's content by name, and what the code costs, in words."""
    fixed = to_fixed_point(model, volts_per_count)
    states = [qubit.states for qubit in model.methods]
    sizes = fixed.sizes
    shots, labels = _test_vectors(model, volts_per_count)
    cost = (
        f"At most {fixed.products_a_sample:,} multiplications a sample, and {fixed.state_bytes:,} bytes of state. "
        f"It uses the first {sizes['USED_SAMPLES']:,} of {sizes['SAMPLES']:,} samples. The delay from the last of them "
        f"to the decision is {fixed.products_to_decide:,} multiplications"
        + (", and so a comparison alone." if not fixed.products_to_decide else ".")
    )
    defines = "".join(f"#define KR_{name} {size}\n" for name, size in sizes.items())
    generated = {"sizes.h": f"/* Written by kerr-readout. */\n{defines}", "model.c": _model_source(fixed, states)}
    files: Files = {
        **{name: c_template(name, prefix) for name in ("readout.h", "lanes.h", "readout.c", "main.c")},
        **{name: _renamed(source, prefix) for name, source in generated.items()},
        "vectors.bin": shots.astype("<i2").tobytes(),
        "vectors.txt": "".join(" ".join(map(str, row)) + "\n" for row in labels),
        "README.md": filled(
            "c/model.md",
            samples=sizes["SAMPLES"],
            channels=sizes["CHANNELS"],
            volts_per_count=volts_per_count,
            cost=textwrap.fill(cost, 116),
            states={json.dumps(name): json.dumps(qubit.states) for name, qubit in model.by_name.items()},
            prefix=prefix,
        ),
    }
    return files, cost


def c_template(name: str, prefix: str) -> str:
    return _renamed((TEMPLATES / "c" / name).read_text(encoding="utf-8"), prefix)


def _renamed(source: str, prefix: str) -> str:
    """No state's name is touched, since `_literal` writes its underscores as numbers."""
    return re.sub(r"\b(kr|KR)_", lambda found: f"{prefix if found[1].islower() else prefix.upper()}_", source)


def _literal(text: str) -> str:
    """Only letters and digits stand for themselves, so no name can end the string or form a trigraph."""
    encoded = text.encode(errors="replace")
    return '"' + "".join(chr(byte) if bytes([byte]).isalnum() else f"\\{byte:03o}" for byte in encoded) + '"'


def _table(declaration: str, values: np.ndarray) -> str:
    form = "{:.8e}f," if values.dtype.kind == "f" else "{},"
    numbers = [form.format(number) for number in values.ravel().tolist()]
    rows = ("    " + " ".join(numbers[first : first + 8]) for first in range(0, len(numbers), 8))
    return f"{declaration}[] = {{\n" + "\n".join(rows) + "\n};\n"


def _structures(declaration: str, each_qubits_fields: Sequence[Mapping[str, object]]) -> str:
    bodies = ("".join(f"        .{name} = {value},\n" for name, value in own.items()) for own in each_qubits_fields)
    return f"{declaration}[KR_QUBITS] = {{\n" + "".join(f"    {{\n{body}    }},\n" for body in bodies) + "};\n"


def _model_source(fixed: FixedModel, states: list[tuple[str, ...]]) -> str:
    used = fixed.sizes["USED_SAMPLES"]
    whole_tables, float_tables, whole_fields, float_fields = [], [], [], []
    for index, qubit in enumerate(fixed.qubits):
        for name, table in qubit.tables.items():
            kind = "int64_t" if name in _WIDE_TABLES else "int32_t"
            whole_tables.append(_table(f"static const {kind} {name}_{index}", table.whole))
            float_tables.append(_table(f"static const float float_{name}_{index}", table.values.astype(np.float32)))
        whole_fields.append({**qubit.sizes, **{name: f"{name}_{index}" for name in qubit.tables}})
        float_fields.append({name: f"float_{name}_{index}" for name in qubit.tables})
    names = "".join("    {" + ", ".join(map(_literal, own)) + "},\n" for own in states)
    return "\n".join(
        [
            '/* The fitted model. Written by kerr-readout. */\n#include "readout.h"\n',
            *whole_tables,
            _table("const int16_t kr_centre", fixed.centre[:used]),
            _table("const int32_t kr_reach", fixed.reach[:used]),
            _table("const int32_t kr_crosstalk", fixed.crosstalk),
            _structures("const kr_model kr_models", whole_fields),
            f"const char *const kr_state_names[KR_QUBITS][KR_MOST_STATES] = {{\n{names}}};\n",
            "#if KR_HAS_VECTORS",
            *float_tables,
            _structures("const kr_float_model kr_float_models", float_fields) + "#endif\n",
        ]
    )


def as_counts(traces: np.ndarray, volts_per_count: float) -> np.ndarray:
    return np.round(traces / volts_per_count).clip(-32768, 32767).astype(np.int16)


def _test_vectors(model: Qubits, volts_per_count: float) -> tuple[np.ndarray, np.ndarray]:
    """Made-up shots, and Python's labels (shots, qubits)."""
    counts = as_counts(noisy_shots(model, 2 * _VECTORS), volts_per_count)
    counts = counts[clearest(model, counts * volts_per_count, _VECTORS)]
    return counts, model.read(counts * volts_per_count).answers


class Rate(NamedTuple):
    """The samples that a shot uses, and its seconds on one core by each entry point."""

    used_samples: int
    by_samples: float
    in_blocks: float


def compiled(files: Files, folder: Path, *flags: str) -> Path | None:
    """The example program, built in a scratch `folder`; None on a machine with no C compiler."""
    if not (compiler := shutil.which("cc")):
        return None
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    sources, program = [str(folder / name) for name in files if name.endswith(".c")], folder / "readout"
    built = subprocess.run([compiler, "-O2", *flags, *sources, "-o", program], capture_output=True, text=True)
    if built.returncode:
        raise InputError(f"cc could not build the export: {built.stderr.strip()[:400]}")
    return program


def integers_only(prefix: str) -> str:
    """The flag with which the example reads sample by sample."""
    return f"-D{prefix.upper()}_INTEGERS_ONLY"


def labels_of(program: Path, counts: np.ndarray) -> np.ndarray:
    """What the example program prints for int16 shots, (shots, qubits)."""
    printed = subprocess.run([program], input=counts.astype("<i2").tobytes(), capture_output=True, check=True).stdout
    return np.array(printed.split(), int).reshape(len(counts), -1)


def measured_rate(files: Files, prefix: str) -> Rate | None:
    """On the export's own test vectors. None if this machine cannot build or run it."""
    with tempfile.TemporaryDirectory() as scratch:
        try:
            if not (program := compiled(files | {"main.c": c_template("timing.c", prefix)}, Path(scratch))):
                return None
            printed = subprocess.run([program], input=files["vectors.bin"], capture_output=True, check=True).stdout
        except (InputError, OSError, subprocess.CalledProcessError):
            return None
    used_samples, by_samples, in_blocks = printed.split()
    return Rate(int(used_samples), float(by_samples), float(in_blocks))


def rate_in_words(rate: Rate | None, calibration: Calibration) -> str:
    if rate is None:
        return f"No working cc was found, so its rate is not measured. {_FEEDBACK}"
    by_samples = 1e9 * rate.by_samples / rate.used_samples
    in_blocks = 1e9 * rate.in_blocks / rate.used_samples
    words = (
        f"On one core here (cc -O2) it takes {by_samples:,.1f} ns a sample one at a time, and {in_blocks:,.1f} ns in "
        f"blocks of shots, which is {1 / rate.in_blocks:,.0f} shots a second."
    )
    if calibration.time_unit != "s" or calibration.samples == 1:
        return f"{words} {_FEEDBACK}"
    spacing = 1e9 * calibration.dt
    if by_samples > spacing:
        return f"{words} A sample comes every {spacing:.3g} ns, so it is not real time. {_FEEDBACK}"
    return f"{words} That keeps up with a sample every {spacing:.3g} ns, but leaves out their way here. {_FEEDBACK}"


def measure_agreement(model: Qubits, programs: Sequence[Path], shots: Shots | ShotFile, volts_per_count: float) -> str:
    """Of the programs that read in integers and in blocks. Labelled shots also give the fidelities."""
    require_layout(model.calibration, shots)
    if isinstance(shots, ShotFile):
        chunks = shots.chunks(shots.usable[:: -(-len(shots.usable) // _MOST_SHOTS)])
    else:
        chunks = shots[:: -(-len(shots) // _MOST_SHOTS)].chunks()
    in_c = []
    in_python = []
    labels = []
    for chunk in chunks:
        counts = as_counts(chunk.traces, volts_per_count)
        in_c.append([labels_of(program, counts) for program in programs])
        in_python.append(model.read(chunk.traces).answers)
        labels.append(_labels_if_known(model, chunk))
    ours, in_blocks = np.concatenate(in_c, axis=1)
    python = np.concatenate(in_python)
    words = (
        f"On {len(ours):,} shots, {np.mean(ours == python):.3%} of the labels agree with Python's, and "
        f"{np.mean(in_blocks == python):.3%} in blocks."
    )
    known = [each for each in labels if each is not None]
    if len(known) < len(labels):
        return words
    truth = np.concatenate(known)
    return (
        f"{words} The fidelity on them is {fidelity_of(ours, truth):.4f} in C and {fidelity_of(python, truth):.4f} in "
        "Python."
    )


def _labels_if_known(model: Qubits, shots: Shots) -> np.ndarray | None:
    if not shots.states:
        return None
    try:
        return model.labels(shots)
    except InputError:
        return None
