"""Rate tables and scales, in each layout."""

import pytest
from published import PAYING, TABLES, run, saved

import jaxins as ji
from jaxins.book.rate_tables import RateTable
from jaxins.book.scales import Scale

BASIS = "--mortality soa:3265 --lapse 5% --interest 4%"


def value(jaxins, options):
    code, printed, results = run(jaxins, "value", PAYING, f"{BASIS} {options}")
    assert code == 0, printed
    return results["value"][0]


def test_a_multiple_is_a_ratio_and_a_rate_is_per_thousand(jaxins):
    assert value(jaxins, "--scale @scale_hdr.csv") == pytest.approx(3423.61, abs=0.005)
    assert value(jaxins, "--rates benefit=@benefit_pct.csv") == pytest.approx(2172.85, abs=0.005)
    path = TABLES / "scale_hdr.csv"
    assert ji.read_rates(path)["multiple"].to_list() == [3]
    assert ji.read_rates(path, columns={"rate": "multiple"})["rate"].to_list() == [3]


def test_a_scale_takes_its_own_column_names(jaxins, tmp_path):
    path = saved(tmp_path, "issue_age,Jahr,Faktor\n40,11,300%\n")
    columns = "--column scale.policy_year=Jahr --column scale.multiple=Faktor"
    assert value(jaxins, f"--scale {path} {columns}") == pytest.approx(3423.61, abs=0.005)
    with pytest.warns(ji.InputWarning, match="by 3000 or more"):
        Scale.of(ji.read_rates(saved(tmp_path, "policy_year,rate\n11,300%\n")))


@pytest.mark.parametrize(
    ("name", "rates"), [("rates_ages_across", [0, 7]), ("sv_blank", [0, 0, 12])]
)
def test_surrender_values_as_they_are_printed(jaxins, tmp_path, name, rates):
    rows = "".join(f"{year},{rate}\n" for year, rate in enumerate(rates, start=1))
    plain = saved(tmp_path, f"policy_year,rate\n{rows}")
    found = value(jaxins, f"--rates surrender_values=@{name}.csv")
    assert found == value(jaxins, f"--rates surrender_values={plain}") != value(jaxins, "")


def test_only_early_surrender_values_may_be_blank(jaxins, tmp_path):
    for text in ("policy_year,rate\n1,\n2,5\n", "policy_year,40,41\n1,-,-\n2,5,5\n3,,\n"):
        table = RateTable.of("surrender_values", ji.read_rates(saved(tmp_path, text)))
        assert table.rates[0].tolist() == [0, 0.005]
    with pytest.raises(ji.InputError, match=r"row 2 of its rates: rate .* empty"):
        RateTable.of("surrender_values", {"policy_year": [1, 2, 3], "rate": [1, None, 3]})
    gap = saved(tmp_path, "issue_age,1,2,3\n40,1,,3\n")
    for option, year in (("premium=@sv_blank.csv", 1), (f"surrender_values={gap}", 2)):
        book = "issue_age,sum_insured,term\n40,100000,20\n"
        code, printed, _ = run(jaxins, "value", book, f"{BASIS} --rates {option}")
        assert code and f"no rate for issue_age 40, policy_year {year}" in printed


def test_terms_across_are_not_taken_for_ages(tmp_path):
    rows = "1,1000,1000\n2,500,600\n3,,300\n"
    with pytest.raises(ji.InputError, match="issue ages or terms"):
        ji.read_rates(saved(tmp_path, f"policy_year,2,3\n{rows}"))
    for top in ("policy_year,Term 2,Term 3", ",Term,\npolicy_year,2,3"):
        frame = ji.read_rates(saved(tmp_path, f"{top}\n{rows}"))
        assert frame.filter(term=3)["rate"].to_list() == [1000, 600, 300]
    titled = ji.read_rates(saved(tmp_path, "Term\nissue_age,1,2\n40,3,4\n"))
    assert titled["policy_year"].to_list() == [1, 2]


def test_another_unit_in_the_title_is_said(tmp_path):
    with pytest.warns(ji.InputWarning, match="says '%'"):
        ji.read_rates(saved(tmp_path, "Cover in %\npolicy_year,rate\n1,100\n"))
    for top in ("Rates per 1,000", "Values at 4%"):
        ji.read_rates(saved(tmp_path, f"{top}\npolicy_year,rate\n1,100\n"))


def test_two_tables_for_one_name_are_refused(jaxins):
    twice = "--rates benefit=@benefit_pct.csv --rates Benefit=@sv_blank.csv"
    code, printed, _ = run(jaxins, "value", PAYING, f"{BASIS} {twice}")
    assert code and "--rates is given twice" in printed
