"""The options that the functions on tables share, as `help()` describes them."""

from gputensor.models.inputs.help_texts import MODEL_OPTIONS, with_help

_READING = (
    "options for a table that is not read rightly by itself. id_column and time_column name one "
    'column or several, and value_column one. layout is "long", "wide", "transposed", "column" or '
    '"events". freq is such as "1d" or "15min", date_format such as "dmy", and time_zone such as '
    '"Europe/Paris". absent ("zero" or "missing") says what an absent row means, duplicates ("sum" '
    'or "last") merges repeated rows, and negative ("zero" or "missing") settles negative counts. '
    'week_label ("first" or "last") is the day that names a week, and partial="keep" keeps a '
    "period that events cover in part. decimal, encoding, sheet and array describe the file."
)
TABLE_OPTIONS = {name: MODEL_OPTIONS[name] for name in ("dtype", "backend", "progress")} | {
    "frame": "a pandas or polars frame, a pandas Series with dates, or the path of a file.",
    "model": "such as `DCMM()`. The default is `Auto()`. Seasons left unset follow the frequency.",
    "horizon": "the number of steps to forecast.",
    "quantiles": "the levels of the columns q0.05 and so on.",
    "samples": "the number of paths that are drawn where the result needs them.",
    "accumulate": "forecast running totals over the horizon, such as the demand in a lead time.",
    "totals": 'columns such as "store", for each of whose values a total is forecast; or "all".',
    "ended": '"drop" leaves out series whose counts ended long ago, and "keep" silences the note.',
    "regressors": "the names of columns of numbers or words that explain the counts.",
    "group": "columns whose values group the series, for the seasons and shocks that they share.",
    "holidays": 'a country such as "US" or "DE-BY", a table of events with the columns name and '
    "date, or a list of both.",
    "unavailable": "a column that is 1 or true where a series could not be sold. Such counts are "
    "missing, and such forecasts zero.",
    "closed": "dates on which nothing could be sold. Their counts are missing, and their forecasts "
    "zero.",
    "future": "a table of the regressors' values over the horizon. Rows of the first table whose "
    "count is empty give them too.",
    "fit_options": 'further arguments of the model\'s `fit`, such as {"chains": 8}.',
    "report": "an .html file to write, with the answer, its scores and pictures.",
    "device": '"cpu" or "cuda". By default a large job takes the GPU, if there is one.',
    "seed": "the same seed gives the same result. None takes a fresh one.",
    "reading": _READING,
}

with_table_help = with_help(TABLE_OPTIONS)
