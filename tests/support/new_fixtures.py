"""Write the fixtures of format 3. Until it is released, run this file after any change to Auto.

They are those of format 2 that this format changes, opened and saved again.
"""

from pathlib import Path

from safetensors.torch import save_file

import gputensor as gt

FIXTURES = Path(__file__).parents[1] / "fixtures"

if __name__ == "__main__":
    means = {}
    for name in ("auto", "planned", "amounts"):
        fit = gt.load(FIXTURES / "format_2" / f"{name}.safetensors")
        fit.save(FIXTURES / "format_3" / f"{name}.safetensors")
        if name == "auto":
            means[name] = fit.forecast(3, samples=20_000, seed=1).mean
        else:
            means[name] = fit.paths(9, samples=20_000, totals="store", ended="drop").mean
    save_file(means, FIXTURES / "format_3" / "means.safetensors")
