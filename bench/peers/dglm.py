"""Run PyBATS through its public interface. This file runs in PyBATS's own environment.

It reads a JSON request on standard input and writes the answer on standard output.
"""

import json
import sys
import time
from typing import Any

import numpy as np
from pybats.dcmm import dcmm
from pybats.dglm import bern_dglm, dlm, pois_dglm

WEEK = {"seasPeriods": [7], "seasHarmComponents": [[1, 2, 3]]}


def for_both_parts(settings: dict[str, Any]) -> dict[str, Any]:
    return {f"{key}_{part}": value for key, value in settings.items() for part in ("bern", "pois")}


def speed(request: dict[str, Any]) -> dict[str, float]:
    """Seconds for each series-step of updating, and each sample-step of copula paths."""
    y, horizon, samples = np.array(request["y"]), request["horizon"], request["samples"]
    discounts = {"deltrend": request["discount"], "delseas": request["discount"]}
    shared = {"a0": np.zeros(7), "R0": np.diag([1.0] + [0.03] * 6), "ntrend": 1}
    settings = for_both_parts(shared | WEEK | discounts)
    updating = simulating = 0.0
    for series in y:
        model = dcmm(**settings, rho=request["random_effect"])
        start = time.perf_counter()
        for count in series:
            model.update(y=count)
        middle = time.perf_counter()
        model.forecast_path_copula(k=horizon, nsamps=samples)
        updating += middle - start
        simulating += time.perf_counter() - middle
    return {"update": updating / y.size, "paths": simulating / (len(y) * horizon * samples)}


def moments(request: dict[str, Any]) -> dict[str, Any]:
    """Each model's prior after the last step: level, slope, one regressor, a weekly season."""
    discount = request["discount"]
    settings = WEEK | {
        "a0": np.array(request["mean"]),
        "R0": np.array(request["covariance"]),
        "ntrend": 2,
        "nregn": 1,
        "deltrend": discount["trend"],
        "delregn": discount["regression"],
        "delseas": discount["season"],
    }
    rho, volatility = request["random_effect"], request["volatility"]
    y = np.array(request["y"], dtype=float)
    mixture = dcmm(**for_both_parts(settings), rho=rho, interpolate=False)
    normal = dlm(
        **settings, n0=volatility["dof"], s0=volatility["noise"], delVar=volatility["beta"]
    )
    poisson = pois_dglm(**settings, rho=rho, interpolate=False)
    bernoulli = bern_dglm(**settings, interpolate=False)
    for count, value in zip(y, request["x"], strict=True):
        regressor = np.array([value])
        mixture.update(y=count, X=regressor)
        poisson.update(y=count, X=regressor)
        bernoulli.update(y=min(count, 1), X=regressor)
        normal.update(y=np.log1p(count), X=regressor)
    models = {
        "dcmm occurrence": mixture.bern_mod,
        "dcmm count": mixture.pois_mod,
        "poisson": poisson,
        "bernoulli": bernoulli,
        "normal": normal,
    }
    return {
        name: {"mean": np.ravel(model.a).tolist(), "covariance": np.asarray(model.R).tolist()}
        for name, model in models.items()
    }


if __name__ == "__main__":
    json.dump({"speed": speed, "moments": moments}[sys.argv[1]](json.load(sys.stdin)), sys.stdout)
