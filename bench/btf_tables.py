"""Tables 1 to 3 of the BTF paper at the 4000 : 1000 split, beside the printed values."""

import argparse
import logging
from dataclasses import replace

import numpy as np
import torch
from btf_scenarios import TABLES, TRAINING, Scenario, max_lag, simulate

import gputensor as gt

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
    by_draw = fit.one_step(y)._log_probs(y)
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", help="scenarios such as 2A; default: all")
    parser.add_argument(
        "--fine", action="store_true", help="give the preset quantile levels on all steps"
    )
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| | True | Printed PAR | AIC | BIC | Printed BTF | Preset | Lags | Defaults | Lags |")
    for table, scenarios in TABLES.items():
        for letter, scenario in scenarios.items():
            if arguments.only and f"{table}{letter}" not in arguments.only:
                continue
            y, true = simulate(scenario, 10 * table + ord(letter))
            lags, linked = max_lag(scenario), scenario.series > 1
            preset = gt.BTF.paper(max_lag=lags, joint=linked)
            if arguments.fine:
                preset = replace(preset, levels="quantile", pretraining=0, ordered=True)
                print(f"| {table}{letter} | {evaluate(preset, y, scenario, **PAPER_RUN)} |")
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


if __name__ == "__main__":
    main()
