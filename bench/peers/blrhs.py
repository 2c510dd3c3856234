"""Time mbarsbey/lrhs. This runs in the peer's own interpreter: JSON in, JSON out."""

import json
import sys
import time

import numpy as np


def speed(request: dict) -> dict:
    """The seconds of an epoch: the difference between a long run and a short one, both warm."""
    sys.path.insert(0, request["source"])
    import jax.numpy as jnp
    from lrhs.blrhs import cp_vb, tucker_vb

    counts = jnp.asarray(np.load(request["data"])["counts"], dtype=jnp.float64)
    rank = request["rank"]
    fit, rank = (cp_vb, rank) if isinstance(rank, int) else (tucker_vb, jnp.asarray(rank))

    def seconds(epochs: int) -> float:
        start = time.perf_counter()
        fit(counts, rank, request["strength"], num_epochs=epochs)[0].block_until_ready()
        return time.perf_counter() - start

    epochs = request["epochs"]
    seconds(2)
    return {"seconds": (seconds(2 + epochs) - seconds(2)) / epochs}


if __name__ == "__main__":
    json.dump({"speed": speed}[sys.argv[1]](json.load(sys.stdin)), sys.stdout)
