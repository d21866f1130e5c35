"""The files of `target=c`, and a way to run them."""

import json
import shutil
import subprocess
import textwrap
from pathlib import Path

import numpy as np

from kerr_readout.classifier.calibration import typical_inputs
from kerr_readout.classifier.model import Model, calibration_of, qubits_of, read
from kerr_readout.errors import InputError
from kerr_readout.hardware.fixed_point import FixedModel, to_fixed_point
from kerr_readout.hardware.templates import TEMPLATES, filled

_VECTORS = 32


def c_files(model: Model, volts_per_count: float) -> tuple[dict[str, str | bytes], str]:
    """Each file's content by name, and what the code costs, in words."""
    fixed, states = to_fixed_point(model, volts_per_count), [qubit.states for qubit in qubits_of(model)]
    sizes, (shots, labels) = fixed.sizes, _test_vectors(model, volts_per_count)
    cost = (
        f"At most {fixed.products_a_sample:,} multiplications a sample, and {fixed.state_bytes:,} bytes of state. "
        f"It uses the first {sizes['USED_SAMPLES']:,} of {sizes['SAMPLES']:,} samples. The delay from the last of them "
        f"to the decision is {fixed.products_to_decide:,} multiplications"
        + (", and so a comparison alone." if not fixed.products_to_decide else ".")
    )
    files: dict[str, str | bytes] = {
        name: (TEMPLATES / name).read_bytes() for name in ("readout.h", "readout.c", "main.c")
    }
    defines = "".join(f"#define KR_{name} {size}\n" for name, size in sizes.items())
    return files | {
        "sizes.h": f"/* Written by kerr-readout. */\n{defines}",
        "model.c": _model_source(fixed, states),
        "vectors.bin": shots.astype("<i2").tobytes(),
        "vectors.txt": "".join(" ".join(map(str, row)) + "\n" for row in labels),
        "README.md": filled(
            "c.md",
            samples=sizes["SAMPLES"],
            channels=sizes["CHANNELS"],
            volts_per_count=volts_per_count,
            cost=textwrap.fill(cost, 116),
            states=[json.dumps(names) for names in states],
        ),
    }, cost


def _literal(text: str) -> str:
    """Only letters and digits stand for themselves, so no name can end the string or form a trigraph."""
    encoded = text.encode(errors="replace")
    return '"' + "".join(chr(byte) if bytes([byte]).isalnum() else f"\\{byte:03o}" for byte in encoded) + '"'


def _table(declaration: str, values: np.ndarray) -> str:
    numbers = [f"{number}," for number in values.ravel().tolist()]
    rows = ("    " + " ".join(numbers[first : first + 8]) for first in range(0, len(numbers), 8))
    return f"{declaration}[] = {{\n" + "\n".join(rows) + "\n};\n"


def _model_source(fixed: FixedModel, states: list[tuple[str, ...]]) -> str:
    used, models = fixed.sizes["USED_SAMPLES"], []
    parts = ['/* The fitted model. Written by kerr-readout. */\n#include "readout.h"\n']
    for index, qubit in enumerate(fixed.qubits):
        for name, table in qubit.tables.items():
            parts.append(_table(f"static const int{64 if name in ('offsets', 'bias') else 32}_t {name}_{index}", table))
        fields = qubit.sizes | {name: f"{name}_{index}" for name in qubit.tables}
        models.append(
            "    {\n" + "".join(f"        .{name} = {value},\n" for name, value in fields.items()) + "    },\n"
        )
    names = "".join("    {" + ", ".join(map(_literal, own)) + "},\n" for own in states)
    return "\n".join(
        [
            *parts,
            _table("const int16_t kr_centre", fixed.centre[:used]),
            _table("const int32_t kr_reach", fixed.reach[:used]),
            _table("const int32_t kr_crosstalk", fixed.crosstalk),
            "const kr_model kr_models[KR_QUBITS] = {\n" + "".join(models) + "};\n",
            f"const char *const kr_state_names[KR_QUBITS][KR_MOST_STATES] = {{\n{names}}};\n",
        ]
    )


def as_counts(traces: np.ndarray, volts_per_count: float) -> np.ndarray:
    return np.round(traces / volts_per_count).clip(-32768, 32767).astype(np.int16)


def _test_vectors(model: Model, volts_per_count: float) -> tuple[np.ndarray, np.ndarray]:
    """Made-up shots, since an export needs no data, and Python's labels (shots, qubits)."""
    qubits, count = qubits_of(model), 2 * _VECTORS
    calibration = calibration_of(model)
    centre = calibration.guard.centre if calibration.guard else np.zeros((calibration.samples, calibration.channels))
    shots = np.tile(centre.astype(float), (count, 1, 1))
    for index, qubit in enumerate(qubits):
        frontend = qubit.frontend
        gap = np.roll(typical_inputs(qubit.calibration, count), index, axis=0) - frontend(centre[None], dtype=float)
        lifted = gap.transpose(1, 0, 2) @ np.linalg.pinv(frontend.weights(gap.shape[1]), rcond=0.05)
        lifted = lifted.transpose(1, 0, 2).reshape(count, -1, calibration.channels)
        shots[:, frontend.start : frontend.start + lifted.shape[1]] += lifted
    counts = as_counts(shots, volts_per_count)
    reading = read(model, counts * volts_per_count)
    # A shot at a tie could go either way by rounding, and would prove nothing.
    margin = np.min([np.diff(np.sort(shares)[:, -2:])[:, 0] for shares in reading.probabilities], axis=0)
    clearest = np.sort(np.argsort(-margin, kind="stable")[:_VECTORS])
    return counts[clearest], reading.answers[clearest]


def compiled(files: dict[str, str | bytes], folder: Path, *flags: str) -> Path | None:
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


def labels_of(program: Path, counts: np.ndarray) -> np.ndarray:
    """What the example program prints for int16 shots, (shots, qubits)."""
    printed = subprocess.run([program], input=counts.astype("<i2").tobytes(), capture_output=True, check=True).stdout
    return np.array(printed.split(), int).reshape(len(counts), -1)
