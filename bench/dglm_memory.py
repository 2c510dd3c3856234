"""Peak memory of filtering many long series and forecasting them to quantiles."""

import argparse

import torch
from common import ON_DEVICE, grocery_counts, now, parse, peak_gigabytes, seconds

import gputensor as gt


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=30_000)
    parser.add_argument("--days", type=int, default=2_000)
    arguments = parse(parser)
    whole_weeks = grocery_counts()[:, :364]
    y = whole_weeks[:, torch.arange(arguments.days) % 364][torch.arange(arguments.series) % 200]
    start = now()
    fit = gt.DCMM(seasons=(7,)).fit(y, **ON_DEVICE)
    filtering = now() - start
    forecasting = seconds(
        lambda: fit.forecast(28, samples=1000, seed=0).quantile([0.05, 0.5, 0.95])
    )
    print(f"{len(y):,} series × {y.shape[1]:,} days: filter {filtering:.0f} s")
    print(f"28 days × 1,000 paths to quantiles: {forecasting:.0f} s")
    print(
        f"peak resident memory: {peak_gigabytes():.2f} GB, "
        f"of which the input is {y.nbytes / 1e9:.2f} GB"
    )


if __name__ == "__main__":
    main()
