"""Tables 1 to 3 of the BTF paper at the 4000 : 1000 split, beside the printed values."""

import argparse
import logging
from dataclasses import replace

import numpy as np
import torch
from scipy import stats

import gputensor as gt
from bench.papers.btf_scenarios import (
    STEPS,
    TABLES,
    TRAINING,
    Scenario,
    max_lag,
    simulate,
    true_rates,
)
from gputensor.models.predictions.count_mixture import log_probs_by_draw

# The paper's numbers of sweeps.
PAPER_RUN = {
    "chains": 1,
    "mixture_sweeps": (2000, 5000),
    "selection_sweeps": (1000, 2000),
    "warmup": 2000,
    "draws": 100,
    "thin": 50,
}


def both_scores(fit: gt.BTFFit | gt.PARFit, y: torch.Tensor) -> torch.Tensor:
    """What `log_prob` gives with either average. For a BTF, one pass serves both."""
    if isinstance(fit, gt.PARFit):
        return torch.stack([fit.log_prob(y, average=way) for way in ("probability", "log")])
    by_draw = log_probs_by_draw(fit.one_step(y), y)
    return torch.stack([by_draw.logsumexp(2) - np.log(by_draw.shape[2]), by_draw.mean(2)])


def evaluate(model: gt.BTF | gt.PAR, y: np.ndarray, scenario: Scenario, **run: object) -> str:
    """The mean score of the first series, with its sd over data sets; then the paper's score."""
    linked, scores, inclusion = scenario.series > 1, [], []
    for batch in y if linked else [y[:, 0]]:
        fit, scored = model.fit(batch[:, :TRAINING], seed=0, **run), slice(1 if linked else None)
        scores.append(-both_scores(fit, torch.tensor(batch[:, TRAINING:]))[:, scored].mean(2))
        if isinstance(model, gt.BTF):
            inclusion.append(fit.lag_inclusion[scored] > 0.5)
    proper, papers = torch.cat(scores, 1)
    cell = f"{proper.mean():.3f} ({proper.std():.3f}); {papers.mean():.3f}"
    if not inclusion:
        return cell
    chosen = torch.cat(inclusion)
    true = torch.stack([chosen[:, source, lag - 1] for source, lag in scenario.parents], 1)
    return f"{cell} | {true.all(1).sum()}; {(chosen.sum() - true.sum()) / len(true):.1f}"


def best_on_levels(model: gt.BTF, y: np.ndarray, scenario: Scenario) -> str:
    """The number of levels, and the score of an oracle that sees the past only through them.

    It knows the true lags, and mixes the true distributions of all steps at which their levels
    agree.
    """
    run = PAPER_RUN | {"selection_sweeps": (0, 1), "warmup": 0, "draws": 1, "thin": 1}
    fit, first = model.fit(y[:, 0, :TRAINING], seed=0, **run), max_lag(scenario)
    counts, scores = [], []
    for own, rates, thresholds in zip(
        y[:, 0], true_rates(scenario, y), fit.thresholds, strict=True
    ):
        levels = np.searchsorted(np.asarray(thresholds), own, side="right")
        lagged = np.stack([levels[first - lag : -lag] for _, lag in scenario.parents], 1)
        alike = (lagged[TRAINING - STEPS :, None] == lagged).all(2)
        chances = stats.poisson.pmf(own[TRAINING:, None], rates)
        scores.append(-np.log((chances * alike).sum(1) / alike.sum(1)).mean())
        counts.append(len(np.unique(levels)))
    return f"{np.mean(counts):.1f} | {np.mean(scores):.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", help="scenarios such as 2A; default: all")
    parser.add_argument(
        "--oracle", action="store_true", help="only the best scores on the preset's levels"
    )
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    columns = "True | Printed PAR | AIC | BIC | Printed BTF | Preset | Lags | Defaults | Lags"
    print(f"| | {'Levels | Oracle' if arguments.oracle else columns} |")
    for table, scenarios in TABLES.items():
        for letter, scenario in scenarios.items():
            if arguments.only and f"{table}{letter}" not in arguments.only:
                continue
            y, true = simulate(scenario, 10 * table + ord(letter))
            lags, linked = max_lag(scenario), scenario.series > 1
            preset = gt.BTF.paper(max_lag=lags, joint=linked)
            if arguments.oracle:
                if not linked:
                    print(
                        f"| {table}{letter} | {best_on_levels(preset, y, scenario)} |", flush=True
                    )
                continue
            par = gt.PAR.paper(max_lag=lags + 1, others="last" if linked else "none")
            cells = [
                f"{table}{letter} | {true:.3f}",
                "{:.3f}; {:.3f}".format(*scenario.printed[:2]),
                evaluate(replace(par, criterion="aic"), y, scenario, thin=1),
                evaluate(par, y, scenario, thin=1),
                "{:.3f} ({:.3f})".format(*scenario.printed[2:]),
                evaluate(preset, y, scenario, **PAPER_RUN),
                evaluate(gt.BTF(max_lag=lags, joint=linked), y, scenario),
            ]
            print(f"| {' | '.join(cells)} |", flush=True)
