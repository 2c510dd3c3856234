"""Time the rivals of an arena folder, in their own interpreter: JSON in, JSON out."""

import json
import sys
import time
import warnings
from pathlib import Path


def speed(request: dict) -> dict:
    """The seconds of the last window. AutoETS takes one series at a time, so some stand for all."""
    sys.path.insert(0, request["folder"])
    import numpy as np
    import peers

    warnings.simplefilter("ignore")
    (task,) = peers.tasks(Path(request["folder"]), [request["task"]])
    y, origin = task.matrix(), request["origin"]
    some = np.nan_to_num(y[np.linspace(0, len(y) - 1, request["series"]).astype(int), :origin])
    peers.ets(task, some[0])
    began = time.perf_counter()
    for one in some:
        peers.ets(task, one)
    between = time.perf_counter()
    peers.Boosted()(task, origin)
    return {
        "AutoETS": (between - began) * len(y) / len(some),
        "LightGBM": time.perf_counter() - between,
    }


if __name__ == "__main__":
    json.dump({"speed": speed}[sys.argv[1]](json.load(sys.stdin)), sys.stdout)
