"""How a model's parts share its observations, and how their distributions join into one."""

from collections.abc import Mapping

import torch
from torch import Tensor

from gputensor.kernels.dglm.filter.definition import Filtered, hurdle_part
from gputensor.kernels.dglm.paths.definition import dglm_paths
from gputensor.kernels.dglm.types import BERNOULLI, POISSON, Predictive
from gputensor.kernels.random.rng import Rng
from gputensor.kernels.runtime.backend import Backend
from gputensor.models.dglm.part import Part, Parts, Stretch
from gputensor.models.predictions.conjugate import BetaBernoulli, Hurdle, NegativeBinomial, StudentT
from gputensor.models.predictions.marginals import Marginals


def split(parts: Mapping[str, object], y: Tensor) -> dict[str, Tensor]:
    """What each part observes."""
    if len(parts) == 1:
        return dict.fromkeys(parts, y)
    return {"occurrence": hurdle_part(BERNOULLI, y), "count": hurdle_part(POISSON, y)}


def filter_parts(
    parts: Parts, stretch: Stretch, backend: Backend, **keep: bool
) -> dict[str, Filtered]:
    """Each part's pass over what it observes, with its predictives."""
    return {
        name: parts[name].filter(stretch.with_counts(y), backend, keep_predictives=True, **keep)
        for name, y in split(parts, stretch.batch.y).items()
    }


def join(predictives: Mapping[str, Predictive]) -> Marginals:
    """The predictive distribution of y."""
    if predictive := predictives.get("normal"):
        return StudentT(predictive.mean, predictive.second.sqrt(), predictive.first)
    if "count" not in predictives:
        return BetaBernoulli(*predictives["occurrence"][2:])
    count = NegativeBinomial(*predictives["count"][2:])
    if "occurrence" not in predictives:
        return count
    return Hurdle(BetaBernoulli(*predictives["occurrence"][2:]), count)


def simulate(
    parts: Parts, future: Stretch, samples: int, rng: Rng, streams: Tensor | None = None
) -> Tensor:
    """[series, horizon, sample] paths of y."""

    def draw(part: Part, gate: Tensor) -> Tensor:
        """From the part's current state, and NaN where `gate` is false."""
        inputs = part.inputs(future)
        return dglm_paths(part.structure, part.settings, part.state, inputs, gate, rng, streams)

    first, *rest = parts.values()
    shape = *future.batch.y.shape, samples
    paths = draw(first, torch.ones(shape, dtype=torch.bool, device=rng.device))
    if rest:
        paths += draw(rest[0], paths > 0).nan_to_num_()
    return paths
