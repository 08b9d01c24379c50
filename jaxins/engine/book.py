"""A user's frame, checked and sorted into groups that each have one set of assumptions."""

import functools
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.bases.basis import AbstractBasis
from jaxins.bases.models import MovedModel
from jaxins.bases.policies import Policies, as_frame, is_pandas, policies_of
from jaxins.engine.blocks import is_constant
from jaxins.engine.chunks import require_agreement
from jaxins.engine.dates import derive_issue_ages, read_dates
from jaxins.engine.options import Options
from jaxins.engine.premiums import with_premiums
from jaxins.engine.rows import Rows, select, with_multiples
from jaxins.engine.terms import read_rows
from jaxins.errors import InputError
from jaxins.model.checks import checked_copy
from jaxins.model.interest import Interest
from jaxins.pricing.case import AT_MOST_MONTHLY, warn_of_single_precision
from jaxins.pricing.contract import Contract, plain_contract
from jaxins.status import Status

_STATUS_NAMES = pl.Series([status.name.lower() for status in Status])
_STATUS_MESSAGES = pl.Series([None if status == Status.OK else status.message for status in Status])


class Group(NamedTuple):
    """`members` is a mask over the whole book, and `rows` are theirs."""

    members: np.ndarray
    part: int
    assumptions: AbstractAssumptions
    rows: Rows


class Portfolio(NamedTuple):
    frame: Any
    policies: Policies
    rows: Rows
    groups: list[Group]
    ended: np.ndarray  # The status of each policy that has reached its term, and else 0.

    @classmethod
    def of(
        cls,
        basis: AbstractBasis,
        policies: Any,
        contract: Contract | None,
        options: Options,
        all_in_force: bool = False,
        needed: tuple[str, ...] = (),
    ) -> "Portfolio":
        """Unless `all_in_force`, a policy with no premium stands at issue.

        `needed` names further columns to read.
        """
        if not isinstance(contract, Contract | None):
            raise InputError(f"contract must be a Contract, but is {contract!r}")
        warn_of_single_precision()
        frame = as_frame(policies)
        needed = tuple(name for name in needed if name not in ("issue_age", "term", "premium_term"))
        classes = *basis.class_columns, *options.class_columns, *needed
        default = plain_contract() if contract is None else checked_copy(contract, "contract")
        stated = [name for name in ("term", "premium_term", "frequency") if getattr(default, name)]
        stated += [*options.rates, *["duration"] * bool(options.valuation_date)]
        stated += ["surrender_values"] * bool(np.any(np.asarray(default.surrender_values)))
        ages = functools.partial(derive_issue_ages, age_basis=options.age_basis)
        checked = policies_of(frame, classes, basis.factor_columns, options.ignore, stated, ages)
        durations = read_dates(
            checked, options, needs_year=bool(getattr(basis, "table_year", None))
        )
        rows = read_rows(checked, default, options, durations, basis.renews)
        if not all_in_force and durations.any():
            rows = rows._replace(duration=np.where(np.isnan(rows.premium_rate), 0.0, durations))
        multiples = None if options.scale is None else options.scale.multiples(checked, rows)
        is_level = rows.is_level_whole_life & (multiples is None)
        parts, lives, current = basis._place(checked, rows.lives, is_level)
        if basis.renews:
            lives = lives._replace(
                paying_years=np.minimum(rows.terms["term"], rows.terms["premium_term"])
            )
        known = rows.reference_rate, np.broadcast_to(current, len(checked)), rows.premium_rate
        reference = functools.reduce(_or_else, known)
        rows, groups = rows._replace(lives=lives, reference_rate=reference), []
        ended = checked.sound & (rows.duration >= rows.terms["term"])
        sound = checked.sound & ~ended
        for part in np.flatnonzero(np.bincount(parts[sound])).tolist():
            members, assumptions = sound & (parts == part), basis._assumptions(part)
            own = _dated(select(rows, members), assumptions.interest, options.curve_from)
            by_month = assumptions.interest.within_year is not None
            if by_month and (frequent := members & (rows.timing.frequency > 12)).any():
                checked.reject(frequent, AT_MOST_MONTHLY)
                own, members = select(own, ~frequent[members]), members & ~frequent
                if not members.any():
                    continue
            if isinstance(assumptions, MovedModel) and assumptions.is_timeless:
                level = {n: own.terms[n] * x.table[x.row, 0] for n, x in own.patterns.items()}
                own = own._replace(terms=own.terms | level, patterns={})
            if not assumptions.has_references:
                own = own._replace(reference_rate=np.broadcast_to(1.0, len(own.duration)))
            if multiples is not None:  # A scale multiplies the premium that broke even without it.
                own = with_multiples(with_premiums(assumptions, own)[0], select(multiples, members))
            groups.append(Group(members, part, assumptions, own))
        require_agreement([group[2:] for group in groups])
        endings = np.where(
            rows.terms["maturity_benefit"] > 0, np.int8(Status.MATURED), np.int8(Status.EXPIRED)
        )
        return cls(frame, checked, rows, groups, ended * endings)

    def with_results(self, results: dict[str, np.ndarray], status: np.ndarray) -> Any:
        """The user's frame with these columns, and then `status` and `problem`.

        A policy that has ended has no premium, and all its other results are 0.
        """
        codes = np.where(self.ended, self.ended, status).astype(np.uint32)
        if self.ended.any():
            results = {
                n: x if n == "break_even_premium" else np.where(self.ended, 0.0, x)
                for n, x in results.items()
            }
        if codes.any():
            names, problems = _STATUS_NAMES.gather(codes), _STATUS_MESSAGES.gather(codes)
        else:
            names, problems = (
                x.new_from_index(0, len(codes)) for x in (_STATUS_NAMES, _STATUS_MESSAGES)
            )
        if self.policies.problems:
            problems.scatter(*map(list, zip(*sorted(self.policies.problems.items()), strict=True)))
        columns = {name: pl.Series(x) for name, x in results.items()}
        columns |= {"status": names, "problem": problems}
        frame, renamed = self.frame, {}
        for name in columns.keys() & set(frame.columns):
            renamed[name] = name
            while renamed[name] in frame.columns:
                renamed[name] = f"input_{renamed[name]}"
        if is_pandas(frame):
            return frame.rename(columns=renamed).assign(
                **{n: x.to_numpy() for n, x in columns.items()}
            )
        return frame.rename(renamed).with_columns(**columns)


def _or_else(rates: np.ndarray, others: np.ndarray) -> np.ndarray:
    if is_constant(rates) and len(rates):  # It then stays a column that costs nothing.
        return rates if rates[0] > 0 else others
    return np.where(rates > 0, rates, others)


def _dated(rows: Rows, interest: Interest, curve_from: str) -> Rows:
    """A policy that is issued later is always discounted from the valuation date."""
    if not rows.duration.any():
        return rows
    phase, inflates = np.modf(np.maximum(rows.duration, 0))[0], rows.timing.inflation is not None
    origin = rows.duration if curve_from == "valuation" else np.minimum(rows.duration, 0)
    return rows._replace(
        phase=phase if inflates or phase.any() or rows.duration.min() < 0 else None,
        curve_origin=origin if interest.force.ndim and origin.any() else None,
    )
