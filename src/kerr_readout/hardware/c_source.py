"""The files of `target=c`."""

import json
import re
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np

from kerr_readout.classifier.model import Model, by_name, qubits_of, read
from kerr_readout.errors import SettingError
from kerr_readout.hardware.examples import clearest, noisy_shots
from kerr_readout.hardware.fixed_point import FixedModel, to_fixed_point
from kerr_readout.hardware.templates import TEMPLATES, filled
from kerr_readout.outputs import Files

USUAL_PREFIX = "kr"
# timing.c reads just so many.
_VECTORS = 32
_WIDE_TABLES = ("offsets", "bias")


def c_files(model: Model, volts_per_count: float, prefix: str = USUAL_PREFIX) -> tuple[Files, str]:
    """Each file's content by name, and what the code costs, in words."""
    fixed = to_fixed_point(model, volts_per_count)
    states = [qubit.states for qubit in qubits_of(model)]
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
            states={json.dumps(name): json.dumps(qubit.states) for name, qubit in by_name(model).items()},
            prefix=prefix,
        ),
    }
    return files, cost


def require_prefix(prefix: str) -> None:
    """Macros take it in capitals, so two that differed only in case would clash."""
    if not re.fullmatch(r"[a-z][a-z0-9_]*", prefix):
        raise SettingError("prefix", f"must be a C name in lower case, such as left or q5; got {prefix!r}.")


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


def _test_vectors(model: Model, volts_per_count: float) -> tuple[np.ndarray, np.ndarray]:
    """Made-up shots, and Python's labels (shots, qubits)."""
    counts = as_counts(noisy_shots(model, 2 * _VECTORS), volts_per_count)
    counts = counts[clearest(model, counts * volts_per_count, _VECTORS)]
    return counts, read(model, counts * volts_per_count).answers
