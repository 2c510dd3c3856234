"""A table from a file or a data frame, which can name the place of any of its cells."""

from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from gputensor.kernels.errors import InputError

_MISSING = ["", "na", "n/a", "nan", "null"]


@dataclass(frozen=True)
class Table:
    frame: pl.DataFrame
    source: str  # what an error calls the table
    row_numbers: np.ndarray  # what it calls each row
    labels: tuple[Any, ...]  # the columns' own names, which pandas does not keep to text
    library: Any = None  # the caller's data frame library, if it is not polars

    def fault(self, row: int, column: str, problem: str) -> InputError:
        return InputError(
            f"{self.source}, row {self.row_numbers[row]}, column {column!r}: {problem}"
        )

    def column(self, name: str) -> pl.Series:
        if name not in self.frame.columns:
            raise InputError(f"{self.source} has no column {name!r}; {self.describe_columns()}")
        return self.frame[name]

    def describe_columns(self) -> str:
        names = self.frame.columns
        return "its columns are " + ", ".join(map(repr, names[:8])) + (", …" if names[8:] else "")

    def filled(self, name: str) -> pl.Series:
        """A column that must have a value in every row. Text loses the spaces around it."""
        values = self.column(name)
        if values.dtype == pl.String:
            values = values.str.strip_chars().replace("", None)
        elif values.dtype.is_float():
            values = values.fill_nan(None)
        for row in values.is_null().arg_true()[:1]:
            raise self.fault(row, name, "the cell is empty")
        return values

    def numbers(self, name: str) -> np.ndarray:
        """A column as float64, with NaN for a missing value."""
        values = self.column(name)
        if values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null):
            return values.cast(pl.Float64).to_numpy()
        if values.dtype not in (pl.String, pl.Categorical, pl.Enum):
            raise InputError(
                f"{self.source}, column {name!r}: it holds {values.dtype}, not numbers"
            )
        text = values.cast(pl.String).str.strip_chars()
        numbers = text.cast(pl.Float64, strict=False)
        if numbers.null_count() > text.null_count():
            unread = numbers.is_null() & ~text.str.to_lowercase().is_in(_MISSING)
            for row in unread.arg_true()[:1]:
                raise self.fault(row, name, f"{text[row]!r} is not a number")
        thousands = text.str.ends_with(".000") & numbers.is_between(1, 999)
        if thousands.any() and text.str.contains(r"^\d+$").any():
            row = thousands.arg_true()[0]
            meanings = f"{numbers[row]:.0f} or {numbers[row] * 1000:.0f}"
            raise self.fault(
                row, name, f"{text[row]!r} may mean {meanings}; write it without the point"
            )
        return numbers.to_numpy()


def check_names(names: list[str], source: str) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise InputError(f"{source} has two columns called {name!r}")
        seen.add(name)


def _from_pandas_column(values: Any) -> pl.Series:
    """Convert by hand: polars' own conversion needs pyarrow, which pandas does not."""
    if str(values.dtype).startswith("period"):
        values = values.dt.to_timestamp()
    if values.dtype.kind == "M":
        zone = values.dt.tz
        instants = (values.dt.tz_convert(None) if zone else values).to_numpy("datetime64[us]")
        times = pl.Series(instants)
        if zone is None:
            return times
        try:
            return times.dt.replace_time_zone("UTC").dt.convert_time_zone(str(zone))
        except pl.exceptions.PolarsError:  # a bare offset, which polars has no name for
            return times.dt.replace_time_zone("UTC")
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return pl.Series(values.to_numpy())
    items = values.astype(object).where(values.notna(), None).tolist()
    try:
        return pl.Series(items)
    except (TypeError, OverflowError):  # mixed types, read as they would be from a file
        return pl.Series([None if item is None else str(item) for item in items])


def from_frame(frame: Any, source: str, time_column: str | None = None) -> Table:
    """Read a pandas or polars data frame, or any other that narwhals knows."""
    if isinstance(frame, Table):
        return frame
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if nw.dependencies.is_pandas_dataframe(frame):
        return _from_pandas(frame, source, time_column)
    try:
        wrapped = nw.from_native(frame, eager_only=True)
    except TypeError:
        raise InputError(
            f"{source} must be a pandas or polars data frame, not {type(frame).__name__}; "
            "a model's own fit takes arrays"
        ) from None
    library = None if isinstance(frame, pl.DataFrame) else wrapped.implementation
    return Table(
        wrapped.to_polars(), source, np.arange(len(wrapped)), tuple(wrapped.columns), library
    )


def _from_pandas(frame: Any, source: str, time_column: str | None) -> Table:
    index = frame.index
    named = any(name is not None for name in index.names)
    # An unnamed index counts only if it holds the times; row numbers left by a filter do not.
    dated = not named and index.dtype.kind in "MO" and (time_column or "ds") not in frame.columns
    if (named and not set(index.names) <= set(frame.columns)) or dated:
        frame = frame.rename_axis(time_column or "ds") if dated and index.nlevels == 1 else frame
        frame = frame.reset_index(allow_duplicates=True)
    names = list(map(str, frame.columns))
    check_names(names, source)
    columns = {str(label): _from_pandas_column(values) for label, values in frame.items()}
    rows = np.arange(len(frame))
    return Table(
        pl.DataFrame(columns), source, rows, tuple(frame.columns), nw.Implementation.PANDAS
    )


def to_frame(result: pl.DataFrame, like: Table) -> Any:
    """`result` in the library that `like` came from."""
    if like.library is None:
        return result
    columns = {name: values.to_numpy() for name, values in result.to_dict().items()}
    frame = nw.from_dict(columns, backend=like.library)
    for name, dtype in result.schema.items():
        if zone := getattr(dtype, "time_zone", None):
            frame = frame.with_columns(
                nw.col(name).dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
            )
    return frame.to_native()
