"""Forecast error against the number of parameters, on single hourly series of taxi trips.

Each of the busiest origins is trained on seven weeks and forecast for the next. Errors are RMSE
over the series' mean, averaged over the origins. Holt–Winters needs statsmodels.
"""

import argparse
import importlib.util
import logging
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft
from matplotlib.figure import Figure

import gputensor as gt

WEEK, WEEKS, SERIES = 168, 7, 10
# From a series: next week, and the parameters used.
Forecaster = Callable[[np.ndarray], tuple[np.ndarray, int]]


def strongest(coefficients: np.ndarray, count: int) -> np.ndarray:
    size = np.abs(coefficients)
    return np.where(size >= np.sort(size)[-count], coefficients, 0)


def dft(count: int, y: np.ndarray) -> tuple[np.ndarray, int]:
    return scipy.fft.irfft(strongest(scipy.fft.rfft(y), count), len(y))[-WEEK:], 2 * count - 1


def dct(count: int, y: np.ndarray) -> tuple[np.ndarray, int]:
    kept = strongest(scipy.fft.dct(y, norm="ortho"), count)
    return scipy.fft.idct(kept, norm="ortho")[-WEEK:], count


def fourier_regression(harmonics: int, y: np.ndarray) -> tuple[np.ndarray, int]:
    orders = np.arange(1, harmonics + 1)
    cycles_a_week = np.union1d(orders, 7 * orders[orders < 12])
    angles = 2 * np.pi * np.outer(np.arange(len(y)), cycles_a_week) / WEEK
    design = np.column_stack([np.ones(len(y)), np.sin(angles), np.cos(angles)])
    return (design @ np.linalg.lstsq(design, y)[0])[-WEEK:], design.shape[1]


def holt_winters(y: np.ndarray) -> tuple[np.ndarray, int]:
    from statsmodels.tsa.holtwinters import ExponentialSmoothing

    with warnings.catch_warnings(action="ignore"):
        model = ExponentialSmoothing(
            y, seasonal="add", seasonal_periods=WEEK, initialization_method="heuristic"
        )
        return model.fit().forecast(WEEK), WEEK + 3


def low_rank(kind: type, rank: int | tuple[int, ...], y: np.ndarray) -> tuple[np.ndarray, int]:
    """As in the paper, the forecast repeats the last fitted week."""
    fit = kind(rank=rank, seasons=(24, 7)).fit(y, epochs=200, seed=0)
    return fit.reconstruct()[-WEEK:].numpy(), fit.parameters


def families() -> dict[str, list[Forecaster]]:
    tucker = [(2, 2, 1), (3, 3, 1), (4, 4, 1), (4, 4, 2), (6, 6, 2)]
    found: dict[str, list[Forecaster]] = {
        "DFT": [partial(dft, count) for count in (8, 16, 32, 48, 64, 96)],
        "DCT": [partial(dct, count) for count in (16, 32, 64, 96, 128, 192)],
        "Fourier regression": [partial(fourier_regression, n) for n in (4, 8, 16, 32, 48, 64)],
        "least-squares CP": [partial(low_rank, gt.LeastSquares, rank) for rank in range(1, 6)],
        "least-squares Tucker": [partial(low_rank, gt.LeastSquares, rank) for rank in tucker],
        "BLRHS CP": [partial(low_rank, gt.BLRHS, rank) for rank in range(1, 6)],
    }
    if importlib.util.find_spec("statsmodels"):
        return found | {"Holt–Winters": [holt_winters]}
    print("Holt–Winters: skipped; it needs statsmodels")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of nyc_taxi.npz")
    parser.add_argument("--plot", type=Path, help="a picture to write")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    origins = np.load(arguments.data / "nyc_taxi.npz")["counts"].sum(1).astype(float)
    busiest = origins[np.argsort(-origins.sum(1))[:SERIES], -(WEEKS + 1) * WEEK :]
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="parameters", ylabel="error")
    for name, forecasters in families().items():
        points = []
        for forecaster in forecasters:
            means, counts = zip(*(forecaster(y[:-WEEK]) for y in busiest), strict=True)
            errors = np.sqrt(np.square(np.array(means) - busiest[:, -WEEK:]).mean(1))
            points.append((counts[0], (errors / busiest.mean(1)).mean()))
        print(f"{name:22}", "  ".join(f"{count}: {error:.3f}" for count, error in points))
        axes.plot(*zip(*points, strict=True), "o-", label=name)
    if arguments.plot:
        axes.legend()
        figure.savefig(arguments.plot)
