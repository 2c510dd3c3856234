"""AutoETS quantiles for `auto_accuracy.py`. Run by an interpreter that has statsforecast."""

import json
import sys
import warnings

import numpy as np
from statsforecast.models import AutoETS

# The levels 0.05 … 0.95 are the ends of these central intervals, and the point forecast.
WIDTHS = list(range(10, 100, 10))


def quantiles(y: np.ndarray, season: int, horizon: int) -> list[list[float]]:
    found = AutoETS(season_length=season).forecast(y, horizon, level=WIDTHS)
    names = [
        *(f"lo-{width}" for width in WIDTHS[::-1]),
        "mean",
        *(f"hi-{width}" for width in WIDTHS),
    ]
    return np.stack([found[name] for name in names]).round().clip(min=0).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    request = json.load(sys.stdin)
    answer = [
        [
            quantiles(np.array(y[:origin]), request["season"], request["horizon"])
            for y in request["y"]
        ]
        for origin in request["origins"]
    ]
    json.dump({"quantiles": answer}, sys.stdout)
