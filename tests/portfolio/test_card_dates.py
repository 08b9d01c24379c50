"""A rate card's day of issue."""

import by_hand
import polars as pl
import pytest

import jaxins as ji

pytestmark = pytest.mark.slow


def test_improvement_runs_from_the_table_year_to_the_cards_date(jaxins):
    command = (
        "rates --mortality soa:3265 --interest 4% --improvement 2% --table-year 2015 --ages 50 "
        "--terms 1 --frequency annual --out card.csv"
    )
    arguments = command.split()
    code, printed = jaxins(*arguments)
    assert code == 1 and "--valuation-date" in printed
    code, printed = jaxins(*arguments, "--valuation-date", "2025-06-30")
    assert code == 0 and "Warning" not in printed and "2025-06-30" in printed
    expected = 1000 * by_hand.select_rates(3265, 50)[0] * 0.98**10 / 1.04
    assert pl.read_csv("card.csv")["rate"][0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("improvement", [None, 0.02])
def test_a_date_that_changes_nothing_says_so(improvement):
    basis = ji.anchored_basis(0.01, None, 0.04, improvement=improvement)
    with pytest.warns(ji.InputWarning, match="the valuation date changes no rate"):
        card = ji.rate_card(basis, [40], terms=[5], valuation_date="2025-06-30")
    assert card.equals(ji.rate_card(basis, [40], terms=[5]))
    with pytest.raises(ji.InputError, match="valuation_date must be a date"):
        ji.rate_card(basis, [40], valuation_date="June")
