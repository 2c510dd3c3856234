"""`gt.Auto` over the whole grocery backtest beside PyBATS; or its peak memory on 30,000 series."""

import argparse
from pathlib import Path
from statistics import median

import torch
from common import (
    ON_DEVICE,
    ask_peer,
    grocery_counts,
    machine,
    parse,
    peak_gigabytes,
    seconds,
    spread,
)

import gputensor as gt

MODEL, HORIZON, WINDOWS, SAMPLES, LAST_ORIGIN = gt.Auto(seasons=(7,)), 14, 4, 1000, 309
PEER_SERIES = 20  # PyBATS takes one series at a time, so its rate does not depend on their number


def backtest(y: torch.Tensor) -> None:
    for window in gt.rolling_forecasts(
        y, MODEL, horizon=HORIZON, windows=WINDOWS, samples=SAMPLES, **ON_DEVICE
    ):
        window.forecast.quantile([0.05, 0.95])


def peer_seconds(python: Path, y: torch.Tensor) -> float:
    """One pass up to the last origin, and its copula paths from each."""
    some = y[:: len(y) // PEER_SERIES, :LAST_ORIGIN].tolist()
    request = {
        "y": some,
        "horizon": HORIZON,
        "samples": SAMPLES,
        "discount": 0.99,
        "random_effect": 0.6,
    }
    rates = ask_peer(python, "pybats_peer.py", "speed", request)
    return len(y) * (rates["update"] * LAST_ORIGIN + rates["paths"] * WINDOWS * HORIZON * SAMPLES)


def memory(samples: int) -> None:
    y, fits = grocery_counts().repeat(150, 1), []
    fitting = seconds(
        lambda: fits.append(MODEL.fit(y, groups=torch.arange(len(y)) // 200, **ON_DEVICE))
    )
    ahead = seconds(
        lambda: fits[0].forecast(HORIZON, samples=samples, seed=0).quantile([0.05, 0.95])
    )
    fits[0].update(y[:, :1])
    print(f"fit {fitting:.0f} s, forecast {ahead:.0f} s, peak {peak_gigabytes():.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["backtest", "memory"])
    parser.add_argument("--pybats", type=Path, help="a Python that has PyBATS 0.0.5 and NumPy 1.26")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--samples", type=int, default=200, help="for memory")
    arguments = parse(parser)
    y = grocery_counts()[:, : LAST_ORIGIN + HORIZON]
    first = seconds(lambda: MODEL.fit(y[:2], **ON_DEVICE).forecast(1))
    print(f"float64, {machine()}; first call {first:.1f} s")
    if arguments.case == "memory":
        memory(arguments.samples)
        return
    ours, theirs = [], []
    for _ in range(arguments.repeats):
        ours.append(seconds(lambda: backtest(y)))
        theirs += [peer_seconds(arguments.pybats, y)] if arguments.pybats else []
    print(f"Auto, {len(MODEL.fit(y[:1]).candidates)} candidates: {spread(ours)} s")
    print(
        f"PyBATS: {spread(theirs, 0)} s, {median(theirs) / median(ours):.1f}×"
        if theirs
        else "PyBATS: skipped"
    )


if __name__ == "__main__":
    main()
