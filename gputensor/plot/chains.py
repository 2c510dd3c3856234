"""Whether chains have mixed."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from gputensor.models.chains.fit import SampledFit, monitored_names, sampler_of
from gputensor.models.inputs.checks import listed, one_of
from gputensor.plot.canvas import Named, as_numpy, panels, title, whole_ticks

_MOST_QUANTITIES, _MOST_CHAINS, _BINS = 6, 16, 10


def _quantities(given: Any, names: Sequence[str] | None) -> dict[str, np.ndarray]:
    """Each [chain, draw]: the first elements of the variables, taken in turn."""
    named = Named.of(given, SampledFit, "a sampler's fit")
    fit, sampler, elements = named.fit, sampler_of(named.fit), []
    for name in monitored_names(fit) if names is None else listed(names) or [None]:
        one_of("each of variables", name, fit.draws)
        indices = itertools.islice(np.ndindex(*fit.draws[name].shape[2:]), _MOST_QUANTITIES)
        elements += [(turn, name, index) for turn, index in enumerate(indices)]
    found = {}
    for _, name, index in sorted(elements, key=lambda one: one[0])[:_MOST_QUANTITIES]:
        axes = zip(sampler.variables[name].axes, index, strict=True)
        parts = [
            named.name(i) if axis == "series" else f"{axis} {i + 1 if axis == 'lag' else i}"
            for axis, i in axes
        ]
        found[", ".join([name.replace("_", " "), *parts])] = as_numpy(fit.draws[name][:, :, *index])
    return found


def traces(fit: Any, *, variables: Sequence[str] | None = None) -> Figure:
    """Each chain's draws, for up to six quantities and sixteen chains. Default: the summary's."""
    found = _quantities(fit, variables)
    figure, every = panels(len(found), size=(5.5, 1.9))
    for axes, (name, draws) in zip(every, found.items(), strict=True):
        axes.plot(draws[:_MOST_CHAINS].T, lw=0.7, alpha=0.8)
        whole_ticks(axes.xaxis)
        title(axes, name)
    figure.supxlabel("draw; one line for each chain", fontsize="medium")
    return figure


def ranks(fit: Any, *, variables: Sequence[str] | None = None) -> Figure:
    """Where each chain's draws rank among all chains'. Chains that agree have flat rows."""
    found = _quantities(fit, variables)
    figure, every = panels(len(found), 3, (3.7, 2.3))
    for axes, (name, draws) in zip(every, found.items(), strict=True):
        # Ties are broken at random, or a whole number would pile up in a few bins.
        shuffled = np.random.default_rng(0).permutation(draws.size)
        order = np.empty(draws.size)
        order[shuffled] = stats.rankdata(draws.ravel()[shuffled], "ordinal") - 1
        bins = (order.reshape(draws.shape)[:_MOST_CHAINS] * _BINS // draws.size)[..., None]
        shares = (bins == np.arange(_BINS)).mean(1)
        scale, edges = 0.9 / max(shares.max(), 2 / _BINS), np.linspace(0, 1, _BINS + 1)
        for chain, own in enumerate(shares):
            axes.stairs(chain + scale * own, edges, baseline=chain, fill=True, color=f"C{chain}")
            axes.axhline(chain + scale / _BINS, color="0.2", lw=0.5, ls="--")
        whole_ticks(axes.yaxis)
        title(axes, name, 40)
    figure.supxlabel("rank among the draws of all chains; flat rows agree", fontsize="medium")
    figure.supylabel("chain", fontsize="medium")
    return figure
