"""Keep text in a CSV file from being run as a formula, in a way that can be undone exactly."""

import polars as pl

_FORMULA = r"[=+\-@\t\r]"
_NUMBER = r"^[+-]?[\d.,]+([eE][+-]?\d+)?$"


def escaped(text: pl.Expr) -> pl.Expr:
    """One more apostrophe before a formula, or before what looks like an escaped one."""
    risky = text.str.contains(f"^'*{_FORMULA}") & ~text.str.contains(_NUMBER)
    return pl.when(risky).then(text.str.replace("^", "'")).otherwise(text).name.keep()


def unescaped(text: pl.Expr) -> pl.Expr:
    """It also unwraps ="007", by which exports keep a spreadsheet from dropping zeros."""
    return text.str.replace(r'^="(\d+)"$', "$1").str.replace(f"^'('*{_FORMULA})", "$1")
