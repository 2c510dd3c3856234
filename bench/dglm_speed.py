"""The DCMM's filter and path simulator beside PyBATS: a level and a full weekly season."""

import argparse
from pathlib import Path
from statistics import median

import torch
from common import ON_DEVICE, ask_peer, grocery_counts, machine, parse, seconds

import gputensor as gt

HORIZON, SAMPLES = 14, 1000
PEER_SERIES = 50  # PyBATS takes one series at a time, so its rate does not depend on their number


def measure(model: gt.DCMM, y: torch.Tensor, backend: str, path_series: int) -> dict[str, float]:
    fit = model.fit(y[:path_series], backend=backend, **ON_DEVICE)
    update = seconds(lambda: model.fit(y, backend=backend, **ON_DEVICE))
    paths = seconds(lambda: fit.forecast(HORIZON, samples=SAMPLES, seed=0).mean)
    return {"update": update / y.numel(), "paths": paths / (fit.series * HORIZON * SAMPLES)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pybats", type=Path, help="a Python that has PyBATS 0.0.5 and NumPy 1.26")
    parser.add_argument("--series", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parse(parser)
    grocery, model = grocery_counts(), gt.DCMM(seasons=(7,))
    y = grocery[torch.arange(arguments.series) % len(grocery)]
    first = seconds(lambda: model.fit(y[:1], **ON_DEVICE).forecast(1, samples=1))
    print(f"{len(y):,} series × {y.shape[1]} days, float64, {machine()}")
    print(f"first call, which compiles the kernels or loads them from the cache: {first:.1f} s")

    request = {
        "y": grocery[:: len(grocery) // PEER_SERIES].tolist(),
        "horizon": HORIZON,
        "samples": SAMPLES,
        "discount": model.discount,
        "random_effect": model.random_effect,
    }
    runs = {
        "fused": lambda: measure(model, y, "fused", len(y)),
        "torch": lambda: measure(model, y, "torch", len(grocery)),
    }
    if arguments.pybats:
        runs["PyBATS"] = lambda: ask_peer(arguments.pybats, "pybats_peer.py", "speed", request)
    else:
        print("PyBATS: skipped; pass --pybats")
    rounds = [{name: run() for name, run in runs.items()} for _ in range(arguments.repeats)]
    for work, unit in (("update", "series-step"), ("paths", "sample-step")):
        times = {name: [one[name][work] * 1e6 for one in rounds] for name in runs}
        for name, own in times.items():
            spread = f"{min(own):.3f} to {max(own):.3f}"
            line = f"{work:6} {name:6} {median(own):8.3f} µs a {unit} ({spread})"
            if "PyBATS" in times:
                line += f"  {median(times['PyBATS']) / median(own):.1f}× PyBATS"
            print(line)


if __name__ == "__main__":
    main()
