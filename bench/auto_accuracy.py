"""`gt.Auto` at its defaults on four data sets; or the multi-scale model against single DCMMs."""

import argparse
from pathlib import Path
from typing import NamedTuple

import polars as pl
import torch
from common import ask_peer, grocery_counts

import gputensor as gt
from gputensor import scores

LEVELS = torch.arange(1, 20).double()[:, None, None] / 20


class Protocol(NamedTuple):
    y: torch.Tensor
    season: float
    horizon: int
    windows: int
    step: int

    @property
    def origins(self) -> list[int]:
        last = self.y.shape[1] - self.horizon
        return [last - self.step * back for back in reversed(range(self.windows))]


def protocol(name: str, folder: Path) -> Protocol:
    if name == "grocery":
        return Protocol(grocery_counts()[:, :323], 7, 14, 4, 14)
    file = {"parts": "car_parts", "burglary": "pittsburgh_burglary", "flu": "flu_us_states"}[name]
    y = torch.tensor(pl.read_csv(folder / f"{file}.csv")[:, 1:].cast(pl.Float64).to_numpy().T)
    run = {"parts": (12, 12, 1, 12), "burglary": (12, 6, 6, 6), "flu": (365.25 / 7, 4, 8, 13)}
    return Protocol(y[~y.isnan().any(1)], *run[name])


def score(model: object, data: Protocol) -> str:
    cells = []
    for window in gt.rolling_forecasts(
        data.y, model, horizon=data.horizon, windows=data.windows, step=data.step
    ):
        paths, y = window.forecast, window.observed
        pit = scores.randomized_pit(paths, y, seed=window.origin)
        cells.append(
            torch.stack(
                [scores.crps(paths, y), (paths.mean - y).square(), (pit - 0.5).abs() < 0.45]
            )
        )
    crps, squares, inside = torch.cat(cells, 1).mean(1)
    return f"{crps.mean():.4f} | {squares.mean().sqrt():.3f} | {inside[0]:.3f} | {inside[-1]:.3f}"


def score_ets(python: Path, data: Protocol) -> float:
    request = {"y": data.y.tolist(), "origins": data.origins, "horizon": data.horizon}
    answer = ask_peer(python, "statsforecast_peer.py", "", request | {"season": round(data.season)})
    errors = torch.tensor(answer["quantiles"]).transpose(1, 2) - torch.stack(
        [data.y[None, :, origin : origin + data.horizon] for origin in data.origins]
    )
    return 2 * (((errors >= 0).double() - LEVELS) * errors).mean().item()


def compare_scales(history: int | None) -> None:
    """Percentage changes from the DCMM's scores, by horizon."""
    data, totals = protocol("grocery", Path()), {}
    models = {
        "DCMM": gt.DCMM(seasons=(7,)),
        "sampled": gt.MultiScale(seasons=(7,)),
        "moments": gt.MultiScale(seasons=(7,), update="moments"),
    }
    for name, model in models.items():
        fit, cells = None, []
        # Origins on every weekday, so that no horizon stands for one of them.
        for origin in range(267, 310, 6):
            past = data.y[:, origin - (history or origin) : origin]
            y = data.y[:, origin : origin + 14]
            fit = (
                model.fit(past, seed=0) if history or not fit else fit.update(past[:, fit.steps :])
            )
            paths = fit.forecast(14, samples=500, seed=0)
            squared = scores.scaled_squared_error(paths.mean, y, data.y[:, :origin])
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="+", choices=["grocery", "parts", "burglary", "flu", "multiscale"]
    )
    parser.add_argument("--data", type=Path, help="the folder of all but the grocery sales")
    parser.add_argument("--statsforecast", type=Path, help="an interpreter that has it")
    arguments = parser.parse_args()
    for name in arguments.cases:
        if name == "multiscale":
            compare_scales(None)
            compare_scales(28)
            continue
        data = protocol(name, arguments.data)
        print(f"{name}: CRPS | RMSE | PIT in (0.05, 0.95) at the first horizon | at the last")
        print("  Auto:", score(gt.Auto(seasons=(data.season,)), data))
        print("  Empirical:", score(gt.Empirical(), data))
        if name in ("burglary", "flu"):
            peer = arguments.statsforecast
            print("  AutoETS:", f"{score_ets(peer, data):.4f}" if peer else "skipped", flush=True)


if __name__ == "__main__":
    main()
