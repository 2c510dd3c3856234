"""Autoregressions: the pictures of Figures 3 to 5 in the BTF paper."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.btf.fit import BTFFit
from gputensor.models.inputs.observations import as_tensor
from gputensor.models.par.fit import PARFit
from gputensor.plot.canvas import Named, as_numpy, legend_below, panels, title, whole_ticks

_SIZES = {
    "important_lags": "Lags that matter",
    "core_size": "Cells of the core",
    "distinct_rates": "Distinct rates",
}


def structure(fit: Any, *, series: Any = None) -> Figure:
    """A BTF's posterior of its numbers of lags, cells and rates. Default: for the first series."""
    named = Named.of(fit, BTFFit, "a BTF fit")
    position = named.position(series, named.fit.series)
    figure, every = panels(len(_SIZES), 3, (3.4, 2.4), sharey=True)
    for axes, (name, text) in zip(every, _SIZES.items(), strict=True):
        chances = as_numpy(named.fit.distribution(name)[position])
        (values,) = chances.nonzero()
        axes.bar(values, chances[values])
        axes.set_xlim(values[0] - 1.5, values[-1] + 1.5)
        whole_ticks(axes.xaxis)
        title(axes, text)
    every[0].set_ylabel("probability")
    return figure


def criteria(fit: Any, *, series: Any = None) -> Figure:
    """A PAR's AIC or BIC by order, with the chosen one marked. Default: for four series."""
    named = Named.of(fit, PARFit, "a PAR fit")
    values, chosen = as_numpy(named.fit.criteria), named.fit.order.tolist()
    orders = np.arange(values.shape[1]) + (named.fit.model.order or 1)
    positions = named.positions(series, len(values), 4)
    figure, every = panels(len(positions))
    for axes, position in zip(every, positions, strict=True):
        axes.plot(orders, values[position], "o-", ms=3)
        axes.plot(chosen[position], values[position, chosen[position] - orders[0]], "o", color="C3")
        axes.set(xlabel="order", ylabel=named.fit.model.criterion.upper())
        whole_ticks(axes.xaxis)
        title(axes, named.name(position))
    return figure


def regions(fit: Any, y: Any, *, series: Any = None, level: float = 0.95) -> Figure:
    """A continuation y [series, time], with a BTF's or PAR's one-step means and densest regions."""
    named = Named.of(fit, (BTFFit, PARFit), "a BTF or PAR fit")
    if y is None:
        raise InputError("this picture needs the counts that follow the fit's")
    predictive, positions = named.fit.one_step(y), named.positions(series, named.fit.series, 4)
    means, ends = as_numpy(predictive.mean), as_numpy(predictive.highest_density(level))
    counts = as_numpy(as_tensor("y", y, predictive.mean.device)).reshape(means.shape)
    steps = np.arange(1, means.shape[1] + 1)
    figure, every = panels(len(positions), 1, (9, 2.6))
    for axes, position in zip(every, positions, strict=True):
        step, interval = np.nonzero(~np.isnan(ends[position, ..., 0]))
        low, high = ends[position, step, interval].T
        axes.bar(steps[step], high - low + 1, 1, low - 0.5, alpha=0.3, label=f"{level:.0%} region")
        axes.use_sticky_edges = False
        axes.plot(steps, means[position], label="mean")
        axes.plot(steps, counts[position], ".", color="0.1", ms=4, label="count")
        whole_ticks(axes.xaxis)
        title(axes, named.name(position))
    every[-1].set_xlabel("steps after the fit")
    legend_below(figure, every[0])
    return figure
