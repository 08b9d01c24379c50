"""The columns of a portfolio: their names, and what their entries must be."""

import functools
import re
from collections.abc import Iterable, Mapping

from jaxins.errors import InputError

ALIASES: dict[str, tuple[str, ...]] = {
    "policy_id": ("point_id", "policy_number", "policy_no", "policy", "contract_id"),
    "issue_age": ("age_at_entry", "entry_age", "age_at_issue"),
    "sum_insured": ("sum_assured", "face_amount", "face_value", "death_benefit"),
    "mortality_multiplier": (),
    "premium": (),
    "reference_premium": (),
    "duration": (),
    "duration_months": ("duration_mth", "duration_mths", "duration_month", "months_in_force"),
    "issue_date": ("date_of_issue", "inception_date", "commencement_date"),
    "birth_date": ("date_of_birth", "dob"),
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
DATES = ("issue_date", "birth_date")
_WORDS = ("policy_id", "product", "frequency", "lapse_timing", "claim_timing", *DATES)
NUMERIC = tuple(name for name in ALIASES if name not in _WORDS)

FREQUENCIES = {"annual": 1, "half_yearly": 2, "quarterly": 4, "monthly": 12, "continuous": None}
PRODUCTS = ("whole_life", "limited_pay", "term", "endowment")
_UNIT = re.compile(
    r"(?i)[(\[](?:[$€£¥%‰]|usd|eur|gbp|years?|yrs)[)\]]|[ _(]per[ _](?:1,?000|mille|thousand)\)?$"
)


def plain_name(header: object) -> str:
    """A header without its letter case, spacing and punctuation."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(header))
    return re.sub(r"[\W_]+", "_", spaced.lower()).strip("_")


@functools.lru_cache(4096)
def _bare(header: str) -> str:
    """A header with no gaps at all, and without a unit that leaves its meaning alone."""
    return plain_name(_UNIT.sub("", header)).replace("_", "")


def recognise(
    headers: Iterable[str], aliases: Mapping[str, tuple[str, ...]] = ALIASES
) -> dict[str, str]:
    """Map each known column to the header that holds it. Its own name beats any alias."""
    found = {}
    names = [(_bare(header), header) for header in headers]
    for column, others in aliases.items():
        known = {_bare(other) for other in others}
        matches = [header for name, header in names if name == _bare(column)] or [
            header for name, header in names if name in known
        ]
        if len(matches) > 1:
            raise InputError(
                f"the columns {' and '.join(map(repr, matches))} could each be {column}; "
                f"choose one with --column {column}=HEADER"
            )
        if matches:
            found[column] = matches[0]
    return found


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
