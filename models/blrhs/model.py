"""Bayesian low-rank hierarchical seasonality, as users see it."""

import logging
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.blrhs.fit import BLRHSFit
from gputensor.models.blrhs.inference.ascent import Control
from gputensor.models.blrhs.inference.updates import Posterior
from gputensor.models.blrhs.low_rank import residual_noise, saved_fields, saved_tables
from gputensor.models.blrhs.noise import estimate_noise
from gputensor.models.blrhs.selection import Candidate, Search
from gputensor.models.blrhs.settings import TensorSettings, has_counts
from gputensor.models.blrhs.structure import Rank, Structure, check_rank
from gputensor.models.blrhs.training import Trainer, predictive_tables
from gputensor.models.inputs.checks import (
    as_array,
    listed,
    number,
    one_of,
    set_fields,
    whole_number,
)
from gputensor.models.inputs.run_options import RunOptions, working_budget
from gputensor.models.running.progress import Progress
from gputensor.models.storage.saving import decode_settings
from gputensor.models.tensors.holdout import Fold, hold_out
from gputensor.models.tensors.reading import CountTensor

# The default candidates for a, as shares of the tensor's total.
_STRENGTH_SHARES = (1e-4, 1e-3, 1e-2, 1e-1)

_log = logging.getLogger("gputensor")


@dataclass(frozen=True, kw_only=True)
class BLRHS(TensorSettings):
    """A count tensor as Poisson draws around λ times a low-rank table of probabilities.

    rank: a whole number for CP, a tuple for Tucker, or a `Structure`. None selects one.
    candidates: such ranks to select among, in place of `rank`.
    prior_strength: a, the prior's weight in counts; or several to select among. None tries four.
    criterion: "elbo", or "holdout", which also stops early. Default: "holdout" if y has gaps.
    combine: predict by the "average" of the restarts, or by the "best".
    seasons: nested periods by which the last axis is folded, such as (24, 7).
    link: "count", or "real" for continuous values from 0 on.
    scale: multiply real values by this and round them down. None takes them as they are.
    """

    rank: Rank | None = None
    candidates: Sequence[Rank] | None = None
    prior_strength: float | Sequence[float] | None = None
    criterion: Literal["elbo", "holdout"] | None = None
    combine: Literal["average", "best"] = "average"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("combine", self.combine, ("average", "best"))
        if self.criterion is not None:
            one_of("criterion", self.criterion, ("elbo", "holdout"))
        if self.rank is not None:
            set_fields(self, rank=check_rank("rank", self.rank))
        if self.candidates is not None:
            ranks = [check_rank("each of candidates", rank) for rank in listed(self.candidates)]
            if self.rank is not None or not ranks:
                raise InputError("give either a rank or at least one of candidates, not both")
            set_fields(self, candidates=tuple(dict.fromkeys(ranks)))
        if self.prior_strength is not None:
            given = listed(as_array(self.prior_strength).tolist()) or [None]
            strengths = tuple(number("prior_strength", one, "[1e-30, 1e15]") for one in given)
            set_fields(self, prior_strength=strengths if strengths[1:] else strengths[0])

    def _folds(self, data: CountTensor, share: float | None, rng: Rng) -> list[Fold]:
        wanted = len(data.gaps) > 0 or not has_counts(self)
        if not (self.criterion == "holdout" or (self.criterion is None and wanted)):
            return []
        if not (folds := hold_out(data, share, rng)):
            _log.warning("y has too few observed cells to hold any out, so the ELBO decides")
        return folds

    def fit(
        self,
        y: Any,
        *,
        modes: Sequence[str] | None = None,
        start: int = 0,
        restarts: int = 4,
        epochs: int = 1000,
        tolerance: float = 1e-6,
        check_every: int = 10,
        holdout: float | None = None,
        patience: int = 100,
        memory_budget: float | None = None,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        backend: Backend = "auto",
        progress: Progress = False,
    ) -> BLRHSFit:
        """Fit by variational inference.

        y: dense, sparse, a memory map, the path of a .npy file, or a `NamedTensor`. NaN is missing.
        modes: names for the modes of the folded tensor.
        start: with seasons, the place of the first step in its cycle.
        epochs, tolerance: a run's most epochs, and the ELBO's relative change in one that ends it.
        check_every: the epochs between evaluations of the ELBO and the held-out error.
        holdout: the share of cells to hide at a time. Default: a tenth, or a fifth of whole slices.
        patience: the epochs to wait for a better held-out error.
        memory_budget: bytes for the work of an epoch, which takes the tensor in parts that fit.
        """
        options = RunOptions.resolve(
            getattr(y, "absent", y), device, dtype, backend, seed
        ).in_team()
        control = Control(
            whole_number("epochs", epochs),
            number("tolerance", tolerance, "[0, inf)"),
            whole_number("check_every", check_every),
            whole_number("patience", patience),
        )
        holdout = None if holdout is None else number("holdout", holdout, "(0, 0.5]")
        restarts, average = whole_number("restarts", restarts), self.combine == "average"
        budget = min(options.team.collect(working_budget(memory_budget, options.device)))
        seed = options.seed_for(None)
        data, sizes = self._read(y, modes, start, options)
        options.team.require_same("the shape of y, of which each is given all", data.shape)
        rng = options.rng(seed)
        folds = self._folds(data, holdout, rng)
        trainer = Trainer(data, restarts, average, control, budget, seed, progress)
        defaults = [share * data.totals.total for share in _STRENGTH_SHARES]
        search = Search(trainer, folds, sizes, listed(self.prior_strength or defaults))
        graph, ascent, rows = search.choose(self.candidates if self.rank is None else [self.rank])
        if len(rows) > 1 and not (folds or has_counts(self)):
            _log.warning("the ELBO of continuous data is not comparable; use criterion='holdout'")

        gap_noise = None
        if folds:
            predict = trainer.held_out_means(graph, folds[0], restarts)
            means = predict(ascent.posterior, ascent.elbo)[0]
            gap_noise = estimate_noise(folds[0].values, means, has_counts(self))
            ascent = trainer.absorb_held_out(graph, ascent)
        if not ascent.settled and control.tolerance:
            _log.warning("BLRHS had not converged after %d epochs; more may improve it", epochs)
        tables = predictive_tables(
            graph, ascent.posterior, data.marginals, None if average else ascent.elbo
        )
        data = copy(data)  # with what the team has worked out, for use without the team
        set_fields(data, options=options.alone())
        noise, widened = residual_noise(data, graph, tables, has_counts(self), rng)
        history = ascent.history[0][:, ~ascent.history[0, 0].isnan()]
        return BLRHSFit(
            self, data, graph, tables, noise, gap_noise or widened, ascent.posterior, history,
            int(ascent.epochs), bool(ascent.settled), rows,
        )  # fmt: skip

    def _restore(
        self, options: RunOptions, header: dict[str, Any], tensors: dict[str, Tensor]
    ) -> BLRHSFit:
        fields = saved_fields(self, options, header, tensors)
        rest = (tensors[f"posterior.{name}"] for name in Posterior._fields[1:])
        posterior = Posterior(saved_tables("posterior", fields[2], tensors), *rest)
        rows = tuple(Candidate(*row) for row in decode_settings(header["candidates"], [Structure]))
        return BLRHSFit(
            *fields, posterior, tensors["elbo"], header["epochs"], header["converged"], rows
        )
