"""The names that labs give their arrays and columns, in lower case."""

import re

LABELS = (
    "labels",
    "label",
    "state",
    "states",
    "prepared_state",
    "prepared",
    "target",
    "targets",
    "class",
    "y",
)
TIMES = ("time", "times", "t", "readout_time", "timestamp")
SHOT_IDS = (
    "shot",
    "shots",
    "record_num",
    "record",
    "shot_id",
    "shot_index",
    "index",
    "idx",
    "id",
    "rep",
    "n_runs",
)
SAMPLE_IDS = ("sample", "sample_index")
IQ_PAIRS = (("i", "q"), ("real", "imag"), ("re", "im"), ("y0", "y1"))
STATE = r"[gefh]{1,3}|ground|excited"

_WITH_UNIT = re.compile(r"(.*?)\s*(?:[(\[]\s*(.*?)\s*[)\]]|[_/ ]([mµμunp]?s))", re.IGNORECASE)


def split_unit(name: str) -> tuple[str, str]:
    """Turn "Time (ns)" or "time_ns" into ("time", "ns")."""
    match = _WITH_UNIT.fullmatch(name.strip())
    base, unit = (match[1], match[2] or match[3] or "") if match and match[1] else (name.strip(), "")
    return base.lower().replace(" ", "_"), unit.lower()
