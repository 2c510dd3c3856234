"""The main job from end to end, on the grocery sales that ship with the package."""

from pathlib import Path

from gputensor import plot
from gputensor.backtesting import backtest
from gputensor.data import GROCERY_CREDIT, GROCERY_SALES
from gputensor.forecasting import forecast
from gputensor.kernels.errors import InputError
from gputensor.models.empirical import Empirical
from gputensor.models.files import replacing
from gputensor.models.multiscale.auto import Auto
from gputensor.models.protocols import Model
from gputensor.tables.files import read_table, write_table
from gputensor.terminal import print_table

_HORIZON, _WINDOWS = 14, 4
_SHOWN = ("model", "crps", "rmse", "mad", "zape", "pit90")


def run_demo(folder: Path, device: str | None, progress: bool) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    sales = read_table(GROCERY_SALES)
    models: dict[str, Model] = {
        "Auto": Auto(),
        "naive: last 112 days": Empirical(),
        "naive: last day": Empirical(window=1),
    }
    scores = backtest(
        sales, models, horizon=_HORIZON, windows=_WINDOWS, device=device, progress=progress
    )
    levels = (0.05, 0.25, 0.5, 0.75, 0.95)
    ahead = forecast(sales, horizon=_HORIZON, quantiles=levels, device=device, progress=progress)
    write_table(ahead, folder / "forecast.csv")
    with replacing(folder / "forecast.png") as draft:
        plot.fan(sales, ahead).savefig(draft, dpi=120)

    print(f"Daily sales of {ahead['unique_id'].n_unique()} grocery items ({GROCERY_CREDIT}).")
    print(f"Backtest over the last {_WINDOWS} windows of {_HORIZON} days:")
    print_table(_SHOWN, scores.select(_SHOWN).rows())
    print("Lower is better, except that pit90 is 0.9 for a calibrated forecast.")
    print(f"Forecast table: {folder / 'forecast.csv'}\nFan chart:      {folder / 'forecast.png'}")
