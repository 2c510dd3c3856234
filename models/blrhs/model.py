"""Bayesian low-rank hierarchical seasonality, as users see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import torch
from torch import Tensor

from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.backend import Backend
from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.blrhs.fit import CANDIDATE, POSTERIOR, BLRHSFit, fit_of
from gputensor.models.blrhs.inference.ascent import Control
from gputensor.models.blrhs.inference.posterior import Columns, pack
from gputensor.models.blrhs.inference.updates import Form
from gputensor.models.blrhs.low_rank import saved_fields, saved_tables
from gputensor.models.blrhs.procedure import run_procedure
from gputensor.models.blrhs.selection import Search
from gputensor.models.blrhs.settings import TensorSettings, has_counts
from gputensor.models.blrhs.structure import Rank, check_rank
from gputensor.models.blrhs.training import Trainer
from gputensor.models.execution.progress import Progress
from gputensor.models.inputs import checks
from gputensor.models.inputs.checks import listed, number, one_of, set_fields, whole_number
from gputensor.models.inputs.help_texts import with_model_help
from gputensor.models.inputs.likelihood import (
    HasLikelihood,
    Likelihood,
    accepting_likelihood,
    check_likelihood,
)
from gputensor.models.inputs.run_options import RunOptions, working_budget
from gputensor.models.inputs.traits import Traits
from gputensor.models.storage.file_format import decode_settings, unprefixed
from gputensor.models.tensors.holdout import Fold, hold_out
from gputensor.models.tensors.readers import CountTensor

PAPER: dict[str, Any] = {
    "kernel": "poisson",
    "missing": "latent",
    "smooth": False,
    "dynamic": False,
}
# A tensor with so many positive cells begins with these stochastic epochs.
_LARGE, _STOCHASTIC_EPOCHS = 2**23, 3


@accepting_likelihood
@dataclass(frozen=True, kw_only=True)
class BLRHS(TensorSettings, HasLikelihood):
    """A Bayesian low-rank model of a count tensor, such as station × hour × weekday × week.

    It fills gaps, finds seasonal profiles and forecasts the next cycles. Each count is drawn around
    a total λ times a low-rank table of probabilities, which `fit` learns by variational inference.

    rank: a whole number for CP, a tuple for Tucker, or a `Structure`. None selects one.
    candidates: such ranks to select among, in place of `rank`.
    prior_strength: a, the prior's weight in counts; or several to select among. Default: a small
        one beside smooth priors, and else the best of four.
    likelihood, or kernel: of a count given its mean. Default: negative binomial, unless that would
        raise the means of small cells.
    missing: whether such cells are "left_out" of the likelihood, or are "latent" counts in it.
    smooth: whether each index's prior follows its neighbours, its phase and the other components;
        and a gap's mean the residuals near it.
    dynamic: whether forecasts come from dynamic models of the last mode's factors, with trends.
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
    kernel: Likelihood | None = None
    missing: Literal["left_out", "latent"] = "left_out"
    smooth: bool = True
    dynamic: bool = True

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The model of the paper, changed by the settings given."""
        return cls(**PAPER | settings)

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("combine", self.combine, ("average", "best"))
        one_of("missing", self.missing, ("left_out", "latent"))
        set_fields(self, smooth=checks.flag("smooth", self.smooth))
        set_fields(self, dynamic=checks.flag("dynamic", self.dynamic))
        if self.likelihood is not None:
            check_likelihood(self.likelihood)
        if self.likelihood == "negative_binomial" and not has_counts(self):
            raise InputError(
                "the negative binomial likelihood needs counts; give link='real' a scale"
            )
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
            given = listed(checks.as_array(self.prior_strength).tolist()) or [None]
            strengths = tuple(number("prior_strength", each, "[1e-30, 1e15]") for each in given)
            set_fields(self, prior_strength=strengths if strengths[1:] else strengths[0])

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(replicates="restarts")

    def _folds(self, data: CountTensor, share: float | None, rng: Rng) -> list[Fold]:
        wanted = len(data.gaps) > 0 or not has_counts(self)
        if not (self.criterion == "holdout" or (self.criterion is None and wanted)):
            return []
        if not (folds := hold_out(data, share, rng)):
            logger.warning("y has too few observed cells to hold any out, so the ELBO decides")
        return folds

    @with_model_help
    def fit(
        self,
        y: Any,
        *,
        modes: Sequence[str] | None = None,
        start: int = 0,
        restarts: int = 4,
        epochs: int = 1000,
        stochastic_epochs: int | None = None,
        tolerance: float = 1e-5,
        check_every: int = 10,
        holdout: float | None = None,
        patience: int = 50,
        memory_budget: float | None = None,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        backend: Backend = "auto",
        progress: Progress = False,
    ) -> BLRHSFit:
        """Fit the tensor by variational inference, and return a `BLRHSFit`.

        y: dense, sparse, a memory map, the path of a .npy file, or a `NamedTensor`. NaN is missing.
        modes: names for the modes of the folded tensor.
        start: with seasons, the position of the first step in its cycle.
        epochs, tolerance: a run's most epochs, and the ELBO's relative change in one that ends it.
        stochastic_epochs: how many of the first epochs update after each part of the tensor.
            Default: 3 from 2²³ positive cells on.
        check_every: the epochs between evaluations of the ELBO and the held-out error.
        holdout: the share of cells to hide at a time. Default: a tenth, or a fifth of whole slices.
        patience: the epochs to wait for a better held-out error.
        memory_budget: bytes for the work of an epoch, which takes the tensor in parts that fit.
        """
        options = RunOptions.resolve(getattr(y, "absent", y), device, dtype, backend, seed)
        options = options.in_process_group()
        control = Control(
            whole_number("epochs", epochs),
            number("tolerance", tolerance, "[0, inf)"),
            whole_number("check_every", check_every),
            whole_number("patience", patience),
        )
        holdout = None if holdout is None else number("holdout", holdout, "(0, 0.5]")
        restarts, average = whole_number("restarts", restarts), self.combine == "average"
        budget = min(options.processes.collect(working_budget(memory_budget, options.device)))
        seed = options.seed_for(None)
        data, sizes = self._read(y, modes, start, options)
        options.processes.require_same("the shape of y, of which each is given all", data.shape)
        folds = self._folds(data, holdout, options.rng(seed))
        if stochastic_epochs is None:
            stochastic_epochs = _STOCHASTIC_EPOCHS if data.totals.positive >= _LARGE else 0
        passes = whole_number("stochastic_epochs", stochastic_epochs, least=0)
        dispersed = self.likelihood != "poisson" and has_counts(self)
        form = Form(dispersed, self.missing == "left_out", self.smooth)
        trainer = Trainer(data, form, restarts, average, control, budget, seed, progress, passes)
        search = Search(trainer, folds, sizes, listed(self.prior_strength or ()))
        ranks = self.candidates if self.rank is None else [self.rank]
        outcome = run_procedure(search, ranks, self.likelihood is None, has_counts(self))
        if len(outcome.candidates) > 1 and not (folds or has_counts(self)):
            logger.warning("the ELBO of continuous data is not comparable; use criterion='holdout'")
        if not outcome.ascent.settled and control.tolerance:
            logger.warning("BLRHS had not converged after %d epochs; more may improve it", epochs)
        return fit_of(self, trainer, outcome)

    def _restore(
        self, options: RunOptions, header: dict[str, Any], tensors: dict[str, Tensor]
    ) -> BLRHSFit:
        fields = saved_fields(self, options, header, tensors)
        own, graph = unprefixed("posterior", tensors), fields[2]
        # A file lacks these where they are as in the paper's model.
        own = {"rate": own["prior_rate"] + 1, "dispersion": 0 * own["strength"]} | own
        entries = pack(saved_tables("posterior", graph, tensors))
        prior = own["strength"][:, None] / Columns(graph, options.device).table_size
        posterior = POSTERIOR.decode(own, entries=entries, prior=prior)
        rows = tuple(map(CANDIDATE.decode_row, decode_settings(header["candidates"])))
        last_run = tensors["elbo"], header["epochs"], header["converged"]
        return BLRHSFit(*fields, posterior, *last_run, rows, tensors.get("local"))
