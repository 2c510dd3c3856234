"""What a column's name suggests that it holds, and the words that mark a total."""

import re
from typing import Literal

Role = Literal["id", "time", "value", "notes"]
Unit = Literal["year", "quarter", "month", "week", "day", "hour", "minute"]

# In letters and digits only. A name in an earlier group wins.
_ROLES: dict[Role, list[str]] = {
    "id": [
        "uniqueid",
        "series seriesid item itemid sku product productid article part",
        "id key name",
        "store shop outlet branch site station sensor location region state country county city "
        "area district province department dept category brand warehouse zone code",
    ],
    "time": ["ds", "date datetime timestamp", "time", "day week month quarter year period step t"],
    "value": [
        "y",
        "value count counts sales quantity qty units demand sold target",
        "n orders cases",
    ],
    "notes": ["note notes comment comments remark remarks footnote footnotes flag flags status"],
}
_SUGGESTIONS = {
    word: (role, rank)
    for role, groups in _ROLES.items()
    for rank, group in enumerate(groups)
    for word in group.split()
}
# The rank of a name that only leans to its role, such as store or week.
WEAK = 3

_UNITS: dict[Unit, str] = {
    "year": "year yr jahr année annee año ano anno jaar år",
    "quarter": "quarter qtr quartal trimestre kwartaal",
    "month": "month mnth monat mois mes mês mese maand",
    "week": "week wk weekofyear epiweek isoweek woche kw semaine semana settimana",
    "day": "day dayofmonth tag jour día dia giorno dag",
    "hour": "hour hr hourofday stunde heure hora ora uur",
    "minute": "minute minuto",
}
_TOTAL = "(?:sub-?)?totals?|totale|totaal|sum|summe|gesamt|insgesamt|合計|合计|итого|всего"
# Patterns for the whole of a label, such as Grand Total; and for one such as North total.
ONLY_TOTAL = rf"(?i)^\W*(?:(?:grand |annual |year )?(?:{_TOTAL})|all(?: \w+)?|overall)\W*$"
SOME_TOTAL = rf"(?i)(?:^|\W)(?:{_TOTAL})(?:\W|$)|{ONLY_TOTAL.removeprefix('(?i)')}"
SUMMARY = rf"{SOME_TOTAL}|^\W*(?:annual|year|average|mean)\b"


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower())


def suggested_role(name: str) -> tuple[Role | None, int]:
    """With its rank among the names of that role."""
    if plain(name) in _SUGGESTIONS:
        return _SUGGESTIONS[plain(name)]
    words = _words(name)
    is_id = bool(words[1:]) and words[-1] in ("id", "no", "nr", "nbr", "number", "code", "name")
    return "id" if is_id and not suggested_unit(name) else None, WEAK


def suggested_unit(name: str) -> Unit | None:
    """The part of a time that a name such as Year or "Month of sale" stands for."""
    for word in (plain(name), *_words(name)):
        for unit, names in _UNITS.items():
            if word in names.split():
                return None if plain(name) in ("dayofweek", "weekday") else unit
    return None


def is_id_like(name: str) -> bool:
    return bool(re.search(r"(id|no|number)$|^$", plain(name)))


def says_id(name: str) -> bool:
    """As id and order_id do, but not Madrid."""
    return bool(re.search(r"(^|[\W_])id$", name.lower()))
