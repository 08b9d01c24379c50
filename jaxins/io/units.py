"""A row of units below the header."""

import re

import polars as pl

_MONEY = r"[$€£¥₹]|usd|eur|gbp|jpy|chf|cad|aud|currency|amount"
# These leave a column's meaning alone. Any other unit becomes part of its header.
_NEUTRAL = re.compile(
    rf"(?i)({_MONEY})?[ /]*(p\.?a\.?|(per |a )?(years?|yrs?|annum))?|text|code|id|date|no\.?|number"
    r"|count|rate|factor|[-–—#]|n/?a|m/f|y/n|[dmy]{2,4}([-/.][dmy]{2,4}){2}"
)
_TELLING = re.compile(
    rf"(?i)({_MONEY})?[ /]*((per |a )?(months?|mths?|quarters?|days?)|p\.?m\.?|%|‰|per ?cent"
    r"|per (100|1[ ,]?000|mille|thousand)|'?000s?|thousands?|millions?|k|m)"
)


def units_in(frame: pl.DataFrame) -> dict[str, str] | None:
    """If the first row holds only units, the new header of each column whose unit matters."""
    if frame.is_empty() or set(frame.dtypes) != {pl.String}:
        return None
    units = {name: cell.strip("()[] ") for name, cell in frame.row(0, named=True).items() if cell}
    if not units or not all(_NEUTRAL.fullmatch(x) or _TELLING.fullmatch(x) for x in units.values()):
        return None
    telling = {name: x for name, x in units.items() if not _NEUTRAL.fullmatch(x)}
    return {
        name: f"{name} ({re.sub(rf'(?i)^({_MONEY})[ /]*', '', x)})" for name, x in telling.items()
    }
