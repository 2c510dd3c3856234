"""A file from which a run goes on to the very draws that it would have made."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.chains.ensemble import Ensemble
from gputensor.models.chains.plan import Plan
from gputensor.models.chains.sampler import Sampler, SavedSampler, digest
from gputensor.models.inputs.checks import number
from gputensor.models.inputs.run_options import RunOptions
from gputensor.models.storage.file_format import encode_settings, open_file, write_file
from gputensor.models.storage.files import PathLike, check_destination
from gputensor.models.storage.schema import Schema

_PLAN = Schema(Plan, "chains warmup draws thin keep snapshots", unsaved="chunk own")


def _identity(model: Any, sampler: Sampler, plan: Plan, options: RunOptions) -> dict[str, Any]:
    """All that decides a run's draws, but its seed."""
    chunks = None if options.fused else options.processes.collect(plan.chunk)
    identity = {
        "model": type(model).__name__,
        **encode_settings(model)["settings"],
        "the digest of y": digest(sampler.data),
        **_PLAN.encode(plan),
        "keep": [name for name in plan.keep if not sampler.variables[name].added],
        "dtype": str(options.dtype),
        "backend": "fused" if options.fused else f"torch on {options.device.type}",
        "each process's chains in a chunk, which memory_budget sets,": chunks,
    }
    return json.loads(json.dumps(identity))


def _exists(path: Path, options: RunOptions) -> bool:
    exists = path.exists()
    options.processes.require_same(
        f"whether they see {path}, which must be on a shared disk", exists
    )
    return exists


def seed_of_run(checkpoint: PathLike | None, options: RunOptions) -> int:
    """For a run with stages before the one that it saves: a resumed run must repeat them."""
    if options.seed is None and checkpoint is not None:
        path = check_destination(checkpoint)
        if _exists(path, options):
            with open_file(path) as (header, _):
                return options.seed_for(header["seed"])
    return options.seed_for(None)


class Checkpoint:
    def __init__(
        self,
        path: PathLike,
        seconds: float,
        model: Any,
        sampler: SavedSampler,
        plan: Plan,
        options: RunOptions,
    ) -> None:
        self.path = check_destination(path)
        self.seconds = number("checkpoint_every", seconds, "[0, inf]")
        self.options, self.schema = options, sampler.state_schema
        self.identity = _identity(model, sampler, plan, options)
        self.saved_sweeps, self.saved_at = -1, time.monotonic()

    def begin(self, sampler: Sampler, plan: Plan) -> Ensemble:
        """The ensemble that the file holds; if there is no file, a new one, saved at once."""
        if not _exists(self.path, self.options):
            ensemble = Ensemble(sampler, plan, self.options, self.options.seed_for(None))
            self.save(ensemble)
            return ensemble
        with open_file(self.path) as (header, tensors):
            if "checkpoint" not in header:
                raise InputError(f"{self.path} is a saved fit, not a checkpoint; name another file")
            self._check_identity(header["checkpoint"] | {"seed": header["seed"]})
            ensemble = Ensemble(sampler, plan, self.options, header["seed"])
            try:
                ensemble.restore(header["sweeps"], tensors, self.schema)
            except (KeyError, IndexError, RuntimeError) as error:
                raise InputError(f"the checkpoint {self.path} is damaged: {error}") from None
        logger.info("resuming after sweep %d of %d", ensemble.sweeps, ensemble.plan.sweeps)
        self.saved_sweeps = ensemble.sweeps
        return ensemble

    def _check_identity(self, saved: Mapping[str, Any]) -> None:
        seed = self.options.seed
        for name, value in (self.identity | ({} if seed is None else {"seed": seed})).items():
            if saved.get(name) != value:
                raise InputError(
                    f"the checkpoint {self.path} is of another run: {name} was "
                    f"{saved.get(name)!r} there, and is {value!r} here; delete it or name another"
                )

    @property
    def due(self) -> bool:
        return time.monotonic() - self.saved_at >= self.seconds

    def save(self, ensemble: Ensemble) -> None:
        if ensemble.sweeps != self.saved_sweeps:
            header = {"checkpoint": self.identity, "seed": ensemble.seed, "sweeps": ensemble.sweeps}
            self.saved_sweeps, tensors = ensemble.sweeps, ensemble.tensors(self.schema)
            if ensemble.processes.rank == 0:
                write_file(self.path, header, tensors)
            self.saved_at = time.monotonic()

    def try_to_save(self, ensemble: Ensemble) -> None:
        """A disk that fills up during a run must not cost its draws."""
        try:
            self.save(ensemble)
        except InputError as error:
            logger.warning("%s; the run goes on", error)
            self.saved_at = time.monotonic()
