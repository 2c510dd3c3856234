"""PY-INAR: the choice of its prior, and its clusters."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.chains.fit import sampler_of
from gputensor.models.inar.fit import PYINARFit
from gputensor.models.inar.sensitivity import Elbow, Sensitivity
from gputensor.plot import canvas
from gputensor.plot.canvas import Named, as_numpy, panels, title

# The legend names so many clusters.
_MOST_NAMED = 8


def elbow(fit: Any, *, series: Any = None) -> Figure:
    """The mean number of clusters against λ_max, of a fit or of `PYINAR.elbow`."""
    named = Named.of(fit, PYINARFit | Elbow, "a PYINAR fit or its elbow")
    curve = named.fit if isinstance(named.fit, Elbow) else named.fit.elbow
    if curve is None or curve.chosen.ndim != 1:
        raise InputError("there is no single elbow: the model set its base measure, or had a grid")
    positions = named.positions(series, len(curve.chosen), 3)
    figure, every = panels(len(positions), 3, (3.7, 2.8))
    for axes, position in zip(every, positions, strict=True):
        rates, clusters, chosen = (as_numpy(field[position]) for field in curve)
        axes.semilogx(rates, clusters, "o-", ms=4, label="E[K | y]")
        axes.axvline(float(chosen), color="C1", ls="--", label="chosen")
        labels = [f"{rate:.0f}" if rate > 10 else f"{rate:.2g}" for rate in rates[::2]]
        axes.set_xticks(rates[::2], labels, rotation=45)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set(xlabel="λ_max", ylabel="clusters", ylim=(0, None))
        title(axes, named.name(position), 40)
    canvas.legend_below(figure, axes)
    return figure


def sensitivity(grid: Sensitivity, *, series: int = 0) -> Figure:
    """The posterior of the number of clusters for each prior of `PYINAR.sensitivity`."""
    named = Named.of(grid, Sensitivity, "the result of PYINAR.sensitivity")
    shares = as_numpy(grid.probabilities[named.position(series, len(grid.probabilities))])
    end = int((shares.cumsum(2) < 0.99).sum(2).max()) + 2
    rows, columns = shares.shape[:2]
    figure, every = panels(rows * columns, columns, (2.7, 1.7), sharex=True, sharey=True)
    for axes, (row, column) in zip(every, np.ndindex(rows, columns), strict=True):
        own = shares[row, column, 1:end]
        axes.bar(np.arange(1, len(own) + 1), own)
        canvas.whole_ticks(axes.xaxis, 6)
        title(axes, f"k₀ = {grid.expected_clusters[row]:g}, σ = {grid.discounts[column]:g}")
    figure.supxlabel("clusters", fontsize="medium")
    figure.supylabel("posterior probability", fontsize="medium")
    return figure


def scaling(fit: Any, *, series: Any = None, clusters: int | None = None) -> Figure:
    """One series' steps, placed by how often their rates differ; and its counts by cluster."""
    named = Named.of(fit, PYINARFit, "a PYINAR fit")
    y = as_numpy(sampler_of(named.fit).data["y"])
    position = named.position(series, len(y))
    points = as_numpy(named.fit.embedding(position))
    labels = as_numpy(named.fit.labels(position, clusters=clusters))
    rates = as_numpy(named.fit.means["rates"][:, position].mean(0))
    figure, (plane, course) = panels(2, size=(5.5, 3.2), width_ratios=[2, 3])
    times = canvas.time_axis(course, named.times(y.shape[1]))
    found, sizes = np.unique(labels[labels >= 0], return_counts=True)
    largest = found[np.argsort(-sizes, kind="stable")[:_MOST_NAMED]]
    for label in found:
        own = labels == label
        style: dict[str, Any] = {"s": 12, "color": f"C{int(label)}", "alpha": 0.8}
        text = f"rate {rates[own].mean():.3g}: {own.sum()} steps" if label in largest else None
        plane.scatter(*points[own].T, label=text, **style)
        course.scatter(times[own], y[position, own], **style)
    plane.set(xticks=[], yticks=[])
    title(plane, "Steps that share a rate lie close")
    title(course, f"Counts of {named.name(position)}")
    canvas.legend_below(figure, plane)
    return figure
