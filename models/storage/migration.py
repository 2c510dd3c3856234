"""Bring the header of an earlier format up to the present one."""

from typing import Any

# Settings that format 1 lacks, with the values under which its fits were made.
_FORMAT_1: dict[str, dict[str, Any]] = {
    "PGDS": {"kernel": "poisson", "shocks": False, "reverting": False, "seasons": []},
    "BLRHS": {"kernel": "poisson", "missing": "latent", "smooth": False, "dynamic": False},
    "INAR": {"kernel": "poisson"},
    "PAR": {"kernel": "poisson"},
}


def migrated(header: dict[str, Any]) -> dict[str, Any]:
    if header["format_version"] > 1:
        return header
    if "checkpoint" in header:
        run = header["checkpoint"]
        return header | {"checkpoint": _FORMAT_1.get(run["model"], {}) | run}
    model = header["model"]
    settings = _FORMAT_1.get(model["class"], {}) | model["settings"]
    return header | {"model": model | {"settings": settings}}
