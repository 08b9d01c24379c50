"""Ordinary files that invite a wrong number: each gives the right one, or says why it may not."""

import json
import shlex
import shutil
from pathlib import Path

import polars as pl
import pytest

import jaxins as ji

pytestmark = pytest.mark.slow

DATA = Path(__file__).parents[1] / "data"
VBT = "--mortality soa:3265 --lapse 5% --interest 4% --frequency annual"
BASES = {
    "units": VBT,
    "defaults": f"{VBT} --lapse-timing due-dates",
    "exports": "--mortality q.csv --lapse 5% --interest 3% --frequency annual "
    "--lapse-timing due-dates",
}


@pytest.fixture
def value(jaxins):
    """The results of `jaxins value` on a case, and the warnings that it printed."""

    def run(case, flags=""):
        folder, name = case.split("/")
        shutil.copytree(DATA / folder, ".", dirs_exist_ok=True)
        code, printed = jaxins("value", name, *shlex.split(f"{BASES[folder]} {flags} --out o.csv"))
        assert code == 0, printed
        run.printed = printed
        return pl.read_csv("o.csv"), [x for x in printed.splitlines() if x.startswith("Warning")]

    return run


def total(results):
    counts = results["policy_count"] if "policy_count" in results.columns else 1
    return (results["value"] * counts).sum()


def cents(expected):
    return pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize(
    ("case", "flags", "right"),
    [
        ("units/one.csv", "--interest curve_pct.xlsx", 1_936.90),
        ("units/multiplier_pct.csv", "", 1_559.98),
        ("units/multiplier_unitrow.csv", "", 1_559.98),
        ("units/commission_pct.csv", "", 1_857.58),
        ("units/flat_permille.csv", "", -2_407.44),
        ("units/one.csv", "--rates benefit=benefit_pct.csv", 2_172.85),
        ("units/one.csv", "--interest curve_months.csv", 1_936.90),
        ("units/issue_next_year.csv", "--valuation-date 2026-12-31", 2 * 1_992.1725),
        ("exports/prophet.rpt", "", -249_875.31),
        ("exports/exits.csv", "", -2_300.22),
        ("exports/issue_year.csv", "--valuation-date 2024-01-01", -28_986.83),
    ],
)
def test_read_rightly_with_no_warning(value, case, flags, right):
    results, warnings = value(case, flags)
    assert total(results) == pytest.approx(right, abs=0.011) and not warnings


@pytest.mark.parametrize(
    ("case", "flags", "said", "remedy", "right"),
    [
        (
            "units/years_and_months.csv",
            "",
            "another time in force",
            "--column extra_months=duration_months",
            1_145.37,
        ),
        (
            "defaults/t_prem.csv",
            "--valuation-date 2025-12-31 --renewal predicted --rates premium=art.csv "
            "--policy-fee 60",
            "the premium table served no row",
            "--ignore annual_premium",
            -5_321.38,
        ),
        (
            "defaults/svcol.csv",
            "--rates surrender_values=cv.csv",
            "the surrender_values table served no row",
            "--ignore surrender_values",
            -5_935.18,
        ),
        (
            "exports/start_date.csv",
            "--valuation-date 2024-01-01",
            "DATE_START_OF_COVER is not used, but holds dates",
            "--column issue_date=DATE_START_OF_COVER",
            -5_402.91,
        ),
    ],
)
def test_a_warning_names_the_flag_that_gives_the_right_value(
    value, case, flags, said, remedy, right
):
    assert any(said in line and remedy in line for line in value(case, flags)[1]), value.printed
    results, warnings = value(case, f"{flags} {remedy}")
    assert total(results) == cents(right) and not warnings


def test_a_commission_by_year_in_percent(value):
    in_cells = value("units/commission_cell2.csv")[0]["value"][0]
    assert in_cells == pytest.approx(
        value("units/one.csv", "--premium-expense 0.5;0.05")[0][0, "value"]
    )


def test_codes_for_an_endowment(value):
    assert value("defaults/endow.csv")[0]["value"].to_list() == [cents(-16_955.52)] * 5
    results, warnings = value("defaults/owncodes.csv")
    assert results["value"][2] == cents(-16_955.52) and not warnings
    _, (warning,) = value("defaults/owncodes.csv", "--recode product:ENDOW=KLV")
    assert "'KLV' is not understood" in warning and "--recode product:KLV=endowment" in warning


def test_a_smoker_code_that_is_not_understood(value):
    table = "--mortality smoker=yes:soa:3267"
    results, warnings = value("defaults/smoker.csv", table)
    assert "the smoker 'T', 'TOB' is not understood" in warnings[0]
    assert results["value"].to_list() == [cents(28.84), cents(2_092.72), cents(2_092.72)]
    results, _ = value(
        "defaults/smoker.csv", f"{table} --recode smoker:T=yes --recode smoker:TOB=y"
    )
    assert results["value"].to_list() == [cents(28.84)] * 3


def test_blanks_are_counted_in_the_summary_the_record_and_the_report(value):
    assert not value("defaults/blanks.csv", "--report report.html")[1]
    record = json.loads(Path("o.csv.run.json").read_text())
    for default in (
        "No term, so whole life",
        "No duration, so new",
        "No premium, so the one that broke even at issue",
    ):
        assert record["assumed"][default] == "1 row, insuring 100,000"
        assert default in value.printed and default in Path("report.html").read_text()
    assert record["tables"]["Mortality table"] == "4 rows, insuring 400,000"


def test_a_valuation_date_that_changes_nothing(value):
    (warning,) = value("defaults/mixed.csv", "--valuation-date 2026-12-31")[1]
    assert "their durations are taken as they stand" in warning


def test_prophets_last_line_and_codes_for_the_sexes(tmp_path):
    text = (DATA / "exports" / "prophet.rpt").read_text()
    (path := tmp_path / "term.rpt").write_text(f"{text.rstrip()}\n\n##END##\n")
    assert ji.read_policies(path)["SEX"].to_list() == ["M", "F", "M"]


def test_an_amount_in_percent_is_refused_as_an_option(jaxins):
    arguments = DATA / "units" / "one.csv", *VBT.split(), "--surrender-values", "0;50%"
    code, printed = jaxins("value", *arguments, "--out", "o.csv")
    assert code == 1 and "--surrender-values takes amounts" in printed


def test_the_day_of_issue_is_stated(value):
    value("exports/issue_year.csv", "--valuation-date 2024-01-01")
    assert "issued on 1 January" in value.printed


def test_policies_that_have_left_are_worth_nothing_and_say_so(value):
    results, _ = value("exports/exits.csv")
    assert results["status"].to_list() == ["ok", "dead", "lapsed", "ok"]
    assert results["value"][1:3].to_list() == [0, 0] and "1 dead, 1 lapsed" in value.printed
    Path("o.csv").rename("again.csv")  # Results can be fed back.
    again, warnings = value("exports/again.csv")
    assert again["status"].equals(results["status"]) and not warnings


def test_a_policy_on_two_lives_is_a_bad_row(jaxins):
    folder = DATA / "exports"
    basis = "--mortality", folder / "q.csv", "--interest", "3%"
    code, printed = jaxins("price", folder / "joint.csv", *basis, "--out", "out.csv")
    assert code == 1 and "row 2: " in printed and "a policy covers one life" in printed


@pytest.mark.parametrize(
    ("study", "end", "years"),
    [("census_na.csv", "2019-12-31", 53.13), ("study_years.csv", "2023-12-31", 109)],
)
def test_studies_as_r_writes_them(study, end, years):
    cells = ji.read_experience(DATA / "exports" / study, study_end=end).cells
    assert cells.select("exposure", "deaths", "lapses").sum().row(0) == (cents(years), 3, 3)


def test_a_jump_in_percent():
    assert ji.read_experience(DATA / "units" / "experience_pct.csv").cells["premium_jump"][0] == 5


def test_python_warns_of_issue_dates_with_no_valuation_date():
    policies = ji.read_policies(DATA / "units" / "no_valuation_date.csv")
    with pytest.warns(ji.InputWarning, match="issue dates, but no --valuation-date"):
        ji.value_portfolio(ji.anchored_basis(0.01, 0.05, 0.04), policies)


def test_dates_are_read_even_where_they_do_not_give_the_age():
    dates = ji.read_policies(DATA / "units" / "dmy_with_age.csv")["issue_date"]
    assert dates.to_list() == ["2020-03-15", "2020-03-25"]
    unread = {"issue_age": [40], "sum_insured": [1e5], "issue_date": ["15-03-20"]}
    found = ji.value_portfolio(
        ji.anchored_basis(0.01, 0.05, 0.04), unread, valuation_date="2025-01-01"
    )
    assert "must be a date such as" in found["problem"][0]


def test_a_curve_starts_today_in_stress_and_elsewhere_with_a_valuation_date():
    folder = DATA / "defaults"
    basis = ji.anchored_basis(ji.read_table("soa:3265"), 0.05, ji.read_curve(folder / "curve.csv"))
    book = ji.read_policies(folder / "inforce.csv")
    job = {"contract": ji.Contract(frequency=1, lapse_timing="due_dates")}
    assert ji.stress(basis, book, **job).liability == cents(17_579.35)
    assert ji.stress(basis, book, **job, curve_from="issue").liability == cents(13_252.29)
    dated = ji.price_portfolio(basis, book, **job, valuation_date="2025-12-31")
    assert dated["expected_return"][0] == cents(-17_579.35)
    with pytest.warns(ji.InputWarning, match="runs from each policy's issue"):
        assert ji.price_portfolio(basis, book, **job)["expected_return"][0] == cents(-13_252.29)
