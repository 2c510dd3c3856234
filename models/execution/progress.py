"""Report progress without knowing who watches."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from gputensor.kernels.runtime.errors import InputError

if TYPE_CHECKING:  # the package imports this module, and --help must not wait for torch
    from torch import device as Device

# Called with the work done and the work in all.
Callback = Callable[[int, int], None]
Progress = bool | Callback


def _silence(label: str) -> AbstractContextManager[Callback]:
    return nullcontext(lambda done, total: None)


# What `progress=True` opens. The package points it at a terminal bar on import.
open_bar: Callable[[str], AbstractContextManager[Callback]] = _silence


def reporting(progress: Progress, label: str) -> AbstractContextManager[Callback]:
    """A callback for `progress`: the caller's own, a bar if it is True, or one that is silent."""
    if callable(progress):
        return nullcontext(progress)
    if progress not in (True, False):
        raise InputError(f"progress must be True, False or a function, not {progress!r}")
    return open_bar(label) if progress else _silence(label)


def wait_for(device: "Device | None") -> None:
    """Until a GPU has done what this stream has queued. A launch returns long before that."""
    if device is not None and device.type == "cuda":
        import torch

        torch.cuda.current_stream(device).record_event().synchronize()


def tracked(
    chunks: Sequence[slice], progress: Progress, label: str, device: "Device | None" = None
) -> Iterator[slice]:
    """Yield consecutive row chunks, and report each when the caller is done with it."""
    with reporting(progress, label) as report:
        for rows in chunks:
            yield rows
            if progress:
                wait_for(device)
            report(rows.stop, chunks[-1].stop)
