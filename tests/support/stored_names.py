"""The names in every kind of saved file, and their record in `fixtures/stored_names.txt`.

A change of format needs a migration and new fixtures. After that, run this file to record it.
"""

import json
import re
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import safetensors
from table_makers import long_table
from zoo import COUNTS, MODELS, SAMPLERS, bursts, fitted

import gputensor as gt

RECORD = Path(__file__).parents[1] / "fixtures" / "stored_names.txt"
_RUN = {"chains": 2, "warmup": 2, "draws": 2, "thin": 1, "seed": 0}


def _keys(prefix, value):
    """A list's items are all called *."""
    if isinstance(value, dict) and value:
        for key, item in value.items():
            yield from _keys(f"{prefix}.{key}", item)
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        for item in value:
            yield from _keys(f"{prefix}.*", item)
    else:
        yield prefix


def _names_in(path):
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["gputensor"])
        return {*_keys("header", header), *file.keys()}


def _of_fit(make, path):
    make().save(path)
    return _names_in(path)


def _of_checkpoint(name, path):
    """Its digest is of the data's names too, in their order."""
    fit = fitted(name, checkpoint=path)
    return _names_in(path) | {f"digest({','.join(fit._sampler.data)})"}


def _table():
    table = long_table(COUNTS, price=np.arange(70) % 3, store="x", shut=0)
    events = pl.DataFrame({"name": ["fair"], "date": ["2023-01-20"]})
    return gt.fit(
        table, regressors=["price"], group="store", unavailable="shut", holidays=["US", events]
    )


def _pgds_of_a_tensor():
    return gt.PGDS(rank=2, seasons=(7,)).fit(np.resize(COUNTS, (2, 3, 28)), **_RUN)


_FITS = {name: partial(fitted, name) for name in MODELS} | {
    "auto with a network": lambda: gt.Auto().fit(bursts(30, 120)),
    "auto of amounts": lambda: gt.Auto(amounts=True).fit(COUNTS / 4),
    "dcmm with a regressor": lambda: gt.DCMM().fit(COUNTS, regressors={"price": COUNTS * 0}),
    "inar of poisson counts": lambda: gt.INAR(likelihood="poisson").fit(COUNTS, **_RUN),
    "pyinar with an elbow": lambda: gt.PYINAR().fit(COUNTS[:1, :20], **_RUN),
    "pgds of a tensor": _pgds_of_a_tensor,
    "table": _table,
}
KINDS = {name: partial(_of_fit, make) for name, make in _FITS.items()} | {
    f"checkpoint of {name}": partial(_of_checkpoint, name) for name in SAMPLERS
}


def current(kind):
    with tempfile.TemporaryDirectory() as folder:
        names = KINDS[kind](Path(folder, "file"))
    # How many of these a file has depends on its data, and on the package of holidays.
    return {re.sub(r"(holiday|regressor)\.\d+", r"\1.N", name) for name in names}


def recorded():
    lines = (line.split(" | ") for line in RECORD.read_text().splitlines())
    return {kind: set(names) for kind, *names in lines}


if __name__ == "__main__":
    RECORD.write_text("".join(" | ".join([kind, *sorted(current(kind))]) + "\n" for kind in KINDS))
