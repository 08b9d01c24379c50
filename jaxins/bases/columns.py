"""The columns of a portfolio: their names, and what their entries must be."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from jaxins.errors import InputError

if TYPE_CHECKING:
    import polars as pl

ALIASES: dict[str, tuple[str, ...]] = {
    "policy_id": ("point_id", "policy_number", "policy_no", "policy", "contract_id"),
    "issue_age": ("age_at_entry", "entry_age", "age_at_issue"),
    "sum_insured": ("sum_assured", "face_amount", "face_value", "death_benefit"),
    "mortality_multiplier": (),
    "premium": (),
    "reference_premium": (),
    "duration": (),
    "duration_months": (),
    "issue_date": (),
    "birth_date": (),
    "flat_extra": (),
    "lapse_timing": (),
    "claim_timing": (),
    "expense_inflation": (),
    "benefit_schedule": (),
    "planned_schedule": (),
    "policy_fee": (),
    "policy_count": ("number_of_policies",),
    "product": (),
    "frequency": (),
    "term": ("policy_term",),
    "premium_term": ("premium_paying_term",),
    "maturity_benefit": (),
    "initial_expense": (),
    "claim_expense": (),
    "profit_margin": (),
    "policy_expense": (),
    "premium_expense": (),
    "surrender_values": ("surrender_value",),
    "premium_schedule": (),
    "level_term": ("level_period", "level_premium_period"),
    "premium_jump": ("premium_jump_ratio", "jump_ratio"),
}
CLASS_ALIASES: dict[str, tuple[str, ...]] = {
    "sex": ("gender",),
    "smoker": ("smoker_status", "smoking_status", "smoking", "tobacco"),
}
RARER: dict[str, tuple[str, ...]] = {
    "issue_age": ("iss_age", "age_at_iss", "age_entry", "age_issue", "age_at_inception", "issage"),
    "sum_insured": (
        *("face", "face_amt", "sa", "si", "sum_ass", "sum_ins", "amount_insured", "insured_amount"),
        *("coverage_amount", "cover_amount", "benefit_amount", "basic_sum_assured"),
    ),
    "issue_date": (
        "date_of_issue",
        "inception_date",
        "commencement_date",
        "effective_date",
        "issue_dt",
    ),
    "birth_date": ("date_of_birth", "dob", "birth_dt"),
    "sex": ("sex_code", "gender_code"),
    "smoker": ("smoker_code", "smoker_ind", "tobacco_use", "smk"),
}
"""In a portfolio, one of these serves where no usual name is there."""
DATES = ("issue_date", "birth_date")
_WORDS = ("policy_id", "product", "frequency", "lapse_timing", "claim_timing", *DATES)
NUMERIC = tuple(name for name in ALIASES if name not in _WORDS)

FREQUENCIES = {"annual": 1, "half_yearly": 2, "quarterly": 4, "monthly": 12, "continuous": None}
MODES = {
    spelling: name
    for name, others in {
        "annual": "1 a y ann annually yearly",
        "half_yearly": "2 s h sa hy semi semiannual semi_annual semiannually semi_annually",
        "quarterly": "4 q qtr quarter",
        "monthly": "12 m mo mth mthly month",
        "continuous": "",
    }.items()
    for spelling in (name, *others.split())
}
PRODUCTS = ("whole_life", "limited_pay", "term", "endowment")
_UNIT = re.compile(
    r"(?i)[(\[](?:[$€£¥%‰]|usd|eur|gbp|jpy|chf|cad|aud|years?|yrs)[)\]]"
    r"|[ _(]per[ _](?:1,?000|mille|thousand)\)?$"
)


def plain_name(header: object) -> str:
    """A header without its letter case, spacing and punctuation."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", str(header)))
    return re.sub(r"[\W_]+", "_", spaced.lower()).strip("_")


@functools.lru_cache(4096)
def bare_name(header: str) -> str:
    """A header with no gaps at all, and without a unit that leaves its meaning alone."""
    return plain_name(_UNIT.sub("", header)).replace("_", "")


def recognise(
    headers: Iterable[str],
    aliases: Mapping[str, tuple[str, ...]] = ALIASES,
    rarer: Mapping[str, tuple[str, ...]] | None = None,
) -> dict[str, str]:
    """Map each known column to the header that holds it. Its own name beats any alias."""
    found = {}
    names = [(bare_name(header), header) for header in headers]
    for column, others in aliases.items():
        known = {bare_name(other) for other in others}
        matches = [header for name, header in names if name == bare_name(column)] or [
            header for name, header in names if name in known
        ]
        if len(matches) > 1:
            raise InputError(
                f"the columns {' and '.join(map(repr, matches))} could each be {column}; "
                f"choose one with --column {column}=HEADER"
            )
        if not matches and rarer and column in rarer:
            matches = [header for name, header in names if name in map(bare_name, rarer[column])]
        if len(matches) == 1:
            found[column] = matches[0]
    return found


def payments_a_year(modes: "pl.Series") -> "pl.Series":
    """With each mode that is a word as its number, where 0 is continuous."""
    if modes.dtype.is_numeric():
        return modes
    text = modes.cast(str)
    known = (entry for entry in text.unique() if plain_name(entry) in MODES)
    return text.replace({entry: str(FREQUENCIES[MODES[plain_name(entry)]] or 0) for entry in known})


def standard_name(header: str) -> str:
    """The name under which a policy's column is known, whether or not this library knows it."""
    return next(iter(recognise([header], ALIASES | CLASS_ALIASES)), plain_name(header))


def lacking(found: Iterable[str]) -> list[str]:
    """The columns that every policy needs, and that are not there. Two dates can give the age."""
    known = {*found} | ({"issue_age"} if {*DATES} <= {*found} else set())
    return [column for column in ("issue_age", "sum_insured") if column not in known]


def require(found: Mapping[str, str], headers: Iterable[str], classes: Iterable[str] = ()) -> None:
    """Raise unless the columns that every policy needs are there."""
    missing = lacking(found) + [column for column in classes if column not in found]
    if missing:
        raise InputError(
            f"the policies have no column {' or '.join(missing)}; "
            f"their columns are {', '.join(headers) or 'none'}; name it with --column"
        )
