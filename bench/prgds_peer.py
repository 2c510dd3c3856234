"""Time aschein/prgds. This runs in the peer's own interpreter: JSON in, JSON out."""

import json
import sys
import time

import numpy as np


def speed(request: dict) -> dict:
    sys.path.insert(0, request["source"])
    from apf.models.pgds import PGDS

    counts = np.ascontiguousarray(np.load(request["data"])["counts"][: request["words"]].T)
    model = PGDS(
        data_shp=counts.shape,
        core_shp=(request["rank"],),
        time_mode=0,
        stationary=1,
        tau=1.0,
        gam=50.0,
        eps=0.1,
        seed=0,
        n_threads=request["threads"],
    )
    model.fit(counts, n_itns=request["warmup"], verbose=0)
    rounds = []
    for _ in range(request["rounds"]):
        start = time.perf_counter()
        model.update(request["sweeps"], 0)
        rounds.append((time.perf_counter() - start) / request["sweeps"])
    return {"seconds": rounds}


if __name__ == "__main__":
    json.dump({"speed": speed}[sys.argv[1]](json.load(sys.stdin)), sys.stdout)
