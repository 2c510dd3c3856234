"""Write the PyBATS output that tests/models/dglm/test_dglm_references.py compares with.

PyBATS's interpolation is turned off, and the tests set `discount_missing=False`, as PyBATS has it.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from bench import ROOT
from bench.common import ask_peer

FIXTURE = ROOT / "tests" / "fixtures" / "pybats_moments.json"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pybats", type=Path, required=True, help="a Python that has PyBATS")
    python = parser.parse_args().pybats
    rng = np.random.default_rng(0)
    x = rng.normal(0, 0.5, 120).round(2)
    y = rng.poisson(np.exp(0.5 + 0.6 * x + 0.4 * np.sin(2 * np.pi * np.arange(120) / 7)))
    y[0] += 1  # gputensor holds a part's prior still until its first observation; PyBATS does not
    request = {
        "y": y.tolist(),
        "x": x.tolist(),
        "mean": [0.3, 0.0, 0.1, 0.1, -0.1, 0.0, 0.05, 0.0, 0.0],
        "covariance": np.diag([0.5, 0.0001, 0.3] + [0.05] * 6).tolist(),
        "discount": {"trend": 0.98, "regression": 0.99, "season": 0.995},
        "random_effect": 0.6,
        "volatility": {"dof": 4.0, "noise": 0.3, "beta": 0.97},
    }
    answer = ask_peer(python, "dglm", "moments", request)
    FIXTURE.write_text(
        json.dumps({"peer": "PyBATS 0.0.5", "request": request, "answer": answer}) + "\n"
    )
