"""The saved format: tensors in safetensors, and a JSON header. See docs/saved-format.md."""

import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from gputensor.kernels.runtime.errors import InputError
from gputensor.models.registry import find_class
from gputensor.models.storage.files import PathLike, replacing

# Settings that format 1 lacks, with the values under which its fits were made.
_FORMAT_1: dict[str, dict[str, Any]] = {
    "PGDS": {"kernel": "poisson", "shocks": False, "reverting": False, "seasons": []},
    "BLRHS": {"kernel": "poisson", "missing": "latent", "smooth": False, "dynamic": False},
    "INAR": {"kernel": "poisson"},
    "PAR": {"kernel": "poisson"},
}


def _migrated(header: dict[str, Any]) -> dict[str, Any]:
    """Bring the header of an earlier format up to the present one."""
    if header["format_version"] > 1:
        return header
    if "checkpoint" in header:
        run = header["checkpoint"]
        return header | {"checkpoint": _FORMAT_1.get(run["model"], {}) | run}
    model = header["model"]
    settings = _FORMAT_1.get(model["class"], {}) | model["settings"]
    return header | {"model": model | {"settings": settings}}


FORMAT_VERSION = 3
HEADER_KEY = "gputensor"
# safetensors refuses over 100 MB of metadata, and escaping may double a header's size.
_LONGEST_METADATA = 2**24


def encode_settings(value: Any) -> Any:
    """A model's settings as JSON values, under the names of their arguments."""
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value))
        fields = {name: encode_settings(getattr(value, name)) for name in names}
        return {"class": type(value).__name__, "settings": fields}
    return [encode_settings(item) for item in value] if isinstance(value, tuple) else value


def decode_settings(value: Any) -> Any:
    """Rebuild settings, through the constructors of registered classes and of nothing else."""
    if isinstance(value, dict):
        fields = {name: decode_settings(item) for name, item in value["settings"].items()}
        return find_class(value["class"])(**fields)
    return tuple(map(decode_settings, value)) if isinstance(value, list) else value


def _unshared(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """safetensors refuses tensors that share memory. Only those are copied: draws are large."""
    own, storages = {}, set()
    for name, tensor in tensors.items():
        tensor = tensor.cpu().contiguous()
        storage = tensor.untyped_storage().data_ptr()
        own[name] = tensor.clone() if storage in storages else tensor
        storages.add(storage)
    return own


def header_text(header: Mapping[str, Any]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **header})


def as_tensor(text: str) -> Tensor:
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)


def is_safetensors(path: Path) -> bool:
    """By its start: the length of a header, and then JSON."""
    with path.open("rb") as file:
        return file.read(9)[4:] == b"\0\0\0\0{"


def write_file(path: PathLike, header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
    text = header_text(header)
    if len(text) > _LONGEST_METADATA:
        tensors, text = {**tensors, HEADER_KEY: as_tensor(text)}, header_text({})
    metadata = {HEADER_KEY: text}
    with replacing(path) as draft:
        if not draft.is_file():  # a pipe
            draft.write_bytes(safetensors.torch.save(_unshared(tensors), metadata))
            return
        mode = draft.stat().st_mode
        try:
            safetensors.torch.save_file(_unshared(tensors), draft, metadata)
        except safetensors.SafetensorError as error:
            raise OSError(str(error)) from None
        draft.chmod(mode)  # some releases of safetensors make the file private


def prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def unprefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of `prefixed`, which leaves out the tensors with another prefix."""
    head = f"{prefix}."
    return {name.removeprefix(head): tensors[name] for name in tensors if name.startswith(head)}


def stored(tensors: Mapping[str, Tensor], name: str, shape: Sequence[int]) -> Tensor:
    """A loaded tensor, checked: the fused kernels trust its shape."""
    if tensors[name].shape != tuple(shape) or not tensors[name].isfinite().all():
        raise InputError(f"{name} is not a finite tensor of the shape {list(shape)}")
    return tensors[name]


def read_header(text: str | bytes, source: object) -> dict[str, Any]:
    header = json.loads(text)
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {header['format_version']}, and this gputensor "
            f"reads up to {FORMAT_VERSION}; upgrade gputensor"
        )
    return _migrated(header)


@contextmanager
def open_file(path: PathLike) -> Iterator[tuple[dict[str, Any], dict[str, Tensor]]]:
    """Yield the header and the tensors. These are mapped from the file: copy what is to be kept."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    try:
        with safetensors.safe_open(source, "pt") as file:
            text = (file.metadata() or {})[HEADER_KEY]
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            if HEADER_KEY in tensors:
                text = tensors.pop(HEADER_KEY).numpy().tobytes()
            yield read_header(text, path), tensors
    except (KeyError, TypeError, json.JSONDecodeError, UnicodeDecodeError):
        raise InputError(
            f"{path} is a safetensors file, but not a fit saved by gputensor"
        ) from None
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(f"{path} is cut short, unreadable or not a saved fit: {error}") from None


def read_file(path: PathLike) -> tuple[dict[str, Any], dict[str, Tensor]]:
    with open_file(path) as (header, tensors):
        return header, {name: tensor.clone() for name, tensor in tensors.items()}
