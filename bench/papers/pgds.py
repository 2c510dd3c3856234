"""Smoothing and forecasting the State of the Union addresses: PGDS beside its paper's baselines."""

import argparse
import importlib.util
from pathlib import Path

import numpy as np
import torch

import gputensor as gt
from bench.common import word_counts
from bench.papers import gpdpfa

HIDDEN = [30, 75, 120, 165, 200]
RUN = {"chains": 4, "warmup": 1000, "thin": 10}
DRAWS = 100


def means_and_medians(model: gt.PGDS, y: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    fit = model.fit(y, seed=0)
    paths = fit.forecast(1, samples=20_000)
    means = torch.cat([fit.impute(), paths.mean], 1)
    return means, torch.cat([fit.impute(quantiles=0.5), paths.quantile(0.5)], 1)


def other_years(counts: torch.Tensor) -> None:
    """Ten sets of five years, drawn at random with none side by side. Each gets one short chain."""
    random, errors = np.random.default_rng(0), []
    free = [year for year in range(1, counts.shape[1] - 1, 2) if year not in HIDDEN]
    for hidden in random.permutation(free)[:50].reshape(10, 5).tolist():
        fit = gt.PGDS().fit(
            counts, missing_steps=hidden, chains=1, warmup=300, draws=50, thin=4, seed=0
        )
        guesses = fit.impute(), neighbours(counts)[:, :-1]
        errors.append([float((one - counts)[:, hidden].abs().mean()) for one in guesses])
        print(sorted(hidden), "PGDS {:.3f}, neighbours {:.3f}".format(*errors[-1]), flush=True)
    print("mean: PGDS {:.3f}, neighbours {:.3f}".format(*np.mean(errors, 0)))


def linear_dynamical_system(y: torch.Tensor, rank: int) -> torch.Tensor:
    """EM from the principal components, with one noise variance for all words.

    The words are first rotated into the span of the data, which changes no result and spares
    pykalman the inverse of a words × words matrix at each step.
    """
    from pykalman import KalmanFilter

    observed = ~y[0].isnan().numpy()
    mean = y.nanmean(1, keepdim=True).numpy()
    basis, sizes, _ = np.linalg.svd(y.numpy()[:, observed] - mean, full_matrices=False)
    rotated = np.ma.masked_all((y.shape[1] + 1, len(sizes)))
    rotated[np.flatnonzero(observed)] = (y.numpy()[:, observed] - mean).T @ basis
    noise = (sizes[rank:] ** 2).sum() / (observed.sum() * (len(y) - rank))
    system = KalmanFilter(
        observation_matrices=np.eye(len(sizes), rank) * sizes[:rank] / np.sqrt(observed.sum()),
        observation_covariance=noise * np.eye(len(sizes)),
        em_vars=["transition_matrices", "transition_covariance", "observation_matrices"],
    ).em(rotated[:-1])
    states = system.smooth(rotated)[0]
    return torch.tensor(mean + basis @ system.observation_matrices @ states.T).clamp(min=0)


def neighbours(y: torch.Tensor) -> torch.Tensor:
    return torch.cat([(y.roll(1, 1) + y.roll(-1, 1)) / 2, y[:, -1:]], 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of sotu_words.npz")
    parser.add_argument("--only", choices=["default", "other-years"])
    given = parser.parse_args()
    counts = word_counts(given.data)[:1000]
    if given.only == "other-years":
        other_years(counts)
        return
    y = counts[:, :-1].index_fill(1, torch.tensor(HIDDEN), torch.nan)

    def show(name: str, predicted: torch.Tensor) -> None:
        errors = (predicted - counts).abs()
        scores = [
            f"{task} MRE {(errors / (1 + counts))[:, steps].mean():.3f}, "
            f"MAE {errors[:, steps].mean():.3f}"
            for task, steps in (("smoothing", HIDDEN), ("forecast", -1))
        ]
        print(f"{name:<14}", "; ".join(scores), flush=True)

    show("neighbours", neighbours(y))
    means, medians = means_and_medians(gt.PGDS(), y)
    show("PGDS", means)
    show("its medians", medians)
    if given.only:
        return
    show("PGDS.paper", means_and_medians(gt.PGDS.paper(), y)[0])
    show("GP-DPFA", gpdpfa.posterior_means(y, rank=100, **RUN, kept=DRAWS))
    if importlib.util.find_spec("pykalman") is None:
        print("LDS: skipped; it needs pykalman")
        return
    for rank in (5, 10, 25, 50):
        show(f"LDS, rank {rank}", linear_dynamical_system(y, rank))
