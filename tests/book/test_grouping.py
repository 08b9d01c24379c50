"""The keys that put each policy in its group."""

import pandas as pd
import polars as pl
import pytest

import jaxins as ji
from jaxins.book.grouping import by_names, group_keys, numbered

BOOK = {
    "Gender": ["M", "female", None, "Male"],
    "Entry age": [40.5, 40.0, None, 41.0],
    "Sales Band": ["10", "2", " 2", ""],
    "Face (000s)": [1, 2, 3, 3],
    "score": [1.5, float("nan"), 2.0, 2.0],
    "premium_expense": [[0.9, 0.1], [0.1], None, [0.1]],
}


@pytest.mark.parametrize("kind", [dict, pl.DataFrame, pd.DataFrame])
def test_each_key_has_one_spelling_and_unit(kind):
    by = ["sex", "Gender", "issue_age", "sales band", "sum_insured", "score", "premium_expense"]
    assert group_keys(kind(BOOK), by).to_dict(as_series=False) == {
        "sex": ["m", "f", None, "m"],
        "gender": ["m", "f", None, "m"],
        "issue_age": [40, 40, None, 41],
        "sales_band": ["10", "2", "2", None],
        "sum_insured": [1000, 2000, 3000, 3000],
        "score": [1.5, None, 2, 2],
        "premium_expense": ["0.9;0.1", "0.1", None, "0.1"],
    }


def test_a_header_beats_the_field_that_it_could_also_name():
    book = {"sum_insured": [1.0], "death_benefit": [2.0]}
    assert group_keys(book, "death_benefit").row(0, named=True) == {"death_benefit": 2.0}


def test_groups_are_in_natural_order_with_blanks_last():
    groups, numbers = numbered(group_keys(BOOK, "Sales Band"))
    assert groups["sales_band"].to_list() == ["2", "10", None]
    assert numbers.tolist() == [1, 0, 0, 2]


def test_a_key_is_named_once_and_must_be_there():
    assert by_names(["Sales Band", "sales_band", "sex"]) == ("sales_band", "sex")
    with pytest.raises(ji.InputError, match=r"by region, but .* no such column; .* are Gender"):
        group_keys(BOOK, "region")
    for by in ([""], 3, [None]):
        with pytest.raises(ji.InputError, match="by must"):
            by_names(by)
