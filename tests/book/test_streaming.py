"""Files that take many batches, the formats written, and the fast paths that long files take."""

import json
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from cases import MODEL

import jaxins as ji
from jaxins.book.methods import kernel, premiums, series
from jaxins.io import grids, sheets
from jaxins.io import policies as policy_files
from jaxins.portfolio import price

pytestmark = pytest.mark.slow

PRICE = "price", "book.csv", "--basis", "basis.toml", "--out"


@pytest.fixture
def book(jaxins, monkeypatch):
    monkeypatch.setattr(grids, "BATCH_CHARACTERS", 700)
    monkeypatch.setattr(sheets, "PARQUET_ROWS", 30)
    monkeypatch.setattr(policy_files, "BATCH_ROWS", 30)
    ji.save_basis(MODEL, "basis.toml")
    numbers = np.arange(101)
    frame = pl.DataFrame(
        {
            "policy_id": [f"{n:05}" for n in numbers],
            "issue_age": 20 + numbers / 2,
            "sum_insured": 1e3 * (1 + numbers),
            "note": ['two\nlines, "quoted"' if n % 3 else "=1+1" for n in numbers],
        }
    )
    frame.write_csv("book.csv")
    return frame


def read_back(name):
    if name.endswith(".json"):
        return pl.DataFrame(json.loads(Path(name).read_text())["results"])
    return ji.read_policies(name)


@pytest.mark.parametrize("out", ["o.csv", "o.parquet", "o.json", "o.xlsx"])
def test_batches_give_what_one_frame_does(jaxins, book, out):
    assert jaxins(*PRICE, out)[0] == 0
    written, expected = read_back(out), ji.price_portfolio(MODEL, book)
    assert written["policy_id"].equals(book["policy_id"])
    found = written["break_even_premium"].cast(pl.Float64)
    np.testing.assert_allclose(found, expected["break_even_premium"], rtol=1e-10)
    assert written["note"][:2].to_list() == ["'" * (out == "o.csv") + "=1+1", book["note"][1]]
    if out == "o.xlsx":
        assert b"<f>" not in zipfile.ZipFile(out).read("xl/worksheets/sheet1.xml")
    assert not list(Path().glob(".*"))


def test_the_record_repeats_the_run(jaxins, book):
    book.write_parquet("book.parquet")
    jaxins(
        "price", "book.parquet", "--basis", "basis.toml", "--interest", "2%", "--out", "o.parquet"
    )
    record = json.loads(pl.read_parquet_metadata("o.parquet")["jaxins"])
    assert "--interest 2%" in record["command"] and ji.__version__ in record["version"]
    Path("basis.toml").write_text(record["basis_file"])
    jaxins(*PRICE, "again.csv")
    again, first = pl.read_csv("again.csv"), pl.read_parquet("o.parquet")
    np.testing.assert_allclose(again["break_even_premium"], first["break_even_premium"], 1e-10)
    assert (
        json.loads(Path("again.csv.run.json").read_text())["conventions"] == record["conventions"]
    )


def test_a_late_bad_row_is_named_and_nothing_is_written(jaxins, book):
    Path("book.csv").write_text(Path("book.csv").read_text() + "X,forty,5,\n")
    code, printed = jaxins(*PRICE, "o.parquet")
    assert (
        code == 1 and "row 103 (policy X): issue_age" in printed and not Path("o.parquet").exists()
    )
    jaxins(*PRICE, "o.parquet", "--keep-going")
    assert pl.read_parquet("o.parquet")["issue_age"][-1] == "forty"


def test_an_interrupted_run_leaves_nothing(jaxins, book, monkeypatch):
    real = price.price_portfolio

    def interrupted(basis, frame, **rest):
        if "00100" in frame["policy_id"]:
            raise KeyboardInterrupt
        return real(basis, frame, **rest)

    monkeypatch.setattr(price, "price_portfolio", interrupted)
    assert jaxins(*PRICE, "o.csv")[0] != 0
    assert sorted(path.name for path in Path().iterdir()) == ["basis.toml", "book.csv"]


def test_the_decimal_mark_holds_from_batch_to_batch(jaxins, book):
    Path("book.csv").write_text("issue_age;sum_insured\n40,5;7\n" + "40;7\n" * 400 + "40;1.250\n")
    assert ji.read_policies("book.csv")["sum_insured"][-1] == 1250


@pytest.mark.parametrize("drift", [1.0, -0.3])
def test_one_sweep_from_the_fine_lattice_is_exact(monkeypatch, drift):
    monkeypatch.setattr(kernel, "_WORTH_A_FINE_LATTICE", 0)
    monkeypatch.delattr(premiums, "price_directly")
    edges, random = np.arange(20.0, 100, 4), np.random.default_rng(0)
    mortality = ji.StepRate(edges, 3e-4 * 1.35 ** np.arange(len(edges) + 1))
    lapse = ji.PowerLapse(ji.StepRate([], [0.04]), 0.01, 0.3)
    model = ji.Model(ji.BrownianMotion(drift, 0.5), ji.Point(0.0), mortality, lapse, MODEL.interest)
    ages, multipliers = random.uniform(15, 105, 9000), random.uniform(0.5, 3, 9000)
    policies = {"issue_age": ages, "mortality_multiplier": multipliers, "sum_insured": 0 * ages + 1}
    found = ji.price_portfolio(model, policies)["break_even_premium"]
    for n in range(0, 9000, 300):
        own = ji.Model(
            model.health, ji.Point(ages[n]), mortality.scaled(multipliers[n]), lapse, model.interest
        )
        assert abs(ji.expected_return(own, ji.Contract(), found[n])) < 1e-9 * found[n]


def test_interpolation_in_age_and_multiplier_is_within_1e_8(monkeypatch):
    basis = ji.anchored_basis(ji.read_table("soa:3265"), ji.read_table("soa:1539"), 0.04)
    random = np.random.default_rng(0)
    contract = ji.Contract(frequency=12, term=25, policy_expense=50)
    policies = pl.DataFrame(
        {
            "issue_age": random.uniform(64, 66, 7000),
            "mortality_multiplier": random.uniform(0.6, 2.8, 7000),
            "sum_insured": random.uniform(1e4, 1e6, 7000),
        }
    ).with_columns(premium=0.015 * pl.col("sum_insured"))
    monkeypatch.delattr(premiums, "price_directly")
    nodes, real = [], series._block_roots
    monkeypatch.setattr(series, "_block_roots", lambda *x: nodes.append(x[1]) or real(*x))
    many = ji.price_portfolio(basis, policies, contract=contract).head(40)
    assert min(nodes[0]) > 1
    few = ji.price_portfolio(basis, policies.head(40), contract=contract)
    assert nodes[-1] == (1, 1)
    np.testing.assert_allclose(many["break_even_premium"], few["break_even_premium"], rtol=1e-8)
    assert ((many["expected_return"] - few["expected_return"]) / few["premium"]).abs().max() < 1e-8
