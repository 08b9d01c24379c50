"""Contract options, from flags or from a run file, as a contract's keywords and in words."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxins.cli.options import parse_rate, yearly_entries
from jaxins.cli.run.keys import Value
from jaxins.errors import InputError
from jaxins.fields.codes import FREQUENCIES, MODES
from jaxins.fields.names import plain_name
from jaxins.fields.policy import POLICY
from jaxins.fields.units import RATIO

Terms = Mapping[str, Value]
_TIMING = ("frequency", "lapse_timing", "claim_timing")


def contract_keywords(terms: Terms, place_of: Callable[[str], str]) -> dict[str, Any]:
    """`place_of` gives an option's flag or key, for a message."""
    keywords: dict[str, Any] = dict(terms)
    if (frequency := _frequency(terms)) is None:
        raise InputError(
            f"{place_of('frequency')} must be one of {', '.join(FREQUENCIES)}, "
            f"not {terms['frequency']}"
        )
    keywords["frequency"] = FREQUENCIES[frequency]
    for name, text in terms.items():
        if isinstance(text, str) and name not in _TIMING:
            numbers = [parse_rate(entry) for entry in yearly_entries(text)]
            if "%" in text and POLICY[name].dimension is not RATIO:
                raise InputError(f"{place_of(name)} takes amounts, not {text}")
            if None in numbers:
                raise InputError(
                    f"{place_of(name)} must be numbers with ';' between them, not {text}"
                )
            keywords[name] = numbers if len(numbers) > 1 else numbers[0]
    return keywords


def _frequency(terms: Terms) -> str | None:
    return MODES.get(plain_name(terms.get("frequency", "continuous")))


def describe_terms(terms: Terms, no_term: str) -> str:
    """`no_term` is what to say of the cover's length, if it is not stated."""
    stated = [
        f"{name.replace('_', ' ')} {value}".removesuffix(".0")
        for name, value in terms.items()
        if name not in _TIMING
    ]
    return ", ".join(stated if "term" in terms else [no_term, *stated])


def is_bare(terms: Terms) -> bool:
    return terms.keys() <= {*_TIMING}


def describe_timing(terms: Terms) -> str:
    if (frequency := _frequency(terms)) == "continuous":
        return "continuous: premiums flow, and claims are paid at the moment of death"
    is_on_due_dates = str(terms.get("lapse_timing")).startswith("due")
    lapses = "at the period's end" if is_on_due_dates else "throughout"
    claims = terms.get("claim_timing", "end")
    return (
        f"{frequency}: premiums in advance, claims at the period's {claims}, lapses {lapses}, "
        "and surrender values at the period's end"
    )
