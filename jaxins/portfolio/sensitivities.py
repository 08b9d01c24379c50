"""Every policy's derivatives in every assumption, as labelled tables."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxins.errors import InputError
from jaxins.model.interest import shifted
from jaxins.model.model import Model
from jaxins.model.names import is_named, leaves_by_name, with_leaves
from jaxins.portfolio.basis import AbstractBasis, Group
from jaxins.portfolio.careful import Priced, map_distinct, select
from jaxins.portfolio.chunks import Advance, Run, map_chunks
from jaxins.portfolio.devices import core_count, on_platform
from jaxins.portfolio.model_basis import MovedCases
from jaxins.portfolio.price import Portfolio, as_basis, at_own_premium, price_group
from jaxins.portfolio.slopes import Slopes, general_slopes, tuned_slopes
from jaxins.portfolio.slots import Labels, Slots, paths_of, public_name, slots_of
from jaxins.portfolio.tuned import suits_tuned_path
from jaxins.pricing.contract import Contract
from jaxins.status import Status

MEASURES = ("premium", "direct", "feedback", "value")
_TUNED_CHUNK = 3000  # At a power of two, the rows that reverse mode stores collide in the cache.
_GENERAL_CHUNK = 8
_SHIFT = 2e-4


class _Block(NamedTuple):
    """Some policies' slopes."""

    rows: np.ndarray
    slopes: Slopes
    slots: list[Slots]

    def parts(self, measure: str, sums: np.ndarray) -> Iterator["_Part"]:
        """One for each array of parameters."""
        found, sums, first = self.slopes, sums[self.rows, None], 0
        given = {"premium": found.premium, "direct": found.direct, "value": found.value}[measure]
        share = found.direct_share if measure == "direct" else found.value_share
        matrix, factor = (found.premium, share[:, None]) if given is None else (given, 1.0)
        for labels, values, scale, mixing, is_amount in self.slots:
            slopes, first = matrix[:, first : first + labels.shape[1]], first + labels.shape[1]
            slopes = slopes if mixing is None else slopes @ mixing
            slopes = slopes if scale is None else slopes * scale
            if is_amount:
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
    _blocks: list[_Block]
    _labels: Labels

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
            for part in block.parts(measure, self._portfolio.book.sums_insured):
                part.write(whole, block.rows)
        whole[self._priced.status != Status.OK] = np.nan
        return whole

    def per_policy(self) -> pl.DataFrame:
        """For each policy, by its `row` from 0, each entry that has an effect."""
        table = self._summed(pl.concat(self._long(weighted=False)), ["row"]).sort("row", "label")
        if (ids := self._portfolio.policies.columns.get("policy_id")) is not None:
            table.insert_column(1, ids.gather(table["row"]))
        return table.drop("label", "highest")

    @functools.cached_property
    def total(self) -> pl.DataFrame:
        """Over all priced policies, times `policy_count`, with the largest effect of 1% first."""
        parts = (self._summed(part, []) for part in self._long(weighted=True))
        return add_totals([part.drop("label") for part in parts])

    @functools.cached_property
    def at_shifted_interest(self) -> np.ndarray:
        """By policy, the premium and value with all annual rates lower, as given, and higher."""
        found = np.full((len(self._priced.status), 2, 3), np.nan)
        found[..., 1] = np.column_stack(self._priced[:2])
        for group in self._valued:
            forces = {
                p: x for p, x in leaves_by_name(group.cases).items() if public_name(p) == "interest"
            }
            for column, shift in ((0, -_SHIFT), (2, _SHIFT)):
                cases = with_leaves(group.cases, {p: shifted(x, shift) for p, x in forces.items()})
                priced = price_group(group._replace(cases=cases), Run())
                found[group.members, :, column] = np.column_stack(priced[:2])
        return found * self._portfolio.book.sums_insured[:, None, None]

    def interest_risk(self, total: bool = False) -> pl.DataFrame:
        """Duration and convexity, by policy or in total. A value of nothing has neither."""
        return interest_risk(self.interest_totals() if total else self.at_shifted_interest)

    def interest_totals(self) -> np.ndarray:
        priced = self._priced.status == Status.OK
        return np.tensordot(self._portfolio.counts[priced], self.at_shifted_interest[priced], 1)[
            None
        ]

    def __repr__(self) -> str:
        return f"Sensitivities of {len(self._priced.status):,} policies, in total\n{self.total}"

    def _repr_html_(self) -> str:
        return self.total._repr_html_()

    def _long(self, weighted: bool) -> Iterator[pl.DataFrame]:
        sums, counts = self._portfolio.book.sums_insured, self._portfolio.counts
        names = "premium", "direct", "value"
        yield pl.DataFrame(
            schema={"row": pl.Int64, "label": pl.Int64} | dict.fromkeys(("at", *names), pl.Float64)
        )
        for block in self._blocks:
            weights = counts[block.rows, None] if weighted else 1.0
            good = (self._priced.status[block.rows] == Status.OK)[:, None]
            for parts in zip(*(block.parts(name, sums) for name in names), strict=True):
                slopes = {
                    name: part.slopes * (part.factor * weights)
                    for name, part in zip(names, parts, strict=True)
                }
                columns = {
                    "row": block.rows[:, None],
                    "label": parts[0].labels,
                    "at": parts[0].values,
                } | slopes
                kept = good & ((slopes["premium"] != 0) | (slopes["value"] != 0))
                frame = pl.DataFrame(
                    {n: np.broadcast_to(x, kept.shape)[kept] for n, x in columns.items()}
                )
                yield frame.cast(dict.fromkeys(("at", *names), pl.Float64))

    def _summed(self, long: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
        at = pl.col("at")
        table = long.group_by(*keys, "label").agg(
            at.min(),
            at.max().alias("highest"),
            pl.col("premium", "direct").sum(),
            (pl.col("premium") - pl.col("direct")).sum().alias("feedback"),
            pl.col("value").sum(),
            (pl.col("premium", "value") * at / 100).sum().name.suffix("_per_percent"),
        )
        names = self.labels[table["label"]].get_columns()
        return table.select(*keys, *names, pl.exclude(keys) if keys else pl.all())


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
    with on_platform(device):
        return batch_sensitivities(as_basis(basis), policies, contract, parameters, Run(progress))


def batch_sensitivities(
    basis: AbstractBasis,
    policies: Any,
    contract: Contract | None,
    wanted: Sequence[str] | None,
    run: Run,
) -> Sensitivities:
    portfolio, labels, blocks, valued = Portfolio.of(basis, policies, contract), Labels(), [], []
    priced, wanted = (
        Priced.blank(len(portfolio.policies)),
        [wanted] if isinstance(wanted, str) else wanted,
    )
    for group in portfolio.groups:
        known = [public_name(path) for path in paths_of(group, None)]
        for name in wanted or ():
            if not any(is_named(path, name) for path in known):
                raise InputError(f"there is no parameter {name!r}; there are {', '.join(known)}")
        own, found = at_own_premium(group, Run(None, run.memory))
        paths = paths_of(group, wanted or None)
        for part, slopes in _solve(own, group, found, paths, run.advance):
            rows, extra = select((own.rows, own.extra), part)
            slots = list(slots_of(basis, own._replace(rows=rows, extra=extra), paths, labels))
            blocks.append(_Block(np.flatnonzero(group.members)[part], slopes, slots))
        priced.fill(group.members, found)
        valued.append(own)
    priced.rates[priced.status != Status.OK] = np.nan
    return Sensitivities(portfolio.priced_frame(priced), portfolio, valued, priced, blocks, labels)


def _solve(
    own: Group, given: Group, priced: Priced, paths: tuple[str, ...], advance: Advance | None
) -> Iterator[tuple[np.ndarray, Slopes]]:
    """Masks of policies, with their slopes. One whose slopes are not finite loses its status."""
    left, cases = priced.status == Status.OK, own.cases
    if isinstance(cases, MovedCases) and not cases.is_slow:
        tuned = left & suits_tuned_path(cases.model, own.rows)
        if tuned.any():
            valued = bool(
                own.rows.terms["profit_margin"].any() or not np.isnan(given.rows.premium_rate).all()
            )
            solve = functools.partial(tuned_slopes, cases, paths, valued)
            slopes = map_chunks(
                solve, select((own.rows, priced.rates), tuned), _TUNED_CHUNK, advance
            )
            finite = slopes.finite
            tuned[tuned] = finite
            left &= ~tuned
            if tuned.any():
                yield tuned, select(slopes, finite)
    if left.any():
        solve = functools.partial(general_slopes, cases, paths, own.frequency)
        rows, extra = select((own.rows, (own.extra, priced.rates)), left)
        slopes, kind = map_distinct(solve, rows, extra, _GENERAL_CHUNK, advance)
        priced.status[np.flatnonzero(left)[~slopes.finite[kind]]] = Status.NO_DERIVATIVE
        yield left, select(slopes, kind)
