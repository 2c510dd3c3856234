"""How a model's parts share its observations, and how their laws join into one."""

from collections.abc import Mapping

import torch
from torch import Tensor

from gputensor.kernels.dglm.filter.definition import hurdle_part
from gputensor.kernels.dglm.types import BERNOULLI, POISSON, Law
from gputensor.kernels.random.rng import Rng
from gputensor.models.dglm.part import Factors, Part
from gputensor.models.inputs.regressors import Columns
from gputensor.models.predictions.laws import BetaBernoulli, Hurdle, NegativeBinomial, StudentT
from gputensor.models.predictions.marginals import Marginals


def split(parts: Mapping[str, object], y: Tensor) -> dict[str, Tensor]:
    """What each part observes."""
    if len(parts) == 1:
        return dict.fromkeys(parts, y)
    return {"occurrence": hurdle_part(BERNOULLI, y), "count": hurdle_part(POISSON, y)}


def join(laws: Mapping[str, Law]) -> Marginals:
    """The predictive law of y."""
    if law := laws.get("normal"):
        return StudentT(law.mean, law.second.sqrt(), law.first)
    if "count" not in laws:
        return BetaBernoulli(*laws["occurrence"][2:])
    count = NegativeBinomial(*laws["count"][2:])
    return Hurdle(BetaBernoulli(*laws["occurrence"][2:]), count) if "occurrence" in laws else count


def simulate(
    parts: Mapping[str, Part],
    rows: slice,
    first_step: int,
    shape: tuple[int, int],
    columns: Columns,
    rng: Rng,
    factors: Factors | None = None,
    streams: Tensor | None = None,
) -> Tensor:
    """[rows, horizon, sample] paths of y, for (horizon, samples) = `shape`."""
    gate = torch.ones(rows.stop - rows.start, *shape, dtype=torch.bool, device=rng.device)
    (first, *rest), shared = parts.values(), (columns, rng, factors, streams)
    paths = first.simulate(rows, first_step, gate, *shared)
    if rest:
        paths += rest[0].simulate(rows, first_step, paths > 0, *shared).nan_to_num_()
    return paths
