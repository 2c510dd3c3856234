"""Run aschein/prgds. This runs in the peer's own interpreter: JSON in, JSON out."""

import json
import sys
import time
import warnings

import numpy as np


def sample(request: dict) -> dict:
    """The seconds that the sweeps after the warm-up take, and at each the rates of some cells."""
    sys.path.insert(0, request["source"])
    from apf.models.pgds import PGDS

    counts = np.load(request["data"])["counts"][: request["words"]]
    counts = np.ascontiguousarray(np.moveaxis(counts, -1, 0)).astype(np.int32)
    model = PGDS(
        data_shp=counts.shape,
        core_shp=(request["rank"],),
        time_mode=0,
        stationary=1,
        tau=1.0,
        gam=50.0,
        eps=0.1,
        seed=1,
        n_threads=request["threads"],
    )
    model.fit(counts, n_itns=request["warmup"], verbose=0)
    seconds, rates = 0.0, []
    for _ in range(request["sweeps"]):
        start = time.perf_counter()
        model.update(1, 0)
        seconds += time.perf_counter() - start
        if request["cells"]:
            words, years = request["cells"]
            courses, loadings = model.get_matrices()  # the first includes δ
            rates.append((courses[:, years] * loadings[:, words]).sum(0).tolist())
    return {"seconds": seconds, "rates": rates}


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeprecationWarning)
    json.dump({"sample": sample}[sys.argv[1]](json.load(sys.stdin)), sys.stdout)
