"""How a model's parts share its observations, and how their distributions join into one."""

from collections.abc import Mapping

import torch
from torch import Tensor

from gputensor.kernels.dglm.filter.definition import hurdle_part
from gputensor.kernels.dglm.types import BERNOULLI, POISSON, Predictive
from gputensor.kernels.random.rng import Rng
from gputensor.models.dglm.part import Factors, Part
from gputensor.models.inputs.batch import Batch
from gputensor.models.predictions.conjugate import BetaBernoulli, Hurdle, NegativeBinomial, StudentT
from gputensor.models.predictions.marginals import Marginals


def split(parts: Mapping[str, object], y: Tensor) -> dict[str, Tensor]:
    """What each part observes."""
    if len(parts) == 1:
        return dict.fromkeys(parts, y)
    return {"occurrence": hurdle_part(BERNOULLI, y), "count": hurdle_part(POISSON, y)}


def join(predictives: Mapping[str, Predictive]) -> Marginals:
    """The predictive distribution of y."""
    if predictive := predictives.get("normal"):
        return StudentT(predictive.mean, predictive.second.sqrt(), predictive.first)
    if "count" not in predictives:
        return BetaBernoulli(*predictives["occurrence"][2:])
    count = NegativeBinomial(*predictives["count"][2:])
    return (
        Hurdle(BetaBernoulli(*predictives["occurrence"][2:]), count)
        if "occurrence" in predictives
        else count
    )


def simulate(
    parts: Mapping[str, Part],
    future: Batch,
    first_step: int,
    samples: int,
    rng: Rng,
    factors: Factors | None = None,
    streams: Tensor | None = None,
) -> Tensor:
    """[series, horizon, sample] paths of y."""

    def draw(part: Part, gate: Tensor) -> Tensor:
        return part.simulate(part.inputs(future, first_step, factors), gate, rng, streams)

    first, *rest = parts.values()
    paths = draw(first, torch.ones(*future.y.shape, samples, dtype=torch.bool, device=rng.device))
    if rest:
        paths += draw(rest[0], paths > 0).nan_to_num_()
    return paths
