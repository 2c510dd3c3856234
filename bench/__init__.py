"""The benchmarks, which are not part of the wheel. `python -m bench` lists them."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
