"""A list in one flag may be longer than any file's name."""

import numpy as np
from table_makers import invoke, long_table


def test_many_closed_days_in_one_flag(tmp_path):
    long_table(np.full((1, 20), 5)).write_csv(path := tmp_path / "sales.csv")
    closed = ",".join(map(str, np.datetime64("2023-01-22") + np.arange(40)))
    table = invoke(f"forecast {path} --model empirical --horizon 3 --closed {closed}")
    assert table["mean"].to_list() == [5, 0, 0]
