"""Convert data frames to tables and back."""

from typing import Any

import numpy as np
import polars as pl

from gputensor.kernels.runtime.errors import InputError
from gputensor.tables.cells.table import Table, check_names


def _from_pandas_times(values: Any) -> pl.Series:
    if getattr(values.dtype, "tz", None) is None and "tz=" not in str(values.dtype):
        return pl.Series(values.astype("datetime64[us]").to_numpy())
    instants = pl.Series(values.dt.tz_convert(None).to_numpy("datetime64[us]"))
    try:
        return instants.dt.replace_time_zone("UTC").dt.convert_time_zone(str(values.dt.tz))
    except pl.exceptions.PolarsError:  # a zone that polars has no name for: read it as text is read
        return _as_text(values)


def _items(values: Any) -> list[Any]:
    return values.astype(object).where(values.notna(), None).tolist()


def _as_text(values: Any) -> pl.Series:
    return pl.Series([None if item is None else str(item) for item in _items(values)])


def _from_pandas_column(values: Any) -> pl.Series:
    """Convert by hand: polars' own conversion needs pyarrow, which pandas does not."""
    if str(values.dtype).startswith("period"):
        values = values.dt.to_timestamp()
    if values.dtype.kind == "M":
        return _from_pandas_times(values)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return pl.Series(values.to_numpy())
    try:
        column = pl.Series(_items(values))
    except Exception:  # polars raises many kinds for mixed or unusual objects
        return _as_text(values)
    return _as_text(values) if column.dtype in (pl.Object, pl.Int128) else column


def from_frame(frame: Any, source: str, time_column: str | None = None) -> Table:
    """Read a pandas or polars data frame, or any other that narwhals knows."""
    if isinstance(frame, Table):
        return frame
    import narwhals as nw  # a file needs none of it

    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if nw.dependencies.is_pandas_series(frame):
        frame = frame.to_frame("y" if frame.name in (None, *frame.index.names) else frame.name)
    if isinstance(frame, pl.Series):
        frame = frame.to_frame(frame.name or "y")
    if nw.dependencies.is_pandas_dataframe(frame):
        return _from_pandas(frame, source, time_column)
    try:
        wrapped = nw.from_native(frame, eager_only=True)
    except TypeError:
        raise InputError(
            f"{source} must be a pandas or polars data frame, or a path, not "
            f"{type(frame).__name__}; a model's own fit takes arrays"
        ) from None
    library = None if isinstance(frame, pl.DataFrame) else wrapped.implementation
    rows = np.arange(len(wrapped))
    return Table(wrapped.to_polars(), source, rows, tuple(wrapped.columns), library)


def _from_pandas(frame: Any, source: str, time_column: str | None) -> Table:
    import narwhals as nw

    index = frame.index
    named = any(name is not None for name in index.names)
    # An unnamed index counts only if it holds the times; row numbers left by a filter do not.
    dated = not named and index.dtype.kind in "MO" and (time_column or "ds") not in frame.columns
    index_names = ()
    if (named and not set(index.names) <= set(frame.columns)) or dated:
        index_names = tuple(index.names)
        frame = frame.rename_axis(time_column or "ds") if dated and index.nlevels == 1 else frame
        frame = frame.reset_index(allow_duplicates=True)
    check_names(list(map(str, frame.columns)), source)
    columns = {str(label): _from_pandas_column(values) for label, values in frame.items()}
    rows, labels, library = np.arange(len(frame)), tuple(frame.columns), nw.Implementation.PANDAS
    return Table(pl.DataFrame(columns), source, rows, labels, library, frame, index_names)


def to_frame(result: pl.DataFrame, library: Any) -> Any:
    """`result` in a table's library."""
    if library is None:
        return result
    import narwhals as nw

    columns = {name: values.to_numpy() for name, values in result.to_dict().items()}
    frame = nw.from_dict(columns, backend=library)
    for name, dtype in result.schema.items():
        if zone := getattr(dtype, "time_zone", None):
            instants = nw.col(name).dt.replace_time_zone("UTC")
            frame = frame.with_columns(instants.dt.convert_time_zone(zone))
    return frame.to_native()


def revised(table: Table, rows: np.ndarray, new: pl.DataFrame) -> Any:
    """The caller's frame with these rows, where −1 is an empty one, and with the `new` columns."""
    if table.native is None:
        picks = pl.Series(rows).replace(-1, None)
        kept = table.frame[:, : len(table.labels)].select(pl.all().gather(picks))
        return to_frame(pl.DataFrame(kept.to_dict() | new.to_dict()), table.library)
    own = dict(zip(table.frame.columns, table.labels, strict=False))
    columns = {}
    for name, label in own.items():
        column = None if name in new else table.native[label].reset_index(drop=True)
        if column is not None and column.dtype.kind in "biu" and (rows < 0).any():
            column = column.convert_dtypes()  # an empty row would make floats of whole numbers
        columns[label] = None if column is None else column.reindex(rows).reset_index(drop=True)
    for name, values in to_frame(new, table.library).items():
        columns[own.get(name, name)] = values
    frame = type(table.native)(columns)
    if not table.index_names:
        return frame
    index = list(table.labels[: len(table.index_names)])
    return frame.set_index(index).rename_axis(list(table.index_names))
