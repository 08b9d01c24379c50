"""Plots. Each returns a matplotlib figure, which shows in a notebook and has `savefig`."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from jaxins.calibration.result import Calibration
from jaxins.errors import InputError
from jaxins.model.model import Model
from jaxins.model.population import state_shape
from jaxins.portfolio.sensitivities import Sensitivities
from jaxins.pricing.break_even import all_break_evens
from jaxins.pricing.case import admit, admit_amount, admit_amounts
from jaxins.pricing.contract import Contract
from jaxins.pricing.project import project
from jaxins.pricing.reprice import Repricing
from jaxins.pricing.value import expected_return
from jaxins.solvers.base import AbstractSolver
from jaxins.solvers.grid.yearly import survivors_health

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#777777"
AMOUNTS = FuncFormatter(lambda x, _: f"{x:z,.0f}" if abs(x) >= 100 else f"{x:z.4g}")


class Plot(Figure):
    """A figure that shows in a notebook with no need of pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=110)
        return image.getvalue()


def panels(*titles: str, height: float = 3.4) -> tuple[Plot, list[Axes]]:
    columns = min(2, len(titles))
    lines = -(-len(titles) // columns)
    figure = Plot(figsize=(8.0, height * lines), layout="constrained")
    row = [figure.add_subplot(lines, columns, 1 + n) for n in range(len(titles))]
    for axes, title in zip(row, titles, strict=True):
        axes.set_title(title, loc="left", fontsize=11, parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e8e8e8")
        axes.set_axisbelow(True)
    return figure, row


def plot_return(
    model: Model, contract: Contract, premiums: Any = None, solver: AbstractSolver | None = None
) -> Plot:
    """VAR against the premium, with its zeros. By default the range reaches past the last zero."""
    zeros = np.asarray(all_break_evens(model, contract, solver))
    zeros = zeros[np.isfinite(zeros)]
    if premiums is None:
        premiums = np.linspace(0, 1.5 * zeros.max(initial=0) or float(contract.sum_insured), 101)
    premiums = np.sort(np.ravel(admit_amounts(premiums, "premiums")))
    figure, (axes,) = panels("Expected return against premium")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(premiums, expected_return(model, contract, premiums, solver), color=BLUE)
    for zero in zeros[(zeros >= premiums[0]) & (zeros <= premiums[-1])]:
        axes.plot(zero, 0, "o", color=ORANGE)
        axes.annotate(f"{zero:,.5g}", (zero, 0), (4, -14), textcoords="offset points", color=ORANGE)
    axes.set(xlabel="Premium a year", ylabel="VAR(p), per policy")
    axes.yaxis.set_major_formatter(AMOUNTS)
    return figure


def plot_cohort(
    model: Model,
    contract: Contract,
    premium: float,
    years: int = 60,
    solver: AbstractSolver | None = None,
) -> Plot:
    """The shares in force, dead and lapsed over time."""
    years = years if contract.term is None else int(min(years, float(contract.term)))
    cohort = project(model, contract, premium, np.linspace(0, years, 61), solver)
    figure, (axes,) = panels("In force, deaths and lapses")
    for name, colour in (("in_force", BLUE), ("deaths", ORANGE), ("lapses", GREEN)):
        label = name.replace("_", " ").capitalize()
        axes.plot(cohort.times, getattr(cohort, name), color=colour, label=label)
    axes.set(xlabel="Years from issue", ylabel="Share of policies issued", ylim=(0, 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False)
    return figure


def plot_health(model: Model, contract: Contract, premium: float, years: int = 40) -> Plot:
    """The survivors' health over time, and how far exits have moved its mean."""
    case = admit(model, contract, None, by_year=False)
    if state_shape(model.population):
        raise InputError("health can be plotted only for a state that is one number")
    if model.renewal is not None and contract.premium_schedule.size > 1:
        raise InputError("health cannot be plotted through a renewal; see plot_renewal")
    prices = case.price_levels(admit_amount(premium, "premium") / contract.sum_insured)
    times, found = survivors_health(case.model, prices, years)
    (mean, low, high), (untouched, _, _) = np.asarray(found).transpose(0, 2, 1)
    figure, (left, right) = panels(
        "Survivors' health (higher is worse)", "Effect of exits on the mean"
    )
    left.fill_between(times, low, high, color=BLUE, alpha=0.2, linewidth=0, label="Middle 80%")
    left.plot(times, mean, color=BLUE, label="Mean")
    left.set(xlabel="Years from issue", ylabel="State")
    left.legend(frameon=False)
    right.axhline(0, color=GREY, linewidth=0.8)
    right.plot(times, mean - untouched, color=ORANGE)
    right.set(xlabel="Years from issue", ylabel="Change of state")
    return figure


def plot_repricing(result: Repricing) -> Plot:
    """Value, lapse and mortality against the change of price."""
    figure, (left, right) = panels("Value per policy", "Lapse and later mortality")
    order = np.argsort(result.price_change)
    changes = np.asarray(result.price_change)[order]
    left.axhline(0, color=GREY, linewidth=0.8)
    left.plot(changes, result.value[order], "o-", color=BLUE, label="With selection")
    left.plot(
        changes, result.value_ignoring_selection[order], "--", color=GREY, label="Ignoring it"
    )
    left.yaxis.set_major_formatter(AMOUNTS)
    right.plot(changes, result.lapse_rate[order], "o-", color=GREEN, label="First year's lapse")
    right.plot(
        changes, result.mortality_ratio[order] - 1, "o-", color=ORANGE, label="Extra mortality"
    )
    right.yaxis.set_major_formatter(PercentFormatter(1))
    for axes in (left, right):
        axes.set_xlabel("Change of price")
        axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
        axes.legend(frameon=False)
    return figure


def plot_sensitivities(result: Sensitivities | pl.DataFrame, count: int = 12) -> Plot:
    """The largest effects on the premium of a rise of 1%, from a result or its `total`."""
    top = (result if isinstance(result, pl.DataFrame) else result.total).head(count)
    names = [f"{name} {entry}".strip() for name, entry in top.select("parameter", "entry").rows()]
    title = "Change in the premium a year for a rise of 1%"
    return plot_bars(title, names, top["premium_per_percent"].to_list())


def plot_bars(title: str, names: Sequence[str], amounts: Sequence[float]) -> Plot:
    figure, (axes,) = panels(title, height=1.0 + 0.28 * len(names))
    axes.barh(range(len(names)), amounts, color=[BLUE if x >= 0 else ORANGE for x in amounts])
    axes.set_yticks(range(len(names)), [name[:60] for name in names], parse_math=False)
    axes.invert_yaxis()
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.xaxis.set_major_formatter(AMOUNTS)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    return figure


def plot_actual_to_expected(fit: Calibration, by: str = "policy_year") -> Plot:
    """Actual over expected deaths and lapses, with 95% intervals."""
    tables = fit.actual_to_expected(by).partition_by("exit")
    figure, row = panels(
        *(f"Actual over expected {table['exit'][0]}" for table in tables), height=2.8
    )
    for axes, table in zip(row, tables, strict=True):
        ratio, lower, upper = (table[name].to_numpy() for name in ("ratio", "lower", "upper"))
        places = table[by].to_numpy() if table[by].dtype.is_numeric() else np.arange(table.height)
        axes.axhline(1, color=GREY, linewidth=0.8)
        errors = np.maximum([ratio - lower, upper - ratio], 0)
        axes.errorbar(places, ratio, errors, fmt="o", color=BLUE, markersize=3, linewidth=1)
        if not table[by].dtype.is_numeric():
            axes.set_xticks(places, table[by].to_list(), parse_math=False)
        elif by != "price":
            axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        axes.set_xlabel(
            "Price over its reference" if by == "price" else by.replace("_", " ").capitalize(),
            parse_math=False,
        )
        axes.set_ylim(top=min(axes.get_ylim()[1], max(3.0, 1.1 * ratio.max())))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def plot_premiums(policies: pl.DataFrame) -> Plot:
    """Priced policies' break-even premiums by issue age."""
    figure, (axes,) = panels("Break-even premium a year, per 1,000 insured")
    ages, sums = (
        policies[name].cast(pl.Float64).to_numpy() for name in ("issue_age", "sum_insured")
    )
    rates = 1000 * policies["break_even_premium"].to_numpy() / sums
    axes.scatter(ages, rates, 14, BLUE, alpha=min(1.0, 0.2 + 50 / max(len(ages), 1)), linewidths=0)
    axes.set(xlabel="Issue age", ylim=(0, None))
    axes.yaxis.set_major_formatter(AMOUNTS)
    return figure


def plot_run_off(flows: pl.DataFrame) -> Plot:
    """From yearly cash flows, until under a thousandth of the policies are left."""
    left = (flows["in_force"] + flows["issued"]).to_numpy()
    flows = flows.head(int(np.flatnonzero(left >= 1e-3 * left.max()).max()) + 2)
    figure, (lives, money) = panels("Policies in force", "Cash flows a year, undiscounted")
    lives.plot(flows["period"], flows["in_force"], color=BLUE)
    lives.set_ylim(bottom=0)
    benefits = flows["claims"] + flows["surrenders"] + flows["maturities"]
    lines = {"Premiums": flows["premiums"], "Benefits": benefits, "Expenses": flows["expenses"]}
    for (label, amounts), colour in zip(lines.items(), (BLUE, ORANGE, GREEN), strict=True):
        money.plot(flows["period"], amounts, color=colour, label=label)
    money.legend(frameon=False)
    for axes in (lives, money):
        axes.set_xlabel("Years from the valuation date")
        axes.yaxis.set_major_formatter(AMOUNTS)
    return figure
