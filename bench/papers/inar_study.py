"""Section 5 of the PY-INAR paper: the elbows, the 16 posteriors of K, and Table 1."""

import argparse
import logging
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import gputensor as gt
from bench.common import seconds

RATES, THINNING, STEPS, SIMULATIONS = np.array([1, 8, 15]), 0.15, 1000, 10


def simulate(steps: int = STEPS, series: int = SIMULATIONS) -> tuple[torch.Tensor, np.ndarray]:
    """The counts [series, time], and each innovation's component."""
    groups = np.random.default_rng(0).integers(len(RATES), size=(series, steps))
    given = {"thinning": THINNING, "rates": RATES[groups]}
    return gt.PYINAR().simulate(series, steps, given=given, seed=0).y[0], groups


def sensitivity(y: torch.Tensor, plot: Path | None) -> None:
    study = gt.PYINAR().sensitivity(y, seed=0)
    (distributions,), elbow = study.probabilities.numpy(), study.elbow
    print("E[K | y] at λ_max =", elbow.max_rates[0, 0, 0].tolist())
    for column, discount in enumerate(study.discounts):
        print(f"  σ = {discount}, k₀ = 4:", elbow.clusters[0, 0, column].numpy().round(1).tolist())
    print("Mode of K (mean; λ_max)\n| k₀ |", *(f"σ = {one} |" for one in study.discounts))
    for mean, row, chosen in zip(
        study.expected_clusters, distributions, study.max_rate[0], strict=True
    ):
        cells = zip(row.argmax(1), row @ np.arange(row.shape[1]), chosen, strict=True)
        print(f"| {mean:g} |", *("{} ({:.1f}; {:.0f}) |".format(*cell) for cell in cells))
    if plot is None:
        return
    figure, axes = plt.subplots(4, 5, figsize=(14, 9), layout="constrained", sharex="col")
    for column, discount in enumerate(study.discounts):
        axes[column, 0].semilogy(elbow.max_rates[0, 0, column], elbow.clusters[0, 0, column], "o-")
        axes[column, 0].axvline(elbow.chosen[0, 0, column], color="red", linestyle=":")
        axes[column, 0].set(title=f"σ = {discount}, k₀ = 4", xlabel="λ_max", ylabel="E[K | y]")
        for row, mean in enumerate(study.expected_clusters):
            axes[column, row + 1].bar(range(distributions.shape[2]), distributions[row, column])
            axes[column, row + 1].axvline(mean, color="red", linestyle=":")
            axes[column, row + 1].set(title=f"σ = {discount}, k₀ = {mean:g}", xlabel="K")
    figure.savefig(plot)


def confusion(y: torch.Tensor, groups: np.ndarray) -> None:
    fit = gt.PYINAR().fit(y, seed=0)
    labels = np.stack([fit.labels(series, clusters=3).numpy() for series in range(len(y))])
    table = np.bincount((3 * labels + groups)[:, 1:].ravel()).reshape(3, 3) / len(y)
    correct = 100 * (labels == groups)[:, 1:].mean(1)
    print("Mean confusion matrix, predicted by simulated:", table.round().tolist())
    print(f"{correct.mean():.1f}% correct ({correct.min():.1f}–{correct.max():.1f})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="a picture of Figures 1 to 5")
    plot = parser.parse_args().plot
    logging.disable(logging.WARNING)
    y, groups = simulate()
    print(f"{seconds(lambda: sensitivity(y[0], plot)):.0f} s")
    print(f"{seconds(lambda: confusion(y, groups)):.0f} s")
