"""Run as `python -m ptx.checks CHECK [ARGUMENT ...]`, to print what it finds as JSON."""

import json
import logging
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from cuda.pathfinder import find_nvidia_binary_utility

import gputensor as gt
from gputensor.kernels.runtime.operation import Operation, all_operations
from gputensor.kernels.runtime.verdicts import outcome
from ptx.device import mock_gpu, on_cuda
from ptx.translation import parameter_bytes

# Besides the shipped sizes: small thread groups that each take several jobs, and groups of one.
SIZES = (
    {"BLOCK": 128},
    {"BLOCK": 4, "WARP": 3, "MAX_THREADS": 2, "_WARPS": 6},
    {"BLOCK": 4, "WARP": 4, "MAX_THREADS": 7, "_WARPS": 0.25},
)
_MEASURES = {"registers": r"(\d+) registers", "spilled": r"(\d+) bytes spill stores"}


def assembled(ptx, architecture):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [find_nvidia_binary_utility("ptxas"), "-v", f"-arch={architecture}", "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return {name: max(map(int, re.findall(one, log))) for name, one in _MEASURES.items()}


def _distance(found, expected):
    pairs = (
        [one.double().nan_to_num(-7) for one in both] for both in zip(found, expected, strict=True)
    )
    return max(float(((a - b).abs() / (1 + b.abs())).max()) for a, b in pairs if a.numel())


def _runs(gpu, operation, case):
    expected = outcome(operation, case, "cpu")
    single = any(one.dtype == torch.float32 for one in expected)
    for sizes in SIZES:
        for gpu.backwards in (False, True):
            gpu.reports.clear()
            with mock.patch.multiple(gpu.launcher, **sizes):
                distance = _distance(outcome(on_cuda(operation), case, "cpu"), expected)
            faults = [(report.faults, report.line) for report in gpu.reports if report.faults]
            yield {
                "distance": distance,
                "single": single,
                "launches": len(gpu.reports),
                "faults": faults,
            }


def kernels(gpu, *names):
    found = {}
    for name in names:
        operation = all_operations()[name]
        gpu.used.clear()
        runs = [run for case in operation.cases() for run in _runs(gpu, operation, case)]
        compiled = [
            {
                "parameter bytes": parameter_bytes(ptx),
                "allocates": bool(re.search("malloc|NRT_", ptx)),
            }
            | assembled(ptx, "sm_90")
            for ptx in gpu.used.values()
        ]
        found[name] = {"runs": runs, "kernels": compiled}
    return found


def planted_faults(gpu):
    forward, rates = (all_operations()[name] for name in ("pgds_forward", "cell_rates"))
    (cells, *rest), found = rates.cases()[0], {}
    outcome(on_cuda(rates), (cells._replace(step=cells.step + 10**9), *rest), "cpu")
    found["a bad index"] = gpu.reports[-1].faults
    for name, gpu.edit in (
        ("no barrier", lambda ptx: ptx.replace("barrier.sync 0;", "")),
        ("nothing", str),
    ):
        outcome(on_cuda(forward), forward.cases()[0], "cpu")
        found[name] = gpu.reports[-1].faults
    return found


def launching(gpu):
    operation, notes = all_operations()["pgds_weights"], []
    with mock.patch.object(logging.getLogger("gputensor"), "info", notes.append):
        for _ in range(3):
            outcome(on_cuda(operation), operation.cases()[0], "cpu")
    return {"notes": notes, "streams": gpu.streams, "kernels": len(gpu.launcher._kernels)}


def single_precision(gpu):
    """A DCMM's means in float32 over those in float64, and the launches' work in float64."""
    random, found = np.random.default_rng(0), {}
    sizes = np.geomspace(0.02, 300, 16)[:, None] * np.exp(
        random.normal(0, 0.02, (16, 700)).cumsum(1)
    )
    y = random.poisson(sizes.clip(max=500) * np.resize([1, 1, 1, 1, 1.4, 1.6, 0.3], 700)).astype(
        float
    )
    y[random.random(y.shape) < 0.05] = np.nan
    y[5, 600], y[9] = 1e6, y[9] * 1e4
    model = gt.DCMM(seasons=(7,), components=[gt.Slope(damping=0.9)])
    exact, plain = model.fit(y).marginals(7), gt.PoissonDGLM().fit(y).marginals(1).mean
    with (
        mock.patch.object(Operation, "__call__", lambda one, *given: on_cuda(one)(*given)),
        mock.patch("gputensor.models.dglm.models.check_intervals"),
    ):
        for dtype in (torch.float32, torch.float64):
            gpu.reports.clear()
            fit = model.fit(y[:5], dtype=dtype)
            found[str(dtype)] = sum(one.float64_instructions for one in gpu.reports)
        fit, narrow = (one.fit(y, dtype=torch.float32) for one in (model, gt.PoissonDGLM()))
    same = (narrow.marginals(1).mean / plain - 1).abs() < 1e-12
    found["in float64"] = same.nonzero()[:, 0].tolist()
    distributions = fit.marginals(7)
    errors = (
        torch.cat([distributions.mean / exact.mean, distributions.variance / exact.variance], 1)
        .sub(1)
        .abs()
    )
    return found | {
        "errors": errors.amax(1).tolist(),
        "faults": [one.faults for one in gpu.reports],
    }


if __name__ == "__main__":
    with mock_gpu(stream=0x5000) as opened:
        print(json.dumps(globals()[sys.argv[1]](opened, *sys.argv[2:])))
