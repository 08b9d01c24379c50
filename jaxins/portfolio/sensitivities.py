"""Every policy's derivatives in every assumption, as labelled tables."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from jaxins.bases.basis import AbstractBasis
from jaxins.bases.models import as_basis
from jaxins.engine.book import Group, Portfolio
from jaxins.engine.chunks import Advance, map_chunks
from jaxins.engine.derivatives import EXPENSES, Slopes, direct_slopes, kernel_slopes
from jaxins.engine.devices import core_count, on_platform
from jaxins.engine.direct import Priced, by_frequency, map_distinct
from jaxins.engine.premiums import paying, price_rows
from jaxins.engine.roots import Finding
from jaxins.engine.rows import select
from jaxins.engine.step_kernel.premiums import suits_kernel
from jaxins.engine.totals import total_slopes
from jaxins.errors import InputError
from jaxins.model.interest import shifted
from jaxins.model.model import Model
from jaxins.model.names import is_named, leaves_by_name, with_leaves
from jaxins.portfolio.parameters import Entries, Labels, entries_of, paths_of, public_name
from jaxins.portfolio.price import priced_frame
from jaxins.pricing.contract import Contract
from jaxins.status import Status

MEASURES = ("premium", "direct", "feedback", "value")
_KERNEL_CHUNK = 3000  # At a power of two, the rows that reverse mode stores collide in the cache.
_DIRECT_CHUNK = 8
_SHIFT = 2e-4
_SLOPES = "premium", "direct", "value"


class _Block(NamedTuple):
    """Some policies' slopes."""

    rows: np.ndarray
    slopes: Slopes
    entries: list[Entries]

    def parts(self, measure: str, sums: np.ndarray) -> Iterator["_Part"]:
        """One for each array of parameters."""
        found, sums, first = self.slopes, sums[self.rows, None], 0
        given = {"premium": found.premium, "direct": found.direct, "value": found.value}[measure]
        share = found.direct_share if measure == "direct" else found.value_share
        matrix, factor = (found.premium, share[:, None]) if given is None else (given, 1.0)
        for entries in self.entries:
            (labels, values, *_), last = entries, first + entries.labels.shape[1]
            slopes, first = entries.named(matrix[:, first:last]), last
            if entries.is_amount:
                yield _Part(labels, values * sums, slopes, factor)
            else:
                yield _Part(labels, values, slopes, factor * sums)


class _Part(NamedTuple):
    """In users' units, the slopes are `slopes` times `factor`."""

    labels: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    factor: Any

    def write(self, whole: np.ndarray, rows: np.ndarray) -> None:
        """Add these rows' slopes to a matrix of all policies by all labels."""
        labels, slopes = self.labels, self.slopes
        if len(rows) < len(whole) or len(labels) > 1 or np.any(np.diff(labels) != 1):
            np.add.at(whole, (rows[:, None], labels), slopes * self.factor)
            return
        # The matrix is large, and one core takes long just to touch its memory.
        factor = np.broadcast_to(self.factor, (len(rows), 1))
        arrays, cores = (slopes, factor, whole[:, labels[0, 0] : labels[0, -1] + 1]), core_count()
        with ThreadPoolExecutor(cores) as pool:
            list(pool.map(np.multiply, *(np.array_split(array, cores) for array in arrays)))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivities:
    """Derivatives of the break-even premium a year, and of the value at each policy's premium.

    `policies` is the priced frame. The tables have these columns:

    - `parameter` and `entry`, with its present value `at`, if that is the same for all policies;
    - `premium`, which is `direct` plus the `feedback` through lapse, and `value`, per unit change;
    - `premium_per_percent` and `value_per_percent`, for a rise of 1% of the parameter.
    """

    policies: Any
    _portfolio: Portfolio
    _valued: list[Group]
    _priced: Priced
    _labels: Labels
    _solved: list[_Block]
    _totals: list[pl.DataFrame]  # Of the other policies, whose own slopes are found only if needed.
    _deferred: list[Callable[[], list[_Block]]]

    @functools.cached_property
    def _blocks(self) -> list[_Block]:
        return [*self._solved, *(block for solve in self._deferred for block in solve())]

    @property
    def labels(self) -> pl.DataFrame:
        """The columns of `matrix`."""
        return pl.DataFrame(
            list(self._labels), {"parameter": pl.String, "entry": pl.String}, orient="row"
        )

    def matrix(self, measure: str = "premium") -> np.ndarray:
        """Policies by `labels`, of "premium", "direct", "feedback" or "value". NaN if unpriced."""
        if measure not in MEASURES:
            raise InputError(f"measure must be one of {', '.join(MEASURES)}, not {measure!r}")
        if measure == "feedback":
            return self.matrix("premium") - self.matrix("direct")
        whole = np.zeros((len(self._priced.status), len(self._labels)))
        for block in self._blocks:
            for part in block.parts(measure, self._portfolio.rows.sum_insured):
                part.write(whole, block.rows)
        whole[self._priced.status != Status.OK] = np.nan
        return whole

    def per_policy(self) -> pl.DataFrame:
        """For each policy, by its `row` from 0, each entry that has an effect."""
        table = self._summed(pl.concat(self._long(self._blocks, weighted=False)), ["row"]).sort(
            "row", "label"
        )
        if (ids := self._portfolio.policies.columns.get("policy_id")) is not None:
            table.insert_column(1, ids.gather(table["row"]))
        return table.drop("label", "highest")

    @functools.cached_property
    def total(self) -> pl.DataFrame:
        """Over all priced policies, times `policy_count`, with the largest effect of 1% first."""
        parts = (
            self._summed(x, []) for x in (*self._long(self._solved, weighted=True), *self._totals)
        )
        return add_totals([part.drop("label") for part in parts])

    @functools.cached_property
    def at_shifted_interest(self) -> np.ndarray:
        """By policy, the premium and value with all annual rates lower, as given, and higher."""
        found = np.full((len(self._priced.status), 2, 3), np.nan)
        found[..., 1] = np.column_stack(self._priced[:2])
        for group in self._valued:
            leaves = leaves_by_name(group.assumptions)
            forces = {path: x for path, x in leaves.items() if public_name(path) == "interest"}
            for column, shift in ((0, -_SHIFT), (2, _SHIFT)):
                moved = {path: shifted(force, shift) for path, force in forces.items()}
                priced, _ = price_rows(with_leaves(group.assumptions, moved), group.rows)
                found[group.members, :, column] = np.column_stack(priced[:2])
        return found * self._portfolio.rows.sum_insured[:, None, None]

    def interest_risk(self, total: bool = False) -> pl.DataFrame:
        """Duration and convexity, by policy or in total. A value of nothing has neither."""
        return interest_risk(self.interest_totals() if total else self.at_shifted_interest)

    def interest_totals(self) -> np.ndarray:
        priced = self._priced.status == Status.OK
        return np.tensordot(
            self._portfolio.rows.count[priced], self.at_shifted_interest[priced], 1
        )[None]

    def __repr__(self) -> str:
        return f"Sensitivities of {len(self._priced.status):,} policies, in total\n{self.total}"

    def _repr_html_(self) -> str:
        return self.total._repr_html_()

    def _long(self, blocks: list[_Block], weighted: bool) -> Iterator[pl.DataFrame]:
        sums, counts = self._portfolio.rows.sum_insured, self._portfolio.rows.count
        yield _long_table({name: np.zeros(0) for name in ("row", "label", "at", *_SLOPES)})
        for block in blocks:
            weights = counts[block.rows, None] if weighted else 1.0
            good = (self._priced.status[block.rows] == Status.OK)[:, None]
            for parts in zip(*(block.parts(name, sums) for name in _SLOPES), strict=True):
                slopes = {
                    name: part.slopes * (part.factor * weights)
                    for name, part in zip(_SLOPES, parts, strict=True)
                }
                columns = {
                    "row": block.rows[:, None],
                    "label": parts[0].labels,
                    "at": parts[0].values,
                } | slopes
                yield _long_table(columns, good)

    def _summed(self, long: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
        table = long.group_by(*keys, "label").agg(
            pl.col("at").min(),
            pl.col("highest").max(),
            pl.col("premium", "direct").sum(),
            (pl.col("premium") - pl.col("direct")).sum().alias("feedback"),
            pl.col("value", "premium_per_percent", "value_per_percent").sum(),
        )
        names = self.labels[table["label"]].get_columns()
        return table.select(*keys, *names, pl.exclude(keys) if keys else pl.all())


def _long_table(columns: dict[str, Any], wanted: Any = True) -> pl.DataFrame:
    """A row for each entry that has an effect. The columns need only broadcast."""
    kept = wanted & ((columns["premium"] != 0) | (columns["value"] != 0))
    table = pl.DataFrame(
        {name: np.broadcast_to(x, kept.shape)[kept] for name, x in columns.items()}
    )
    at, implied = pl.col("at"), {"highest": pl.col("at")}
    implied |= {f"{name}_per_percent": pl.col(name) * at / 100 for name in ("premium", "value")}
    table = table.cast(pl.Float64).cast({"row": pl.Int64, "label": pl.Int64})
    return table.with_columns(**{name: x for name, x in implied.items() if name not in columns})


def add_totals(tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Add tables like `Sensitivities.total`, and put the largest effects first."""
    at, highest = pl.col("at"), pl.col("highest")
    joined = pl.concat(t if "highest" in t.columns else t.with_columns(highest=at) for t in tables)
    same = (at.null_count() == 0) & (highest.max() - at.min() <= 1e-12 * at.min().abs())
    return (
        joined.group_by("parameter", "entry", maintain_order=True)
        .agg(pl.when(same).then(at.min()), pl.exclude("at", "highest").sum())
        .sort(pl.col("premium_per_percent").abs(), descending=True, maintain_order=True)
    )


def interest_risk(shifted_values: np.ndarray) -> pl.DataFrame:
    columns = {}
    for name, (lower, level, higher) in zip(
        ("premium", "value"), shifted_values.transpose(1, 2, 0), strict=True
    ):
        level_or_none = np.where(np.abs(level) > 1e-5 * np.abs(lower - higher), level, np.nan)
        columns[f"{name}_duration"] = (lower - higher) / (2 * _SHIFT) / level_or_none
        columns[f"{name}_convexity"] = (lower - 2 * level + higher) / _SHIFT**2 / level_or_none
    return pl.DataFrame(columns).fill_nan(None)


def sensitivities(
    basis: AbstractBasis | Model,
    policies: Any,
    *,
    contract: Contract | None = None,
    parameters: Sequence[str] | None = None,
    device: str | None = None,
    progress: Advance | None = None,
) -> Sensitivities:
    """Each policy's derivatives in all the basis' numbers and in its expenses.

    The arguments are those of `price_portfolio`. `parameters` keeps only some, by path or last
    name, such as "mortality" or "elasticity". A policy with no `premium` pays its break-even one.
    """
    basis, wanted = as_basis(basis), [parameters] if isinstance(parameters, str) else parameters
    with on_platform(device):
        portfolio, labels = Portfolio.of(basis, policies, contract), Labels()
        priced, valued, solved, totals, deferred = (
            Priced.blank(len(portfolio.policies)),
            [],
            [],
            [],
            [],
        )
        for given in portfolio.groups:
            known = [public_name(path) for path in paths_of(given, None)]
            for name in wanted or ():
                if not any(is_named(path, name) for path in known):
                    raise InputError(
                        f"there is no parameter {name!r}; there are {', '.join(known)}"
                    )
            (found, series), paths = (
                price_rows(given.assumptions, given.rows),
                paths_of(given, wanted or None),
            )
            # A classical reference premium stays unstated, because it moves with the assumptions.
            group = given._replace(
                rows=paying(given.rows, found)._replace(reference_rate=given.rows.reference_rate)
            )
            unpaid, margins = np.isnan(given.rows.premium_rate), given.rows.terms["profit_margin"]
            found.returns[unpaid] = 0 * found.rates[unpaid]
            if (earning := unpaid & (margins != 0)).any():
                found.returns[earning] = price_rows(group.assumptions, select(group.rows, earning))[
                    0
                ].returns
            own = functools.partial(
                _own_slopes, basis, group, found, paths, labels, (~unpaid | earning).any()
            )
            left = found.status == Status.OK
            if series is not None and (bulk := left & (series.roots.finding == Finding.ROOT)).any():
                slopes = total_slopes(
                    given.assumptions,
                    paths,
                    *select((given.rows, series.search, found.rates), bulk),
                    series.shape,
                    progress,
                )
                if all(np.isfinite(x).all() for x in slopes.values()):
                    entries = entries_of(
                        basis, group._replace(rows=select(group.rows, bulk)), paths, labels, None
                    )
                    totals += map(
                        _total_table,
                        slopes.items(),
                        entries,
                        [group.rows.sum_insured[bulk]] * len(paths),
                    )
                    deferred.append(
                        functools.partial(_later, own, bulk, device, jax.config.jax_enable_x64)
                    )  # type: ignore[attr-defined]
                    left = left & ~bulk
            solved += own(left, progress)
            priced.fill(group.members, found)
            valued.append(group)
    priced.rates[priced.status != Status.OK] = np.nan
    return Sensitivities(
        priced_frame(portfolio, priced), portfolio, valued, priced, labels, solved, totals, deferred
    )


def _total_table(named: tuple[str, np.ndarray], entries: Entries, sums: np.ndarray) -> pl.DataFrame:
    (path, slopes), columns = named, {"row": 0, "label": entries.labels, "at": entries.values}
    if path in EXPENSES:
        amounts, (slopes, in_proportion) = (
            entries.values * (sums[:, None] if entries.is_amount else 1),
            slopes.swapaxes(0, 1),
        )
        columns |= {"at": amounts.min(axis=0), "highest": amounts.max(axis=0)}
        columns |= {
            "premium_per_percent": in_proportion[0] / 100,
            "value_per_percent": in_proportion[2] / 100,
        }
    return _long_table(
        columns | dict(zip(_SLOPES, entries.named(slopes.reshape(3, -1))[:, None], strict=True))
    )


def _later(solve: Any, members: np.ndarray, device: str | None, double: bool) -> list[_Block]:
    with on_platform(device), jax.enable_x64(double):
        return solve(members, None)


def _own_slopes(
    basis: AbstractBasis,
    group: Group,
    priced: Priced,
    paths: tuple[str, ...],
    labels: Labels,
    has_value: bool,
    left: np.ndarray,
    advance: Advance | None,
) -> list[_Block]:
    """Some policies' own slopes. One whose slopes are not finite loses its status."""
    assumptions, rows, found = group.assumptions, group.rows, []
    if (suited := left & suits_kernel(assumptions, rows)).any():
        solve = functools.partial(kernel_slopes, assumptions, paths, bool(has_value))  # type: ignore[arg-type]
        slopes = map_chunks(solve, select((rows, priced.rates), suited), _KERNEL_CHUNK, advance)
        suited[suited] = slopes.finite
        left = left & ~suited
        found += [(suited, select(slopes, slopes.finite))] * bool(suited.any())
    for frequency, members in by_frequency(rows, left):
        solve = functools.partial(direct_slopes, assumptions, paths, frequency)
        slopes = map_distinct(
            solve, select(rows, members), _DIRECT_CHUNK, advance, priced.rates[members]
        )
        priced.status[np.flatnonzero(members)[~slopes.finite]] = Status.NO_DERIVATIVE
        found.append((members, slopes))
    return [
        _Block(
            np.flatnonzero(group.members)[own],
            slopes,
            [*entries_of(basis, group, paths, labels, select(rows, own))],
        )
        for own, slopes in found
    ]
