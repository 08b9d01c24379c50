"""What a run assumes is counted, and what it leaves aside or cannot use is said."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxins as ji
from jaxins.fields.codes import product_kind
from jaxins.io import grids, policies, sheets

BASIS = ji.anchored_basis(0.01, 0.05, 0.04)
BY_SEX = ji.anchored_basis({"sex=M": 0.01, "sex=F": 0.005}, 0.05, 0.04)
BOOK = {"issue_age": [40, 50], "sum_insured": [1e5, 2e5], "premium": [900, 2500], "term": [20, 10]}
FLAGS = "--mortality sex=M:1% --mortality sex=F:0.5% --lapse 5% --interest 4% --frequency annual"


def warnings_of(columns, basis=BASIS, **options):
    return ji.check_portfolio(basis, BOOK | columns, **options).warnings


@pytest.mark.parametrize(
    ("columns", "options", "said"),
    [
        ({"BEGINN": ["01.03.2015", "15.07.2019"]}, {}, "BEGINN is not used, but holds dates"),
        ({"x1": [20150301, 20190715]}, {}, "--column issue_date=x1"),
        ({"x1": [datetime.date(2015, 3, 1)] * 2}, {}, "--column issue_date=x1"),
        ({"Jahrgang": [2015, 2019]}, {}, "--column issue_year=Jahrgang"),
        ({"issue_year": [2015, 2019]}, {}, "issue years, but no --valuation-date"),
        ({"x1": ["Active", "Surrendered"]}, {}, "'Surrendered' in the column x1 marks exits"),
        ({"Death.indicator": [0, 1]}, {}, "marks exits"),
        ({"date_of_lapse": [None, "2020-01-01"]}, {}, "--column exit_date=date_of_lapse"),
        ({"status": ["IF", "L"]}, {}, "the status 'L' is not understood"),
        ({"exit_date": [None, "2020-01-01"]}, {}, "there is no valuation date"),
        ({"partner_age": [37, 54]}, {}, "looks like a second age"),
        ({"cover": ["single", "joint first death"]}, {}, "speaks of two lives"),
        (
            {"shape": ["level", "decreasing"]},
            {},
            "'decreasing' in the column shape speaks of cover that varies",
        ),
        (
            {"product": ["DTA", "LTA"]},
            {},
            "'DTA' in the column product speaks of cover that varies",
        ),
        ({"life_basis": ["single", "FD"]}, {}, "'FD' in the column life_basis is not understood"),
        ({"product": ["20 Pay Life", "WL"], "term": [None] * 2}, {}, "should have a premium term"),
        ({"Policy Type": ["Term", "Endowment"]}, {}, "--column 'product=Policy Type'"),
        ({"survival_benefit": [0, 5e4]}, {}, "looks like maturity_benefit"),
        ({"duration_years": [5, 8], "duration_months": [0, 3]}, {}, "extra_months=duration_months"),
        ({"inforce_flag": ["Y", "N"]}, {}, "--skip inforce_flag=N"),
        ({"premium_status": ["Paying", "Paid up"]}, {}, "marks policies as paid up"),
        ({"paid_up": [False, True]}, {}, "marks policies as paid up"),
        ({"product": ["term", "Single Premium Term"]}, {}, "speaks of a single premium"),
        ({"dob2": [None, "1982-03-04"]}, {}, "a second date of birth"),
        ({"Extra mortality (%)": [0, 50]}, {}, "it comes on top of 100%"),
        ({"policy_year": [1, 6]}, {}, "it counts from 1"),
        ({"policy_fee": [60, 60]}, {}, "the column policy_fee is not used"),
        ({"status": ["IF", "On hold"]}, {}, "--recode 'status:On hold=lapsed'"),
        ({"benefit_schedule": ["100;90", "1"]}, {}, "not in percent (1 row)"),
        ({}, {"rates": {"benefit": {"rate": [0.96]}}}, "a benefit table is per 1,000"),
        ({"lives": [30, 1]}, {}, "--column policy_count=lives"),
        ({"product": ["Plus", "term"]}, {}, "the product 'Plus' is not understood"),
        ({"product": ["WL", "term"]}, {}, "looks like whole life, but has a term"),
        ({"product": ["T20", "term"], "term": [None, 10]}, {}, "should have a term"),
        ({"monthly_premium": [900, 2500]}, {}, "gives another premium"),
        ({}, {"contract": ji.Contract(term=30)}, "--term changes nothing"),
        ({}, {"contract": ji.Contract(5e4)}, "Contract.sum_insured changes nothing"),
        ({}, {"contract": ji.Contract(profit_margin=0.1)}, "--profit-margin changes nothing"),
        ({}, {"contract": ji.Contract(expense_inflation=0.1)}, "no policy expense"),
        ({"duration": [1, 2]}, {"contract": ji.Contract(initial_expense=9)}, "past its issue"),
        ({}, {"basis": ji.anchored_basis(0.01, 0.6, 0.04)}, "lapse reaches 60% in a year"),
        ({}, {"age_basis": "last"}, "--age-basis changes nothing"),
        ({}, {"curve_from": "issue"}, "there is no yield curve"),
        ({}, {"ignore": ["premum"]}, "--ignore premum changes nothing"),
        ({"sex": ["M", "M"]}, {"basis": BY_SEX}, "mortality table for sex=F served no row"),
        (
            {"issue_date": ["2015-01-01", "2020-01-01"], "duration": [10, 2]},
            {"valuation_date": "2025-01-01"},
            "the issue dates override duration, which is over a year from them (1 row)",
        ),
    ],
)
def test_each_doubt_is_said_alike_by_check_and_by_a_job(columns, options, said):
    (warning,) = warnings_of(columns, **options)
    assert said in warning
    options = {"basis": BASIS, "policies": BOOK | columns} | options
    with pytest.raises(ji.InputError) as error:
        ji.value_portfolio(**options, strict=True)
    assert str(error.value) == warning


@pytest.mark.parametrize(
    "columns",
    [
        {"duration": [3, 4], "BEGINN": ["01.03.2015", "15.07.2019"]},
        {"duration": [3, 4], "attained_age": [43, 54], "renewal_age": [80, 80]},
        {"agent": [20, 45], "postcode": [10115, 80331], "phone": [5551234, 5559876]},
        {"status": ["Active", "lapsed"], "lapse_date": [None, "2020-01-01"], "duration": [3, 4]},
        {"joint_life": ["Non-joint", "N"], "age2": [1600, 2500], "status": [[1], [2]]},
        {"wait": [datetime.timedelta(30)] * 2, "term_months": [[1.0], [2.0]]},
        {"premium_paid_to_date": ["2025-01-01"] * 2, "duration": [3, 4], "active": [1, 1]},
        {"product": ["Plus", "Basic"], "maturity_benefit": [0, 0]},
        {"lives": [1, 1], "issue_age2": [0, None], "joint": [False, False]},
        {"duration": [3, 4], "duration_months": [41, 48], "monthly_premium": [78, 215]},
    ],
)
def test_a_sound_book_brings_no_warning(columns):
    assert warnings_of(columns) == []


def test_unused_columns_of_pandas_never_stop_a_run():
    frame = pd.DataFrame(BOOK | {"duration": [3, 4]}).assign(loaded=pd.Timestamp("2025-01-01"))
    twice = pd.DataFrame([[1, 2], [3, 4]], columns=["note", "note"])
    assert ji.check_portfolio(BASIS, pd.concat([frame, twice], axis=1)).warnings == []


def test_a_modal_premium_with_no_frequency_is_not_dropped_in_silence():
    book = {"issue_age": [40], "sum_insured": [1e5], "modal_premium": [50]}
    (warning,) = ji.check_portfolio(BASIS, book, contract=ji.Contract(frequency=12)).warnings
    assert "--fill frequency=monthly" in warning


def test_a_product_on_two_lives_is_a_bad_row():
    found = ji.check_portfolio(BASIS, BOOK | {"product": ["term", "Joint Life Term"]}).policies
    assert found["status"][0] == "ok" and "a policy covers one life" in found["problem"][1]


def test_an_age_basis_that_is_not_the_tables_is_doubted():
    book = {"birth_date": ["1970-08-31"], "issue_date": ["2020-02-29"], "sum_insured": [1e5]}
    basis = ji.anchored_basis(ji.read_table("soa:3265"), None, 0.04)
    found = ji.check_portfolio(basis, book, age_basis="last", valuation_date="2020-02-29")
    assert "by the last birthday, but a mortality table is by the nearest" in found.warnings[0]


def test_a_rare_code_is_found_wherever_it_stands():
    size = 3000
    book = pl.DataFrame({"issue_age": 40, "sum_insured": 1e5, "x1": [*map(str, range(size))]})
    book[size - 1, "x1"] = "Lapsed"
    for frame in (book, book.reverse()):
        (warning,) = ji.check_portfolio(BASIS, frame).warnings
        assert "in the column x1 marks exits" in warning


def test_a_second_age_is_known_by_its_content_under_any_header():
    random = np.random.default_rng(0)
    ages = random.integers(25, 65, 40)
    book = {"issue_age": ages, "sum_insured": 40 * [1e5], "fee": random.integers(25, 65, 40)}
    assert ji.check_portfolio(BASIS, book).warnings == []
    (warning,) = ji.check_portfolio(
        BASIS, book | {"x2": ages + random.integers(-6, 6, 40)}
    ).warnings
    assert "x2 is not used, but looks like a second age" in warning


@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        ("endowment", ["ENDOW", "END20", "Endowment 20", "UK_ENDW_15"]),
        ("term", ["TERM20", "T10", "Level Term", "YRT", "LTA"]),
        ("whole_life", ["WL", "WL_PAR", "Whole of Life"]),
        ("limited_pay", ["20 pay life", "Limited Pay WL"]),
        (
            None,
            [
                "Plus",
                "Pure endowment",
                "ROP Term",
                "Weekend",
                "Term/WL blend",
                "Determined",
                "Non-endowment",
            ],
        ),
    ],
)
def test_product_codes(kind, codes):
    assert [*map(product_kind, codes)] == [kind] * len(codes)


def test_exits_by_status_and_by_date():
    rows = [
        ("Surrendered", None, 0.0, "surrendered"),  # Its amounts no longer matter.
        ("Matured", None, 1e5, "matured"),
        ("terminated", "2020-01-01", 1e5, "exited"),
        (None, "2024-12-31", 1e5, "exited"),
        ("Death", "2025-01-02", 1e5, "ok"),
        ("Lapsed", "2045-01-01", 1e5, "lapsed"),  # That is only when it would have ended.
        (None, "1900-01-01", 1e5, "ok"),
        (None, "00000000", 1e5, "ok"),
        ("In force", None, 1e5, "ok"),
        ("Paid up", None, 1e5, "ok"),
    ]
    book = pl.DataFrame(rows, ["Policy status", "exit_date", "sum_insured", "right"], orient="row")
    book = book.with_columns(issue_age=40, premium=900, issue_date=pl.lit("2015-01-01"))
    job = {"valuation_date": "2024-12-31", "ignore": ["right"]}
    found = ji.value_portfolio(BASIS, book, **job)
    assert found["status"].to_list() == book["right"].to_list()
    *others, paid_up = found.filter(status="ok").iter_rows(named=True)
    assert len({policy["value"] for policy in others}) == 1 and others[0]["pv_premiums"] > 0
    assert (
        paid_up["pv_premiums"] == 0
        and not found.filter(pl.col("status") != "ok")["value"].abs().sum()
    )
    assert ji.portfolio_cash_flows(BASIS, book, **job)["in_force"][0] == pytest.approx(5)
    assert ji.stress(BASIS, book, **job).liability == pytest.approx(-found["value"].sum())
    values = ji.book_value(BASIS, ji.prepare_book(BASIS, book, **job))
    np.testing.assert_allclose(values, found["value"], 1e-9)


def test_check_finds_repeats_and_implausible_values(jaxins):
    Path("book.csv").write_text(
        "policy_id,issue_age,sum_insured,premium,duration\n"
        "A,40,100000,900,3\nA,40,250,3,3\nB,40,100000,900,96\nC,-1,1000,9,0\n"
    )
    code, printed = jaxins("check", "book.csv", "--out", "rows.csv")
    assert code == 1 and "row 5 (policy C): issue_age must be" in printed
    for said in (
        "'A' comes more than once (2 rows)",
        "500 in the policy 'A'",
        "110 in the policy 'B'",
    ):
        assert said in printed
    assert pl.read_csv("rows.csv")["status"].to_list() == ["ok", "ok", "ok", "invalid_input"]
    code, printed = jaxins("check", "book.csv", "--skip", "policy_id=C", "--strict")
    assert code == 1 and "comes more than once" in printed and "over 110" in printed


def test_strict_writes_nothing(jaxins):
    pl.DataFrame(BOOK | {"sex": ["M", "M"]}).write_csv("book.csv")
    command = "value", "book.csv", *FLAGS.split(), "--out", "o.csv", "--cash-flows", "flows.json"
    code, printed = jaxins(*command, "--strict")
    assert code == 1 and "Error: the mortality table for sex=F served no row" in printed
    assert [path.name for path in Path().iterdir()] == ["book.csv"]
    assert jaxins(*command)[0] == 0 and Path("flows.json").exists()


@pytest.mark.parametrize(("seed", "out"), [(0, "o.csv"), (1, "o.parquet"), (2, "o.json")])
def test_neither_order_nor_batches_change_what_a_run_finds(jaxins, monkeypatch, seed, out):
    """The one date that shows the order of day and month, and the one woman, may be anywhere."""
    random, size = np.random.default_rng(seed), 60
    days = [f"{d}/{m}/{y}" for d, m, y in random.integers((1, 1, 2005), (13, 13, 2024), (size, 3))]
    book = pl.DataFrame(
        {
            "policy_id": [f"P{n:02}" for n in range(size)],
            "issue_age": random.integers(25, 60, size),
            "sum_insured": [f"{x}.000" for x in random.integers(50, 900, size - 1)] + ["999,5"],
            "sex": ["M"] * (size - 1) + ["F"],
            "issue_date": [*days[1:], "12/25/2020"],
            "premium": random.choice(["", "900"], size),
            "product": random.choice(["ENDOW", "Plus", "term", "endowment"], size),
            "term": 25,
            "status": [*random.choice(["active", "dead", "Z"], size - 1).tolist(), "active"],
        }
    )

    def run(frame):
        frame.write_csv("book.csv", separator=";")
        arguments = "book.csv", *FLAGS.split(), "--valuation-date", "2025-06-30", "--out", out
        code, printed = jaxins("value", *arguments)
        assert code == 0, printed
        if out == "o.csv":
            results, record = pl.read_csv(out), json.loads(Path("o.csv.run.json").read_text())
        elif out == "o.json":
            record, rows = json.loads(Path(out).read_text()).values()
            results = pl.DataFrame(rows)
        else:
            results = pl.read_parquet(out)
            record = json.loads(pl.read_parquet_metadata(out)["jaxins"])
        said = sorted(line for line in printed.splitlines() if line.startswith("Warning"))
        return results.sort("policy_id")["value"], (said, record["assumed"], record["tables"])

    values, findings = run(book)
    assert len(findings[0]) == 2 and findings[2]["Mortality table for sex=F"].startswith("1 row,")
    monkeypatch.setattr(grids, "BATCH_CHARACTERS", 400)
    monkeypatch.setattr(sheets, "PARQUET_ROWS", 8)
    monkeypatch.setattr(policies, "BATCH_ROWS", 16)
    for frame in (book, book.sample(fraction=1, shuffle=True, seed=seed)):
        in_batches = run(frame)
        np.testing.assert_allclose(in_batches[0], values, 1e-9, 1e-7)
        assert in_batches[1] == findings


def test_two_orders_of_day_and_month_are_refused_wherever_a_batch_ends(tmp_path, monkeypatch):
    rows = ["1/2/1980,25/12/2020,1000"] * 20 + ["1/2/1980,12/25/2020,1000"]
    (path := tmp_path / "book.csv").write_text("\n".join(["dob,issue_date,sum_insured", *rows]))
    for characters in (10**6, 100):
        monkeypatch.setattr(grids, "BATCH_CHARACTERS", characters)
        with pytest.raises(ji.InputError, match=r"row 22.*--dates"):
            ji.read_policies(path)


def test_a_models_value_does_not_look_like_a_payment_mode():
    book = {"issue_age": [40], "sum_insured": [1e5], "model_value": [12.5], "pay_mode_cd": ["x"]}
    (warning,) = ji.check_portfolio(ji.anchored_basis(0.01, None, 0.04), book).warnings
    assert warning.startswith("the column pay_mode_cd is not used, but looks like frequency")
