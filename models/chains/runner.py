"""The loop over sweeps, with its progress bar, checkpoints and Ctrl-C."""

import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from gputensor.kernels.runtime.errors import logger
from gputensor.models.chains.checkpoint import Checkpoint
from gputensor.models.chains.ensemble import Ensemble
from gputensor.models.chains.plan import Goal, Plan, Sizes, make_plan
from gputensor.models.chains.record import Ending, Record
from gputensor.models.chains.sampler import Sampler
from gputensor.models.execution.process_group import ProcessGroup
from gputensor.models.execution.progress import Progress, reporting, wait_for
from gputensor.models.inputs.run_options import RunOptions

# A sync point makes all wait for the slowest, and a GPU for its queue.
_SECONDS_APART = 0.5


class SyncPoints:
    """When the processes of a run tell each other whether to stop, and whether to save."""

    def __init__(self, processes: ProcessGroup, sweeps: int, longest_wait: float) -> None:
        self.processes, self.seconds = processes, min(_SECONDS_APART, longest_wait)
        self.last, self.apart, self.held_at = sweeps, 1, time.monotonic()

    def sweeps_until_next(self, sweeps: int) -> int:
        return sys.maxsize if self.processes.size == 1 else self.last + self.apart - sweeps

    def decide(self, sweeps: int, stop: bool, save: bool) -> tuple[bool, bool]:
        """What all do after this sweep. One's wish is enough, at the next sync point."""
        if self.processes.size == 1:
            return stop, save
        if sweeps < self.last + self.apart:
            return False, False
        pace = self.apart / max(time.monotonic() - self.held_at, 1e-6)
        wishes = self.processes.collect((stop, save, min(int(pace * self.seconds), 2 * self.apart)))
        stops, saves, gaps = zip(*wishes, strict=True)
        self.last, self.apart, self.held_at = sweeps, max(min(gaps), 1), time.monotonic()
        return any(stops), any(saves)


# The sweeps between two looks at the clock take about this long, and are at most this many.
_STRIDE_SECONDS, _LONGEST_STRIDE = 0.05, 128
# Each look waits for a GPU, which then idles until the host has queued more work.
_STRIDE_SECONDS_ON_GPU = 0.5


def _next_stride(sweeps: int, seconds: float, wanted: float) -> int:
    return min(max(int(sweeps * wanted / max(seconds, 1e-6)), 1), _LONGEST_STRIDE)


@contextmanager
def _deferring_ctrl_c() -> Iterator[threading.Event]:
    """The first Ctrl-C sets the event, so that the sweep can end. A second acts at once."""
    stop = threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield stop
        return

    def ask_to_stop(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        stop.set()

    signal.signal(signal.SIGINT, ask_to_stop)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _run_round(
    ensemble: Ensemble,
    file: Checkpoint | None,
    asked: threading.Event,
    report: Callable[[int, int], None],
    *,
    every_sweep: bool,
    further: bool = False,
) -> bool:
    """Returns whether it was told to stop. A further round first makes a draw, or none were left.

    every_sweep: whether `report` must see each.
    """
    between_saves = file.seconds if file else math.inf
    sync_points = SyncPoints(ensemble.processes, ensemble.sweeps, between_saves)
    usual = _STRIDE_SECONDS_ON_GPU if ensemble.device.type == "cuda" else _STRIDE_SECONDS
    stop, stride, wanted = False, 1, min(usual, between_saves)
    while ensemble.sweeps < ensemble.plan.sweeps and not stop:
        began, before = time.monotonic(), ensemble.sweeps
        ensemble.advance(min(stride, sync_points.sweeps_until_next(before)), asked)
        wait_for(ensemble.device)
        if not every_sweep:
            stride = _next_stride(ensemble.sweeps - before, time.monotonic() - began, wanted)
        try:
            report(ensemble.sweeps, ensemble.plan.sweeps)
        except KeyboardInterrupt:  # the caller's function may stop the run
            asked.set()
        wish = asked.is_set() and (ensemble.drawn > 0 or not further)
        stop, save = sync_points.decide(ensemble.sweeps, wish, bool(file and file.due))
        if file and save:
            file.try_to_save(ensemble)
    if file:
        file.try_to_save(ensemble)
    return stop


def _falls_short(ensemble: Ensemble, goal: Goal) -> bool:
    """Whether a further round is needed, and allowed."""
    if ensemble.plan.longer().sweeps > goal.max_sweeps:
        return False
    draws = ensemble.gathered(ensemble.record.draws)
    return not ensemble.processes.collect(goal.reached(draws))[0]


def run_chains(
    sampler: Sampler,
    plan: Plan,
    options: RunOptions,
    progress: Progress,
    goal: Goal | None,
    file: Checkpoint | None = None,
    label: str = "sampling",
) -> tuple[Record, Ending]:
    """Before any draw, Ctrl-C is raised."""
    every_sweep = callable(progress)
    with reporting(progress, label) as report:
        if file:
            ensemble = file.begin(sampler, plan)
        else:
            ensemble = Ensemble(sampler, plan, options, options.seed_for(None))
        with _deferring_ctrl_c() as asked:
            run_round = partial(_run_round, ensemble, file, asked, report, every_sweep=every_sweep)
            stop = run_round()
            while goal and not stop and _falls_short(ensemble, goal):
                ensemble.lengthen()
                stop = run_round(further=True)
    plan = ensemble.plan
    interrupted = ensemble.sweeps < plan.sweeps
    if interrupted:
        logger.warning(
            "stopped after sweep %d of %d, with %d of %d draws",
            *(ensemble.sweeps, plan.sweeps, ensemble.drawn, plan.draws),
            extra={"interrupted": True},
        )
    if not ensemble.drawn:
        raise KeyboardInterrupt
    return ensemble.finished(options.dtype), Ending(interrupted, plan.thin)


class StageRunner(NamedTuple):
    """Makes the runs that prepare another, whose seed `options` must hold."""

    options: RunOptions
    memory_budget: float | None
    progress: Progress

    def run(
        self, sampler: Sampler, sizes: Sizes, *, stage: int, label: str, goal: Goal | None = None
    ) -> Record:
        """It keeps each chain's last state."""
        options, budget = self.options, self.memory_budget
        seeds = np.random.SeedSequence([stage, options.seed_for(None)])
        seed = int(seeds.generate_state(1, np.uint64)[0]) >> 1
        spread = sizes.chains >= options.processes.size  # or else every process runs them all
        own = replace(options if spread else options.alone(), seed=seed, dtype=torch.float64)
        plan = make_plan(sampler, own, sizes, keep=None, snapshots=1, memory_budget=budget)
        # The caller's function counts the sweeps of the main run alone.
        shown = not callable(self.progress) and self.progress
        record, ending = run_chains(sampler, plan, own, shown, goal, label=label)
        if ending.interrupted:
            raise KeyboardInterrupt
        return record
