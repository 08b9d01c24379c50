"""A user's frame, checked and sorted into groups that each have one set of assumptions."""

import functools
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.bases.basis import AbstractBasis
from jaxins.bases.models import MovedModel
from jaxins.bases.policies import Policies, as_frame, is_pandas, policies_of
from jaxins.engine.chunks import require_agreement
from jaxins.engine.rows import Rows, read_rows, select
from jaxins.errors import InputError
from jaxins.model.checks import checked_copy
from jaxins.pricing.case import warn_of_single_precision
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

    @classmethod
    def of(cls, basis: AbstractBasis, policies: Any, contract: Contract | None) -> "Portfolio":
        if not isinstance(contract, Contract | None):
            raise InputError(f"contract must be a Contract, but is {contract!r}")
        warn_of_single_precision()
        frame = as_frame(policies)
        checked = policies_of(frame, basis.class_columns)
        rows = read_rows(
            checked, plain_contract() if contract is None else checked_copy(contract, "contract")
        )
        parts, lives, current = basis._place(checked, rows.lives, rows.is_level_whole_life)
        known = rows.reference_rate, current, rows.premium_rate
        reference = functools.reduce(lambda own, next: np.where(own > 0, own, next), known)
        rows, sound, groups = (
            rows._replace(lives=lives, reference_rate=reference),
            checked.sound,
            [],
        )
        for part in np.flatnonzero(np.bincount(parts[sound])).tolist():
            members, assumptions = sound & (parts == part), basis._assumptions(part)
            own = select(rows, members)
            if isinstance(assumptions, MovedModel) and assumptions.is_timeless:
                level = {n: own.terms[n] * x.table[x.row, 0] for n, x in own.patterns.items()}
                own = own._replace(terms=own.terms | level, patterns={})
            if not assumptions.has_references:
                own = own._replace(reference_rate=np.broadcast_to(1.0, len(own.duration)))
            groups.append(Group(members, part, assumptions, own))
        require_agreement([group[2:] for group in groups])
        return cls(frame, checked, rows, groups)

    def with_results(self, results: dict[str, np.ndarray], status: np.ndarray) -> Any:
        """The user's frame with these columns, and then `status` and `problem`."""
        codes = status.astype(np.uint32)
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
