"""The multiples of the premium, by group, that give a book its highest value."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Float

from jaxins.bases.basis import AbstractBasis
from jaxins.bases.columns import standard_name
from jaxins.bases.models import as_basis
from jaxins.bases.ranges import at_range_ends
from jaxins.engine.blocks import kinds_of
from jaxins.engine.book import Portfolio
from jaxins.engine.devices import on_platform
from jaxins.engine.options import BookOptions, Options
from jaxins.engine.rate_tables import key_columns
from jaxins.engine.scales import FINDINGS, can_change, number_keys
from jaxins.engine.valuation import Change
from jaxins.errors import InputError, InputWarning, listing
from jaxins.model.checks import POSITIVE, Requirement, Rule, as_count, as_floats, enforce
from jaxins.model.display import facts_html
from jaxins.model.model import Model
from jaxins.portfolio.differentiable import Book, book_outcomes, prepared
from jaxins.portfolio.search import Climb, Curves, Limits, Paths, within_limits
from jaxins.pricing.contract import LONGEST_TERM, Contract

_SHARE = Rule("a share from 0 to 1, such as 0.3", lambda x: (x >= 0) & (x <= 1))
_NEAR = 1e-4  # A price this near a limit is on it.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BestPrices:
    """Values are the book's totals on the valuation date.

    - `scale` has each group's `multiple` by `policy_year`, and is what `scale=` takes. It also has
      the group's `policies`, `gain` and share `kept`, any `limit` that holds it, whether it is
      `beyond_experience`, and its `blind_multiple`.
    - `blind_value` is what the blind multiples are really worth, and `blind_promise` what the model
      that chose them expects. That model has the same lapses, but never worse mortality.
    - `ranges` has the gain of this scale with each assumption at the ends of its plausible range.
    - `curves` has each group's gain on a grid of multiples, reached in even steps if graded.
    """

    scale: pl.DataFrame
    value: float
    value_today: float
    kept: float
    kept_today: float
    blind_value: float
    blind_promise: float
    ranges: pl.DataFrame
    curves: pl.DataFrame

    @property
    def gain(self) -> float:
        return self.value - self.value_today

    def describe(self, money: Callable[[float], str] = "{:z,.2f}".format) -> dict[str, str]:
        groups = self.scale.filter(pl.col("policy_year") == pl.col("policy_year").max())
        least, most = np.quantile(groups["multiple"], [0, 1])
        blind = np.quantile(groups["blind_multiple"], [0, 1])
        facts = {
            "Value today": money(self.value_today),
            "Best value": f"{money(self.value)}, a gain of {money(self.gain)}",
            "Multiples": f"{least:.3g} to {most:.3g}, in {groups.height:,} groups",
            "Policies kept": f"{self.kept:.1%}, against {self.kept_today:.1%} at today's prices",
            "Blind to selection": (
                f"multiples of {blind[0]:.3g} to {blind[1]:.3g} would promise "
                f"{money(self.blind_promise)} and earn {money(self.blind_value)}, "
                f"at a cost of {money(self.value - self.blind_value)}"
            ),
        }
        if limits := sorted(groups["limit"].drop_nulls().value_counts().rows()):
            facts["On a limit"] = "; ".join(f"{name}: {n:,} groups" for name, n in limits)
        if beyond := groups["beyond_experience"].sum():
            facts["Beyond experience"] = f"{beyond:,} groups have larger jumps than were fitted"
        if (gains := self.ranges["gain"].drop_nans().to_numpy()).size:
            facts["Gain across the ranges"] = f"{money(gains.min())} to {money(gains.max())}"
        return facts

    def __repr__(self) -> str:
        facts = "\n  ".join(f"{topic}: {fact}" for topic, fact in self.describe().items())
        return f"Best prices\n  {facts}\n{self.scale}"

    def _repr_html_(self) -> str:
        return facts_html(self.describe()) + self.scale._repr_html_()


class _Groups(eqx.Module):
    """A book whose last group is the policies that keep their price."""

    book: Book
    counts: Float[Array, " policies"]
    size: int = eqx.field(static=True)

    def totals(
        self, basis: AbstractBasis, change: Change, paths: Paths
    ) -> Float[Array, "3 groups"]:
        """Values, the policies that reach the change, and those of them that are kept."""
        prices = jnp.exp(jnp.pad(paths, ((0, 1), (0, 0))))
        found = book_outcomes(basis, self.book, prices, change) * self.counts[:, None]
        return jax.ops.segment_sum(found, self.book.groups, self.size + 1).T  # type: ignore[arg-type]


_totals = eqx.filter_jit(_Groups.totals)


def _outcome(totals: Any) -> Any:
    return totals[np.array([0, 2]), :-1] / jnp.array([[1.0], [totals[1, :-1].sum()]])


@eqx.filter_jit
def _gradient(
    groups: _Groups, basis: AbstractBasis, change: Change, paths: Paths, weights: Array
) -> tuple[Array, Paths]:
    found, backwards = jax.vjp(lambda x: _outcome(groups.totals(basis, change, x)), paths)
    return found, backwards(jnp.broadcast_to(weights[:, None], found.shape))[0]


class _Search(NamedTuple):
    groups: _Groups
    basis: AbstractBasis
    change: Change
    limits: Limits

    def totals(self, paths: Paths) -> np.ndarray:
        return np.asarray(_totals(self.groups, self.basis, self.change, jnp.asarray(paths, float)))

    def best(self, most_steps: int) -> tuple[Paths, Curves]:
        limits, years = self.limits, self.change.years

        def outcome(paths: Paths) -> np.ndarray:
            return np.asarray(_outcome(self.totals(paths)))

        def gradient(paths: Paths, weights: np.ndarray) -> Any:
            found = _gradient(self.groups, self.basis, self.change, paths, jnp.asarray(weights))
            return jax.tree.map(np.array, found)

        # A graded rise may do best in even steps, all at once, or all at its end.
        steps = np.arange(1, years + 1) / years
        shapes = [steps, np.ones(years), steps // 1][: min(2 * years - 1, 3)]
        curves = [Curves.of(outcome, limits, shares) for shares in shapes]
        if not all(np.isfinite(x.outcomes).all() for x in curves):
            raise InputError("the book has no value at some of these prices; narrow the limits")
        starts = [x.best(limits) for x in curves]
        found = [within_limits(paths, outcome, limits) for paths, _ in starts]
        values = np.array([outcome(paths)[0] for paths in found])
        start, worth = starts[values.sum(axis=1).argmax()]
        is_separate = not limits.retain and np.isinf(limits.steps).all()
        if is_separate:
            start = np.array(found)[values.argmax(axis=0), np.arange(len(start))]
        sizes = np.ptp(curves[0].outcomes[:, 0], axis=0)
        if sizes.any():
            climb = Climb(gradient, outcome, np.maximum(sizes, 1e-6 * sizes.max()), limits)
            paths = climb.from_start(start, worth, most_steps)
            found.append(within_limits(paths, outcome, limits))
            values = np.vstack([values, outcome(found[-1])[0]])
        best = values.argmax(axis=0) if is_separate else values.sum(axis=1).argmax()
        return np.array(found)[best, np.arange(len(start))], curves[0]


def optimise_prices(
    basis: AbstractBasis | Model,
    policies: Any,
    *,
    from_year: int,
    by: Sequence[str] = (),
    lowest: float = 1.0,
    highest: float = 10.0,
    graded: int = 1,
    retain: float = 0.0,
    smooth: float | None = None,
    contract: Contract | None = None,
    max_steps: int = 200,
    device: str | None = None,
    progress: Callable[[str], None] | None = None,
    **options: Unpack[BookOptions],
) -> BestPrices:
    """Find the multiple of each group's premium that gives the book its highest value.

    Args:
        basis, policies, contract, device, options: As for `value_portfolio`. A bad row raises
            `InputError`.
        from_year: The first policy year at the new price. The multiple comes on top of any
            schedule. A policy that has already reached that year keeps its price.
        by: The columns that make the groups. Issue ages count in whole years.
        lowest, highest: The bounds on every multiple.
        graded: The number of yearly rises. The last multiple then goes on.
        retain: The least share to keep of the policies that reach the change: those that neither
            leave at a rise nor lapse by the end of the year of the last one.
        smooth: The most by which multiples may differ for each year of issue age, such as 0.05.
        max_steps: The most steps of L-BFGS.
        progress: It is told each stage as it starts.

    Returns:
        A `BestPrices`, whose `scale` any job on a book takes as `scale=`.

    >>> import jaxins as ji
    >>> basis = ji.anchored_basis(0.002, 0.1, 0.04, elasticity=2.0)
    >>> book = {"issue_age": [40], "sum_insured": [1e5], "premium": [220], "term": [20]}
    >>> best = ji.optimise_prices(basis, book, from_year=6, highest=2)
    >>> best.scale["multiple"].round(1).to_list()
    [2.2]
    """
    basis, tell = as_basis(basis), progress or (lambda stage: None)
    change = Change(as_count(from_year, "from_year"), as_count(graded, "graded"))
    by = [*dict.fromkeys(map(standard_name, [by] if isinstance(by, str) else by))]
    _check(change, by, lowest, highest, retain, smooth)
    _warn_of_response(basis, change, highest)
    with on_platform(device):
        given = Options(**({"curve_from": "valuation"} | options))  # type: ignore[arg-type]
        portfolio = Portfolio.of(basis, policies, contract, given, True, tuple(by))
        keys, groups = _grouped(basis, portfolio, by, change.from_year)
        limits = Limits(np.log(lowest), np.log(highest), retain, _steps(keys, smooth))
        search, unchanged = _Search(groups, basis, change, limits), np.zeros((keys.height, graded))
        today, cheapest = search.totals(unchanged), search.totals(unchanged + limits.lowest)
        if (most := float(_outcome(cheapest)[1].sum())) < retain:
            raise InputError(
                f"the limits retain and lowest cannot both be met: with every multiple at the "
                f"lowest, {lowest:g}, only {most:.1%} of the policies are kept, not {retain:.1%}"
            )
        tell("searching")
        paths, curves = search.best(as_count(max_steps, "max_steps"))
        tell("searching as if blind to selection")
        blind_search = search._replace(change=change._replace(blind=np.True_))
        blind = blind_search.best(max_steps)[0]
        tell("trying the assumptions' ranges")
        ranges = [*_gains_in_ranges(search, paths)]
        best, really = search.totals(paths), search.totals(blind)
        promise = float(blind_search.totals(blind)[0].sum())

    kept, group = float(_outcome(best)[1].sum()), np.asarray(groups.book.groups)
    findings = (
        np.bincount(group, groups.counts)[: keys.height],
        (best - today)[0, :-1],
        best[2, :-1] / np.where(best[1, :-1] > 0, best[1, :-1], np.nan),
        _limits_met(paths, limits, kept),
        _beyond_experience(basis, portfolio, group, paths, change),
    )
    keys = keys.with_columns(pl.when(~pl.col(pl.Float64).is_infinite()).then(pl.col(pl.Float64)))
    by_group = keys.with_columns(**dict(zip(FINDINGS, map(pl.Series, findings), strict=False)))
    scale = by_group[np.repeat(np.arange(keys.height), graded)].with_columns(
        policy_year=from_year + np.tile(np.arange(graded), keys.height),
        multiple=np.clip(np.exp(paths), lowest, highest).ravel(),
        blind_multiple=np.exp(blind).ravel(),
    )
    on_grid = keys[np.repeat(np.arange(keys.height), len(curves.grid))].with_columns(
        multiple=np.tile(np.exp(curves.grid), keys.height),
        gain=(curves.outcomes[:, 0] - today[0, :-1]).T.ravel(),
    )
    numbers = dict.fromkeys(("stated", "tried", "gain"), pl.Float64)
    return BestPrices(
        scale.select(*by, "policy_year", "multiple", *FINDINGS),
        float(best[0].sum()),
        float(today[0].sum()),
        kept,
        float(_outcome(today)[1].sum()),
        float(really[0].sum()),
        promise,
        pl.DataFrame(ranges, {"assumption": pl.String, **numbers}, orient="row"),
        on_grid.drop(""),
    )


def _check(
    change: Change, by: list[str], lowest: float, highest: float, retain: float, smooth: Any
) -> None:
    for name, value in (("lowest", lowest), ("highest", highest)):
        enforce(Requirement(name, as_floats(value, name), POSITIVE))
    for name, value in (("retain", retain), ("smooth", smooth or 0)):
        enforce(Requirement(name, as_floats(value, name), _SHARE))
    if lowest > highest:
        raise InputError(
            f"the limits lowest and highest cannot both be met: {lowest:g} is above {highest:g}"
        )
    if change.from_year + change.years - 1 > LONGEST_TERM:
        raise InputError(f"the last rise must come by policy year {LONGEST_TERM}")
    if smooth is not None and "issue_age" not in by:
        raise InputError("smooth compares issue ages, so the groups must be by issue_age")
    for name in set(by) & {"policy_year", "multiple", "rate", *FINDINGS}:
        raise InputError(f"a scale has a column {name} of its own, so the groups cannot be by it")


def _warn_of_response(basis: Any, change: Change, highest: float) -> None:
    """The best price is only as good as the response to price."""
    doubt = None
    if basis.renews and basis.renewal.total_lapse is not None:
        doubt = "a stated lapse does not grow with the rise; use --renewal predicted"
    elif not basis.renews and change.from_year > 1 and highest > 2:
        doubt = "without --renewal nobody leaves at once, so a large rise looks too good"
    if doubt:
        warnings.warn(doubt, InputWarning, stacklevel=3)


def _grouped(
    basis: AbstractBasis, portfolio: Portfolio, by: list[str], from_year: int
) -> tuple[pl.DataFrame, _Groups]:
    """The groups' keys, in order of issue age within each class."""
    rows, policies = portfolio.rows, portfolio.policies
    changing = policies.sound & can_change(rows, from_year) & (rows.count > 0)
    columns = key_columns(by, policies, number_keys(rows)).filter(changing)
    first, kind = kinds_of(columns.get_columns())
    order = (
        columns[first].with_row_index("kind").sort(sorted(columns.columns, key="issue_age".__eq__))
    )
    group = np.full(len(policies), len(first))
    group[changing] = np.argsort(order["kind"].to_numpy())[kind]
    book = prepared(basis, portfolio, group, len(first) + 1)
    if book.problems:
        problems = [f"row {row}: {text}" for row, text in sorted(book.problems.items())]
        raise InputError(listing("these policies, counted from 0, cannot be valued:", problems))
    if not changing.any():
        raise InputError(f"no policy has a premium in policy year {from_year} still ahead of it")
    return order.drop("kind"), _Groups(book, jnp.asarray(rows.count, float), len(first))


def _steps(keys: pl.DataFrame, smooth: float | None) -> np.ndarray:
    if smooth is None:
        return np.full(keys.height - 1, np.inf)
    classes = keys.select(pl.struct(pl.exclude("issue_age")).rle_id()).to_series().to_numpy()
    steps = np.log1p(smooth) * np.diff(keys["issue_age"].to_numpy())
    return np.where(np.diff(classes) == 0, steps, np.inf)


def _limits_met(paths: Paths, limits: Limits, kept: float) -> pl.Series:
    tight = (np.abs(np.diff(paths, axis=0)) > limits.steps[:, None] - _NEAR).any(axis=1)
    met = {
        "lowest": paths[:, 0] < limits.lowest + _NEAR,
        "highest": paths[:, -1] > limits.highest - _NEAR,
        "smooth": np.append(tight, False) | np.append(False, tight),
        "retain": np.full(len(paths), 0 < limits.retain > kept - _NEAR),
    }
    names = (", ".join(name for name in met if met[name][n]) for n in range(len(paths)))
    return pl.Series([name or None for name in names], dtype=pl.String)


def _beyond_experience(
    basis: Any, portfolio: Portfolio, group: np.ndarray, paths: Paths, change: Change
) -> np.ndarray:
    """Whether any policy's jump, with its own schedule's, is larger than the renewal has seen."""
    largest, jumps = np.ones(len(paths) + 1), np.ones(len(group))
    if (schedule := portfolio.rows.patterns.get("premium_schedule")) is not None:
        table = schedule.table[:, : change.from_year + change.years - 1]
        level = table[np.arange(len(table)), (table > 0).argmax(axis=1)]
        jumps = (table[:, -1] / np.where(level > 0, level, 1.0))[schedule.row]
    np.maximum.at(largest, group, jumps)
    rise = np.exp(paths[:, -1] - paths[:, 0] * (change.from_year == 1))
    return largest[:-1] * rise > (
        basis.renewal.largest_jump * (1 + 1e-9) if basis.renews else np.inf
    )


def _gains_in_ranges(search: _Search, paths: Paths) -> Iterator[tuple[str, float, float, float]]:
    for name, stated, tried, basis in at_range_ends(search.basis):
        totals = search._replace(basis=basis).totals
        yield name, stated, tried, float(np.sum(totals(paths)[0] - totals(0 * paths)[0]))
