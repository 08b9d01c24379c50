"""Columns that a run does not use, but whose headers say that they may well matter to it."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import polars as pl

from jaxins.fields.advice import ignoring, use_or_ignore
from jaxins.fields.audit import Findings
from jaxins.fields.names import plain_name
from jaxins.fields.numbers import is_text

# A header with one of the first words, and none of the second, may well be that field.
_HEADERS = {
    "premium_term": (
        r"(prem|pay).*(term|period|years|yrs|months|ceas|_end|_to_)|cessation",
        "paid_to",
    ),
    "maturity_benefit": (r"(matur|surviv).*(ben|val|am(oun)?t)", "^pv_"),
    "term": (
        r"(^|_)term(_|$)|expir|matur|end_(age|date)|cover.*(period|length)",
        "prem|pay|type|form|target|ben",
    ),
    "frequency": (r"(^|_)(mode(?!l)|modal|freq)", "modal_prem|prem.*_modal"),
    "premium": (
        r"(^|_)prem(ium)?s?(_|$)",
        r"term|period|years|months|mode|freq|type|form|guarantee|jump|schedule|expense|waiver|rider"
        r"|load|linked|ratio|status|date|break_even|reference|^pv_|_(id|age)$",
    ),
    "duration": (r"(^|_)dur(ation)?(_|$)|elapsed|policy_(year|month)|(years|months)_in", "^$"),
    "policy_count": (r"(^|_)count(_|$)|^pols|num.*pol", "^$"),
    "mortality_multiplier": (
        r"rating|substandard|uw_load|^mort.*(adj|factor|load)|extra_mort",
        "credit",
    ),
    "surrender_values": (r"(surr|cash).*val", "^$"),
}
# With these words a column is akin to its field, but would give a wrong number in its place.
_AKIN = {
    r"remain|outstand|unexpired|residual|_left$": "it counts from today, and {} from issue",
    r"(^|_)date(_|$)": "it holds dates, and {} is in years",
    r"^policy_(year|month)": "it counts from 1, and {} from 0",
    r"load|extra": "it comes on top of 100%, and {} is the whole",
}


def judge_headers(unused: Iterable[pl.Series], given: Collection[str], findings: Findings) -> None:
    """Doubt each column whose header looks like a field that is not among those `given`."""
    for cells in unused:
        header, name = cells.name, plain_name(cells.name)
        alike = [
            field
            for field, (yes, no) in _HEADERS.items()
            if re.search(yes, name) and not re.search(no, name)
        ]
        if not alike and re.search("plan|product", name) and _holds_terms(cells):
            alike = ["term"]
        if alike and alike[0] not in given and not name.startswith("input_"):
            findings.doubt(
                np.ones(len(cells), bool),
                f"the column {header} is not used, but looks like {alike[0]}, "
                "which the policies lack",
                _advice(alike[0], header),
            )


def _holds_terms(codes: pl.Series) -> bool:
    """A plan's code often holds its term, as T10 does."""
    return (
        is_text(codes) and codes.cast(pl.String).str.contains(r"(?i)^l?t[ _-]?\d\d?$|^term").any()
    )


def _advice(field: str, header: str) -> str:
    name = plain_name(header)
    for words, difference in _AKIN.items():
        if re.search(words, name):
            return f"{difference.format(field)}: add that column, or pass {ignoring(header)}"
    if field == "premium" and re.search("modal|instal", name):
        return (
            "if it is for one payment, give each policy a frequency, as by --fill "
            f"frequency=monthly, and {use_or_ignore('modal_premium', header)}"
        )
    return use_or_ignore(_with_unit(field, name), header)


def _with_unit(field: str, header: str) -> str:
    """The spelling of a field that has the unit which a header seems to have."""
    by_month = re.search(r"month|mth|(^|_)mos?(_|$)", header)
    if field in ("term", "premium_term") and re.search(r"(^|_)age(_|$)", header):
        return f"{field.removesuffix('_term')}_end_age"
    if by_month and field in ("term", "premium_term", "duration"):
        return f"{field}_months"
    if field == "term" and re.search("plan|product", header):  # This spelling reads codes too.
        return "term_years"
    return "monthly_premium" if by_month and field == "premium" else field
