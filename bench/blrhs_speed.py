"""An epoch of BLRHS beside mbarsbey/lrhs: one restart, with the ELBO in every epoch."""

import argparse
import logging
from pathlib import Path
from statistics import median

import numpy as np
import torch
from common import ON_DEVICE, ask_peer, machine, parse, spread, sweep_clock

import gputensor as gt

CASES = (("hangzhou_metro", 30), ("nyc_taxi", 30), ("hangzhou_metro", (5, 5, 5)))
STRENGTH, EPOCHS = 1e4, 100


def milliseconds(
    y: np.ndarray, rank: int | tuple[int, ...], dtype: torch.dtype, every: int
) -> float:
    times, clock = sweep_clock()
    gt.BLRHS(rank=rank, prior_strength=STRENGTH).fit(
        y, restarts=1, epochs=EPOCHS + 10, tolerance=0, check_every=every, dtype=dtype, seed=0,
        progress=clock, **ON_DEVICE,
    )  # fmt: skip
    return (times[-1] - times[10 // every - 1]) / EPOCHS * 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the .npz files")
    parser.add_argument("--lrhs", type=Path, help="a copy of mbarsbey/lrhs")
    parser.add_argument("--lrhs-python", type=Path, default="python", help="one that has JAX")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parse(parser)
    logging.disable(logging.WARNING)
    print(f"ms an epoch, {machine()}")
    if not arguments.lrhs:
        print("lrhs: skipped; pass --lrhs")
    for name, rank in CASES:
        path = arguments.data / f"{name}.npz"
        y, rounds = np.load(path)["counts"], {}
        request = {"source": str(arguments.lrhs), "data": str(path), "rank": rank}
        for _ in range(arguments.repeats):
            one = {
                "float64": milliseconds(y, rank, torch.float64, 1),
                "float32": milliseconds(y, rank, torch.float32, 1),
                "float64, ELBO every tenth": milliseconds(y, rank, torch.float64, 10),
            }
            if arguments.lrhs:
                request |= {"strength": STRENGTH, "epochs": 8}
                threads = torch.get_num_threads()
                answer = ask_peer(arguments.lrhs_python, "lrhs_peer.py", "speed", request, threads)
                one["lrhs"] = answer["seconds"] * 1e3
            rounds = {label: [*rounds.get(label, []), time] for label, time in one.items()}
        print(f"{name}, rank {rank}")
        for label, times in rounds.items():
            ratio = f"  {median(rounds['lrhs']) / median(times):.0f}×" if arguments.lrhs else ""
            print(f"  {label:26}{spread(times, 2)}{ratio}", flush=True)


if __name__ == "__main__":
    main()
