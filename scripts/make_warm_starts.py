"""Tailor a network to each of a few synthetic devices, and write them as the starts of later searches.

PYTHONPATH=. scripts/run scripts/make_warm_starts.py
"""

from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from benchmarks.devices import random_device
from kerr_readout.design.network.search import search_on
from kerr_readout.design.network.settings import PARTS, PATH, TAILORED, VERSION
from kerr_readout.files import json_text
from kerr_readout.twin.model import Twin

# Three have two states, and two have three. No figure in the manual is measured on them.
DEVICES = (100, 103, 107, 104, 108)
SHOTS = 400


def tailored(seed: int) -> dict[str, Any]:
    device = random_device(seed)
    search = search_on(Twin().fit(device.records(SHOTS, 0)), replace(TAILORED, warm_effort=None))
    best = search.polished(search.best())
    return {"states": device.states} | {name: best[name].astype(float).round(4).tolist() for name in PARTS}


if __name__ == "__main__":
    threadpool_limits(1, "blas")
    starts = {"version": VERSION, "networks": [tailored(seed) for seed in DEVICES]}
    PATH.write_text(json_text(starts), encoding="utf-8")
