"""The runs of a whole fit: the search, the check of the likelihood, and the held-out cells."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gputensor.kernels.random.tallies import repeatable
from gputensor.kernels.runtime.errors import logger
from gputensor.models.blrhs.inference.ascent import GROWN, Ascent
from gputensor.models.blrhs.inference.posterior import Posterior
from gputensor.models.blrhs.local import corrected_means, learn_weights
from gputensor.models.blrhs.low_rank import mean_counts
from gputensor.models.blrhs.noise import Noise, estimate_noise
from gputensor.models.blrhs.selection import Candidate, Search
from gputensor.models.blrhs.structure import Graph, Rank
from gputensor.models.blrhs.training import Trainer, predictive_tables
from gputensor.models.tensors.holdout import observed_sample

_CHECKED_CELLS = 50_000
# The cells up to some mean are raised beyond this share, this much each, and so many errors.
_BIAS_SHARE, _BIAS_EACH, _BIAS_ERRORS = 0.03, 0.02, 4.0
_BIAS = "one dispersion for all cells would raise the means of the small ones"
_LEAST_LAST_EPOCHS = 10
# These Poisson epochs put a fit's means right. More would fit the noise that it had passed over.
_CORRECTING_EPOCHS = 4


class Outcome(NamedTuple):
    graph: Graph
    ascent: Ascent
    candidates: tuple[Candidate, ...]
    gap_noise: Noise | None  # of the held-out cells
    local: Tensor | None  # the weights of a gap's neighbours


def _inflates_small_means(trainer: Trainer, graph: Graph, posterior: Posterior) -> bool:
    """All cells share one dispersion. If large ones set it, small means come out too high."""
    data = trainer.seen
    positions, values = observed_sample(data, _CHECKED_CELLS, data.options.rng(trainer.seed, 2))
    tables = predictive_tables(graph, posterior, data.marginals, None)
    means = mean_counts(graph, tables, positions, data.options).double()
    # What the update takes a count for. Under the right dispersion, that is unbiased at any mean.
    dispersion = posterior.dispersion.median()
    sizes = means.clamp(min=1e-12) / dispersion
    bursts = sizes * ((sizes + values).digamma() - sizes.digamma())
    excess = bursts * dispersion / dispersion.log1p() - values
    magnitudes = (means.clamp(min=2**-8).log2() + 8).long()
    seen, excess, squares, cells = (
        repeatable.cumsum(repeatable.bincount(magnitudes, weights), 0)
        for weights in (values, excess, excess.square(), torch.ones_like(means))
    )
    allowed = (_BIAS_SHARE * seen + _BIAS_EACH * cells).maximum(_BIAS_ERRORS * squares.sqrt())
    return data.options.processes.collect(bool((excess > allowed).any()))[0]


def _checked_likelihood(trainer: Trainer, graph: Graph, posterior: Posterior) -> Trainer:
    if not (trainer.form.dispersed and _inflates_small_means(trainer, graph, posterior)):
        return trainer
    logger.info("BLRHS: %s, so the means are fitted as Poisson", _BIAS)
    return replace(trainer, form=trainer.form._replace(dispersed=False))


def with_likelihood_checked(trainer: Trainer, graph: Graph, ascent: Ascent, free: bool) -> Ascent:
    """The last run, or one that goes on from it as Poisson. free: whether the user allows that."""
    if not free:
        if trainer.form.dispersed and _inflates_small_means(trainer, graph, ascent.posterior):
            logger.warning("BLRHS: %s; use likelihood='poisson', or leave it out", _BIAS)
        return ascent
    if (checked := _checked_likelihood(trainer, graph, ascent.posterior)) is trainer:
        return ascent
    control = checked.control._replace(epochs=_CORRECTING_EPOCHS)
    later = replace(checked, control=control).from_other_data(graph, graph, ascent.posterior)
    return later._replace(epochs=ascent.epochs + later.epochs, settled=ascent.settled)


def run_procedure(
    search: Search, ranks: Sequence[Rank] | None, free_likelihood: bool, counts: bool
) -> Outcome:
    """ranks: none for the default ones. counts: whether the values are whole."""
    trainer = replace(search.trainer, fold=search.folds[0] if search.folds else None)
    graph, gap_noise, local = search.graph(ranks[0] if ranks else 1), None, None
    strengths = search.strengths(graph)
    if ranks and len(ranks) == 1 and (len(search.folds) < 2 or len(strengths) == 1):
        ascent = trainer.from_random(graph, strengths)
        search.record(graph, [ascent])
        choice = search.choice()
        ascent = ascent.groups([[row.chosen for row in choice.rows].index(True)])
    else:
        search.compare(ranks)
        choice = search.choice()
        graph = choice.graph
        if free_likelihood:
            trainer = _checked_likelihood(trainer, graph, choice.found)
        ascent = trainer.from_random(graph, [choice.strength], choice.found)
    if fold := trainer.fold:
        tables = trainer.tables(graph, ascent.posterior, ascent.elbo)
        means_at = partial(mean_counts, graph, tables, options=fold.rest.options)
        if trainer.form.smooth:
            local = learn_weights(fold.rest, means_at, fold.positions, fold.values)
        means = corrected_means(fold.rest, means_at, fold.positions, local)
        gap_noise = estimate_noise(fold.values, means, counts)
        # Few enough epochs that having stopped early still counts.
        age = int(ascent.epochs)
        growing = GROWN - age if trainer.form.dispersed or trainer.form.smooth else 0
        epochs = min(max(age // 4, _LEAST_LAST_EPOCHS + max(growing, 0)), trainer.control.epochs)
        trainer = replace(trainer, fold=None, control=trainer.control._replace(epochs=epochs))
        ascent = trainer.continued(graph, ascent)._replace(settled=ascent.settled)
    ascent = with_likelihood_checked(trainer, graph, ascent, free_likelihood)
    return Outcome(graph, ascent, choice.rows, gap_noise, local)
