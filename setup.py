"""List the packages, without following the two symlinks in gputensor/. See pyproject.toml."""

from setuptools import find_packages, setup

MOVED = "kernels*", "models*"
own = find_packages(include=["gputensor*"], exclude=[f"gputensor.{one}" for one in MOVED])
setup(packages=[*own, *(f"gputensor.{one}" for one in find_packages(include=MOVED))])
