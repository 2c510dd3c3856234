"""A report's account of a fit: its diagnostics, and the pictures that suit its model."""

from dataclasses import replace

import numpy as np
import polars as pl

from gputensor import plot
from gputensor.kernels.runtime.errors import InputError
from gputensor.models.auto.fit import AutoFit
from gputensor.models.blrhs.fit import BLRHSFit
from gputensor.models.btf.fit import BTFFit
from gputensor.models.chains.fit import SampledFit
from gputensor.models.dglm.fit import DGLMFit
from gputensor.models.inar.fit import PYINARFit
from gputensor.models.pgds.fit import PGDSFit
from gputensor.plot.canvas import Named
from gputensor.reports.page import Page

_MOST_ROWS = 8


def _largest(named: Named, count: int) -> list[object]:
    assert named.panel is not None
    return named.panel.ids.gather(np.argsort(-np.nansum(named.panel.y, 1))[:count]).to_list()


def _chains(page: Page, named: Named) -> None:
    summary = named.fit.summary()
    page.heading("Chains")
    passed = "The chains pass the checks of R-hat and effective sample size."
    page.paragraph(f"Warning: {summary.warning}." if summary.warning else passed)
    page.paragraph(f"Of {len(summary.names):,} quantities, these have the highest R-hat:")
    table = pl.DataFrame(summary.to_dict()).fill_nan(None)
    page.table(table.sort("rhat", descending=True).head(_MOST_ROWS))
    page.figure(plot.traces(named), "Traces of the chains")
    page.figure(plot.ranks(named), "Ranks of each chain's draws")


def _components(page: Page, named: Named) -> None:
    """The largest series is filtered again, since a fit of thousands keeps no components."""
    panel, (name,) = named.panel, _largest(named, 1)
    assert panel is not None
    row = [named.position(name, len(panel.y))]
    batch = panel.batch.take(row).during(slice(panel.steps))
    try:
        alone = named.fit.model.fit(batch.y, regressors=batch.regressors, keep_components=True)
    except InputError:  # the model has a setting for each series
        return
    page.heading("Components of the largest series")
    figure = plot.components(Named(alone, replace(panel, ids=panel.ids.gather(row))))
    page.figure(figure, "Filtered components")


def _low_rank(page: Page, named: Named) -> None:
    fit = named.fit
    page.heading("Seasons")
    state = "converged" if fit.converged else "had not converged"
    page.paragraph(
        f"The rank is {fit.rank}, with {fit.parameters:,} parameters, chosen from "
        f"{len(fit.candidates)} candidate(s). The fit {state} in {fit.epochs} epochs."
    )
    page.figure(plot.season_map(named), "Shares of the total by phase of the seasons")
    page.figure(plot.elbo(named), "The ELBO of each restart")


def _clusters(page: Page, named: Named) -> None:
    page.heading("Clusters of rates")
    if "dissimilarity" in named.fit.means:
        figure = plot.scaling(named, series=_largest(named, 1)[0])
        page.figure(figure, "The steps of the largest series by cluster")
    if named.fit.elbow is not None:
        figure = plot.elbow(named, series=_largest(named, 3))
        page.figure(figure, "The elbows that chose the base measure")


def add_fit(page: Page, named: Named) -> None:
    fit = named.fit
    if isinstance(fit, AutoFit):
        page.heading("Weights of the candidates")
        page.figure(plot.weights(named), "Mean weights by setting")
    elif isinstance(fit, DGLMFit) and named.first_step == 0:
        _components(page, named)
    elif isinstance(fit, PGDSFit):
        page.heading("Components")
        page.figure(plot.components(named), "Time courses of the largest components")
        page.figure(plot.transitions(named), "Transitions between the largest components")
    elif isinstance(fit, BLRHSFit):
        _low_rank(page, named)
    elif isinstance(fit, BTFFit):
        page.heading("Lags")
        shown = _largest(named, 24 if fit.lag_inclusion.shape[1] == 1 else 6)
        figure = plot.lag_inclusion(named, series=shown)
        page.figure(figure, "The probability that each lag matters")
    elif isinstance(fit, PYINARFit):
        _clusters(page, named)
    if isinstance(fit, SampledFit):
        _chains(page, named)
