"""The columns of a portfolio: their names, and what their entries must be."""

import re
from collections.abc import Iterable, Mapping

from jaxins.errors import InputError

ALIASES: dict[str, tuple[str, ...]] = {
    "policy_id": ("point_id", "policy_number", "policy_no"),
    "issue_age": ("age_at_entry", "entry_age", "age_at_issue"),
    "sum_insured": ("sum_assured", "face_amount"),
    "mortality_multiplier": (),
    "premium": (),
    "reference_premium": (),
    "duration": (),
    "policy_count": (),
    "product": (),
    "frequency": (),
    "term": ("policy_term",),
    "premium_term": (),
    "maturity_benefit": (),
    "initial_expense": (),
    "claim_expense": (),
    "profit_margin": (),
    "policy_expense": (),
    "premium_expense": (),
    "surrender_values": ("surrender_value",),
    "premium_schedule": (),
}
CLASS_ALIASES: dict[str, tuple[str, ...]] = {"sex": ("gender",), "smoker": ("smoker_status",)}
REQUIRED = ("issue_age", "sum_insured")
NUMERIC = tuple(name for name in ALIASES if name not in ("policy_id", "product", "frequency"))

FREQUENCIES = {"annual": 1, "half_yearly": 2, "quarterly": 4, "monthly": 12, "continuous": None}
PRODUCTS = ("whole_life", "limited_pay", "term", "endowment")


def plain_name(header: object) -> str:
    """A header without its letter case, spacing and punctuation."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(header))
    return re.sub(r"[\W_]+", "_", spaced.lower()).strip("_")


def recognise(
    headers: Iterable[str], aliases: Mapping[str, tuple[str, ...]] = ALIASES
) -> dict[str, str]:
    """Map each known column to the header that holds it. Its own name beats any alias."""
    found = {}
    names = [(plain_name(header), header) for header in headers]
    for column, others in aliases.items():
        matches = [header for name, header in names if name == column] or [
            header for name, header in names if name in others
        ]
        if len(matches) > 1:
            raise InputError(
                f"the columns {' and '.join(map(repr, matches))} could each be {column}; "
                "rename or remove all but one"
            )
        if matches:
            found[column] = matches[0]
    return found


def require(found: Mapping[str, str], headers: Iterable[str], classes: Iterable[str] = ()) -> None:
    """Raise unless the columns that every policy needs are there."""
    missing = [column for column in (*REQUIRED, *classes) if column not in found]
    if missing:
        raise InputError(
            f"the policies have no column {' or '.join(missing)}; "
            f"their columns are {', '.join(headers) or 'none'}"
        )
