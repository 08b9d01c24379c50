"""Other people's names for a policy's columns, and the units that those names carry.

Such a column is only a guess, so it never stops a run: a cell that cannot be read counts as empty,
with a warning. The standard column is added beside it, and it is kept as it was.
"""

import itertools
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np
import polars as pl

from jaxins.bases.columns import bare_name, payments_a_year, plain_name
from jaxins.errors import InputError, InputWarning
from jaxins.pricing.contract import LONGEST_TERM


def _joined(*choices: str) -> frozenset[str]:
    """Every way to take one word from each choice. A word "-" is none."""
    words = itertools.product(*(choice.split() for choice in choices))
    return frozenset("".join(parts).replace("-", "").replace("_", "") for parts in words)


_YEARS, _MONTHS = "y yr yrs year years in_years", "m mo mos mth mths month months in_months"
_COVER = "policy pol benefit cover coverage contract insurance"
_PAYING = "premium prem pay payment paying premium_pay premium_paying premium_payment"
_ENDS = "end_age cease_age cessation_age expiry_age to_age"
_PREMIUM = "premium prem premium_pp gross_premium premium_amount"
_RUN = "duration dur duration_init policy_duration elapsed time_in_force"


def _either_way(one: str, other: str) -> frozenset[str]:
    return _joined(one, other) | _joined(other, one)


# For each column: its spellings by unit. In each row, the first unit with an entry serves.
SPELLINGS: dict[str, dict[str, frozenset[str]]] = {
    "policy_id": {"text": _joined("pol policy contract", "id no nr num number ref")},
    "frequency": {
        "mode": _joined("- premium prem pay payment billing", "mode modality freq frequency")
        | _joined("payments premiums", "per_year a_year")
    },
    "term": {
        "years": _joined(_COVER, "term period", f"- {_YEARS}")
        | _joined("term term_length cover coverage", _YEARS)
        | _joined("term_length"),
        "months": _joined(_COVER, "term period", _MONTHS)
        | _joined("term term_length cover coverage", _MONTHS),
        "age": _joined(f"- {_COVER} term", _ENDS)
        | _joined("maturity_age term_age age_at_expiry age_at_maturity"),
    },
    "premium_term": {
        "years": _joined(_PAYING, "term period", f"- {_YEARS}")
        | _joined(_PAYING, "yrs years")
        | _joined("ppt", f"- {_YEARS}"),
        "months": _joined(_PAYING, "term period", _MONTHS)
        | _joined(_PAYING, "mths months")
        | _joined("ppt", _MONTHS),
        "age": _joined(_PAYING, _ENDS) | _joined("paid_up_age"),
    },
    "premium": {
        "a year": _either_way(_PREMIUM, "annual ann annualised annualized yearly")
        | _joined(_PREMIUM, "pa per_year a_year per_annum")
        | _joined("prem gross_premium premium_amount"),
        "a month": _either_way(_PREMIUM, "monthly mth mthly")
        | _joined(_PREMIUM, "pm month per_month a_month"),
        "a quarter": _either_way(_PREMIUM, "quarterly") | _joined(_PREMIUM, "per_quarter"),
        "a payment": _either_way(_PREMIUM, "modal instalment installment"),
    },
    "duration": {
        "years": _joined(_RUN, f"- inforce if init {_YEARS}")
        | _joined("years yrs", "in_force if elapsed"),
        "months": _joined(_RUN, _MONTHS) | _joined("months mths", "in_force if elapsed"),
    },
    "policy_count": {
        "number": _joined("pol policies", "count cnt")
        | _joined("num no_of n", "policies pols")
        | _joined("pols_if pols_if_init policy_cnt policies_in_force")
    },
    "mortality_multiplier": {
        "number": _joined("mort mortality", "mult multiple multiplier factor")
    },
    "maturity_benefit": {"number": _joined("maturity", "value amount amt ben")},
}
_PER_UNIT = {"months": 1 / 12, "a month": 12.0, "a quarter": 4.0}
_TO_AGE = r"(?i)^to[ _-]*(?:age)?[ _-]*(\d+)$"
_IN_WORDS = r"(?i)^(?:pay|t|term)?[ _-]*(\d+)[ _-]*(?:pay|y|yrs?|years?)?$"
_FOR_LIFE = r"(?i)^(wl|life|lifetime|whole[ _-]?(of[ _-]?)?life|n/?a|none|-)$"

# A header with one of the first words, and none of the second, may well be that column.
_LOOKALIKES = {
    "premium_term": (r"(prem|pay).*(term|period|years|yrs|months|ceas|_end|_to_)|cessation", "^$"),
    "term": (
        r"(^|_)term(_|$)|expir|matur|end_(age|date)|cover.*(period|length)",
        "prem|pay|type|form|target|ben",
    ),
    "frequency": (r"(^|_)(mode|modal|freq)", "^$"),
    "premium": (
        r"(^|_)prem(ium)?s?(_|$)",
        r"term|period|years|months|mode|freq|type|form|guarantee|jump|schedule|expense|waiver|rider"
        r"|load|linked|ratio|status|date|break_even|reference|^pv_|_(id|age)$",
    ),
    "duration": (r"(^|_)dur(ation)?(_|$)|elapsed|policy_(year|month)|(years|months)_in", "^$"),
    "policy_count": (r"(^|_)count(_|$)|^pols|num.*pol", "^$"),
    "mortality_multiplier": (r"rating|substandard|uw_load|^mort.*(adj|factor|load)", "credit"),
    "surrender_values": (r"(surr|cash).*val", "^$"),
}


def _warn(doubt: str) -> None:
    warnings.warn(doubt, InputWarning, stacklevel=2)


def guessed_columns(
    known: Mapping[str, pl.Series],
    unused: Iterable[str],
    cells: Callable[[str], pl.Series],
    numbers: Callable[[str], pl.Series],
) -> tuple[dict[str, pl.Series], dict[str, list[str]]]:
    """The standard columns that the `unused` headers give, and for each the headers that gave it.

    `cells` gives a column by its header, and `numbers` gives it with its numbers in plain form.
    """
    sources: dict[str, list[str]] = {}
    found, names = dict(known), {header: bare_name(header) for header in unused}
    for column, by_unit in SPELLINGS.items():
        own = known.get(column, known.get("duration_months") if column == "duration" else None)
        for unit, spellings in by_unit.items():
            headers = [header for header, name in names.items() if name in spellings]
            fills = own is None or (unit == "age" and own.dtype.is_numeric() and own.has_nulls())
            needs = {"age": "issue_age", "a payment": "frequency"}.get(unit)
            if len(headers) != 1 or not fills:
                continue
            if needs and needs not in found:
                if unit == "age" and "birth_date" in found:  # It serves once a job knows the ages.
                    sources[column] = [*sources.get(column, ()), headers[0]]
                continue
            try:
                given = (cells if unit in ("text", "mode") else numbers)(headers[0])
            except InputError as problem:
                _warn(f"{problem}; until then, {headers[0]} is not used")
                continue
            if given.dtype.is_nested() or given.dtype in (pl.Object, pl.Binary):
                continue
            values = _converted(column, unit, given.alias(headers[0]), found).alias(column)
            found[column] = (
                found[column].cast(values.dtype).fill_null(values) if column in found else values
            )
            sources[column] = [*sources.get(column, ()), headers[0]]
    return {column: found[column] for column in sources if column in found}, sources


def _floats(given: pl.Series) -> np.ndarray:
    plain = given if given.dtype.is_numeric() else given.cast(pl.String).str.strip_chars()
    return plain.cast(pl.Float64, strict=False).to_numpy()


def _converted(
    column: str, unit: str, given: pl.Series, found: Mapping[str, pl.Series]
) -> pl.Series:
    if unit == "text":
        return given
    is_text = not given.dtype.is_numeric()
    text = given.cast(pl.String).str.strip_chars() if is_text else given
    empty = (text.replace("", None) if is_text else text).is_null().to_numpy()
    values = _floats(payments_a_year(given) if unit == "mode" else given) * _PER_UNIT.get(unit, 1.0)
    if unit == "a payment":
        payments = _floats(payments_a_year(found["frequency"]))
        values = values * np.where(payments > 0, payments, np.nan)
    sound = (values >= 0) & (values < np.inf)
    if column in ("term", "premium_term"):
        ages = np.floor(_floats(found["issue_age"])) if "issue_age" in found else np.nan
        empty = empty | (values == 0)  # Other systems write 0 for what does not apply.
        values = values - ages if unit == "age" else values
        if is_text:
            empty |= text.str.contains(_FOR_LIFE).fill_null(False).to_numpy()
            to_age, in_words = (_floats(text.str.extract(x)) for x in (_TO_AGE, _IN_WORDS))
            worded = np.fmin(to_age - ages, in_words if unit == "years" else np.nan)
            values = np.where(np.isnan(values), worded, values)
        if column == "term" and "product" in found:
            for_life = (
                found["product"].cast(pl.String).str.contains(r"(?i)^whole.?life$|^limited.?pay$")
            )
            empty |= for_life.fill_null(False).to_numpy()
        sound = (values >= 1) & (values <= LONGEST_TERM) & (np.abs(values - values.round()) < 1e-9)
        values = values.round()
    elif column == "duration":
        sound = np.abs(values) <= LONGEST_TERM
    elif column == "frequency":
        sound = np.isin(values, np.arange(367))
    elif column == "mortality_multiplier":
        sound &= (values > 0) & (values < 20)  # More would be in percent.
    if (unread := ~empty & ~sound).any():
        _warn(
            f"{given.name} is taken for {column}, but {unread.sum():,} of its cells, such as "
            f"{given[int(unread.argmax())]!r}, cannot be, and count as empty; mend them with "
            f"--recode, or pass --ignore {given.name}"
        )
    otherwise = 1.0 if column in ("policy_count", "mortality_multiplier") else np.nan
    return pl.Series(np.where(sound & ~empty, values, otherwise), nan_to_null=True)


def warn_of_lookalikes(
    unused: Iterable[str], given: Collection[str], cells: Callable[[str], pl.Series]
) -> None:
    """Warn of each header that looks like a column which is not among those `given`."""
    for header in unused:
        name = plain_name(header)
        alike = [
            c
            for c, (yes, no) in _LOOKALIKES.items()
            if re.search(yes, name) and not re.search(no, name)
        ]
        if not alike and re.search("plan|product", name) and "term" not in given:
            codes = cells(header).head(1000)  # A plan's code often holds its term, as T10 does.
            is_text = codes.dtype == pl.String
            alike = ["term"] * (is_text and codes.str.contains(r"(?i)^l?t[ _-]?\d\d?$|^term").any())
        if alike and alike[0] not in given and not name.startswith("input_"):
            _warn(
                f"the column {header} is not used, but looks like {alike[0]}, which the policies "
                f"lack; pass --column {_with_unit(alike[0], name)}={header} to use it, "
                f"or --ignore {header}"
            )


def _with_unit(column: str, header: str) -> str:
    """The spelling of a column that has the unit which a header seems to have."""
    by_month = re.search(r"month|mth|(^|_)mos?(_|$)", header)
    if column in ("term", "premium_term") and re.search(r"(^|_)age(_|$)", header):
        return f"{column.removesuffix('_term')}_end_age"
    if by_month and column in ("term", "premium_term", "duration"):
        return f"{column}_months"
    return "monthly_premium" if by_month and column == "premium" else column
