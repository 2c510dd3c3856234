"""The multi-scale model against single DCMMs, on the grocery sales."""

import argparse

import torch

import gputensor as gt
from bench.common import grocery_counts
from gputensor import scores


def compare_scales(history: int | None) -> None:
    """Percentage changes from the DCMM's scores, by horizon."""
    sales, totals = grocery_counts()[:, :323], {}
    models = {
        "DCMM": gt.DCMM(seasons=(7,)),
        "sampled": gt.MultiScale(seasons=(7,)),
        "moments": gt.MultiScale(seasons=(7,), update="moments"),
    }
    for name, model in models.items():
        fit, cells = None, []
        # Origins on every weekday, so that no horizon stands for one of them.
        for origin in range(267, 310, 6):
            past = sales[:, origin - (history or origin) : origin]
            y = sales[:, origin : origin + 14]
            fit = (
                model.fit(past, seed=0) if history or not fit else fit.update(past[:, fit.steps :])
            )
            paths = fit.forecast(14, samples=500, seed=0)
            squared = scores.scaled_squared_error(paths.mean, y, sales[:, :origin])
            cells.append(
                torch.stack([squared, (paths.quantile(0.5) - y).abs(), scores.rps(paths, y)])
            )
        totals[name] = torch.cat(cells, 1).nanmean(1)
    print(f"History of {history or 'all'} days; horizons 1 to 14, then all")
    for row, metric in enumerate(("sMSE", "MAD", "RPS")):
        base = torch.cat([totals["DCMM"][row], totals["DCMM"][row].mean(0, True)])
        print(f"  {metric}, DCMM:", *(f"{value:.3f}" for value in base))
        for name in ("sampled", "moments"):
            own = torch.cat([totals[name][row], totals[name][row].mean(0, True)])
            print(
                f"  {metric}, {name}:",
                *(f"{value:+.1f}%" for value in 100 * (own / base - 1)),
                flush=True,
            )


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    compare_scales(None)
    compare_scales(28)
