"""The settings of the mixture. They are arguments of `Auto`, which describes them."""

from collections.abc import Sequence
from dataclasses import dataclass

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.inputs.checks import listed, number, set_fields
from gputensor.models.mixture.candidates import Candidate, one_dglm
from gputensor.models.multiscale.settings import Sharing

OF_THE_MIXTURE = "candidates", "factors", "aggregate", "memory", "tempering", "haste_penalty"


@dataclass(frozen=True, kw_only=True)
class MixtureSettings(Sharing):
    candidates: Sequence[Candidate] | None = None
    memory: float = 0.995
    tempering: float = 0.6
    haste_penalty: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.candidates is not None:
            given = listed(self.candidates)
            if not given or not all(isinstance(one, Candidate) for one in given):
                raise InputError(f"candidates must be gt.Candidate(...)s, not {self.candidates!r}")
            set_fields(self, candidates=tuple(one_dglm(one) for one in given))
        set_fields(
            self,
            memory=number("memory", self.memory, "(0, 1]"),
            tempering=number("tempering", self.tempering, "[0, inf)"),
            haste_penalty=number("haste_penalty", self.haste_penalty, "[0, inf)"),
        )
