"""Show where the rows of `gputensor doctor --speed` spend their time on a GPU.

Each row runs four times: to load its kernels, by the clock, under torch's profiler for the GPU's
work, and under cProfile for the host's. A function's time on the host includes its waits.
"""

import argparse
import cProfile
import pstats
import re
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

from gputensor.doctor.timing import WORKLOADS, fit_and_forecast


def short_name(kernel: str) -> str:
    """Our launch's folder and function, or the start of torch's name with no namespaces."""
    if ours := re.search(r"launch_(\w+?)[0-9a-f]{8}_[0-9a-f]{12}", kernel):
        return ours[1]
    return re.sub(r"void |(\w+|\(anonymous namespace\))::", "", kernel)[:110]


def show_kernels(job: Callable[[], None], top: int) -> None:
    with profile(activities=[ProfilerActivity.CUDA], acc_events=True) as trace:
        job()
    microseconds, launches = Counter[str](), Counter[str]()
    for event in trace.events():
        if event.device_type == DeviceType.CUDA:
            name = short_name(event.name)
            microseconds[name] += event.device_time_total
            launches[name] += 1
    print(f"  GPU: busy for {microseconds.total() / 1e6:.3f} s, in {launches.total():,} launches")
    for name, spent in microseconds.most_common(top):
        print(f"    {spent / 1e6:7.3f} s {launches[name]:7,} × {name}")


def show_functions(job: Callable[[], None], top: int) -> None:
    with cProfile.Profile() as trace:
        job()
    stats = pstats.Stats(trace).sort_stats("cumulative")
    print(f"  Host: {stats.total_tt:.3f} s under cProfile; with callees, alone, calls")
    for file, line, name in stats.fcn_list[:top]:
        _, calls, alone, with_callees, _ = stats.stats[file, line, name]
        where = "/".join(Path(file).parts[-2:])
        print(f"    {with_callees:7.3f} s {alone:7.3f} s {calls:7,} × {where}:{line} {name}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for a row's model and size")
    parser.add_argument("--device", default="cuda", type=torch.device)
    parser.add_argument("--kernels", default=10, type=int, help="how many to list")
    parser.add_argument("--functions", default=30, type=int, help="how many to list")
    options = parser.parse_args()
    for work in WORKLOADS:
        if re.search(options.only, title := f"{work.name}: {work.size}"):
            job = partial(fit_and_forecast, work, work.data(), options.device)
            job()
            began = time.perf_counter()
            job()
            print(f"\n{title}: {time.perf_counter() - began:.3f} s", flush=True)
            if options.device.type == "cuda":
                show_kernels(job, options.kernels)
            show_functions(job, options.functions)
