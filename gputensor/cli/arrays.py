"""Impute a tensor in a .npy or .npz file."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gputensor.fits.device_choice import table_options, with_device
from gputensor.kernels.runtime.errors import InputError, logger
from gputensor.models.contract import check_imputing, imputing_options, traits_of_fit
from gputensor.models.execution.process_group import current_process_group
from gputensor.models.storage.files import replacing
from gputensor.models.tensors.dense import slabs
from gputensor.models.tensors.readers import map_array
from gputensor.tables.files.arrays import choose_array, read_archive

SUFFIXES = (".npy", ".npz")


def _fill(target: np.ndarray, y: np.ndarray, fit: Any) -> None:
    if not traits_of_fit(fit).lists_gaps:
        target[...] = fit.impute().cpu().numpy().reshape(y.shape)
        return
    for slab in slabs(y.shape):
        target[slab] = y[slab]
    gaps = fit.gaps()
    target[tuple(gaps.indices.cpu().numpy())] = gaps.mean.cpu().numpy()


def _reserve(path: Path) -> None:
    """A mapped file that meets a full disk would kill the process, with no message."""
    if hasattr(os, "posix_fallocate") and path.is_file():
        with path.open("rb+") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)


def impute_array(
    path: Path,
    name: str | None,
    out: Path,
    model: Any,
    fit_options: Mapping[str, Any],
    run_options: Mapping[str, Any],
) -> None:
    """A .npy file goes through in slabs. A .npz result keeps the archive's other arrays."""
    check_imputing(model)
    if path.suffix.lower() == ".npz":
        arrays = read_archive(path, path)
        name = choose_array(path, arrays, name)
    else:
        arrays = {(name := name or "counts"): map_array(path)}
    y = arrays[name]
    options = table_options(run_options.get("device"), None, run_options["backend"], None)
    device = with_device(options, y.size, [model], fit_options).device
    run_options = {**run_options, "device": device}
    try:
        fit = model.fit(y, **imputing_options(model, fit_options), **run_options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if current_process_group().rank:
        return
    if y.dtype.kind != "f":
        logger.warning("%s holds %s, so no cell is NaN or filled", path, y.dtype)
    with replacing(out) as draft:
        if out.suffix.lower() == ".npy":
            filled = np.lib.format.open_memmap(draft, "w+", np.float64, y.shape)
            _reserve(draft)
            _fill(filled, y, fit)
            filled.flush()
        else:
            arrays[name] = np.empty(y.shape)
            _fill(arrays[name], y, fit)
            with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
                for key, array in arrays.items():  # np.savez cannot take every name
                    with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                        np.save(member, array)
