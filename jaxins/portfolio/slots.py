"""What each number that pricing differentiates is called, and the units in which users know it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxins.model.model import with_own_edges
from jaxins.model.names import entry_labels, is_named, leaves_by_name
from jaxins.portfolio.basis import AbstractBasis, Group
from jaxins.portfolio.classes import table_entries
from jaxins.portfolio.fitted import FittedBasis
from jaxins.portfolio.model_basis import MovedCases
from jaxins.portfolio.slopes import EXPENSES
from jaxins.portfolio.table_basis import TableBasis

_TABLES = ("mortality", "lapse")


class Labels(dict[tuple[str, str], int]):
    """A number for each parameter and entry, in order of first use."""

    def numbers(self, parameter: str, entries: Sequence[str]) -> np.ndarray:
        return np.array([self.setdefault((parameter, entry), len(self)) for entry in entries])


class Slots(NamedTuple):
    """One array's entries. `labels` and `values` have a row for each policy, or one for all."""

    labels: np.ndarray
    values: np.ndarray
    scale: np.ndarray | None = None  # From a slope in what is held to one in what is named:
    mixing: np.ndarray | None = None  # entry by entry, or as a matrix.
    is_amount: bool = False  # Then it is held per unit of sum insured.


def public_name(path: str) -> str:
    if path in EXPENSES or path in _TABLES:
        return path if path in EXPENSES else f"{path}.table"
    return path.removeprefix("model.").removeprefix("selection.").removesuffix(".force")


def paths_of(group: Group, wanted: Sequence[str] | None) -> tuple[str, ...]:
    """The arrays that have a derivative worth reporting, and are among those wanted."""
    fixed = ("edges", "weights", "held", *["reference"] * (not isinstance(group.cases, MovedCases)))
    paths = [p for p in leaves_by_name(group.cases) if p.rpartition(".")[2] not in fixed]
    return tuple(
        path
        for path in (*paths, *EXPENSES)
        if wanted is None or any(is_named(public_name(path), name) for name in wanted)
    )


def slots_of(
    basis: AbstractBasis, group: Group, paths: Sequence[str], labels: Labels
) -> Iterator[Slots]:
    cases: Any = group.cases
    tree = {"model": with_own_edges(cases.model)} if hasattr(cases, "model") else cases
    leaves = leaves_by_name(tree)
    label = basis.models[group.extra[0]].label if isinstance(basis, FittedBasis) else ""
    for path in paths:
        name = public_name(path)
        if path in EXPENSES:
            values = group.rows.terms[path].reshape(len(group.rows.age), -1)
            years = (
                [f"year {n + 1}" for n in range(values.shape[1])] if values.shape[1] > 1 else [""]
            )
            yield Slots(labels.numbers(name, years)[None], values, is_amount=path != EXPENSES[0])
        elif path in _TABLES:
            assert isinstance(basis, TableBasis)
            yield _table_slots(basis, group, path, labels)
        elif name == "interest":
            yield _interest_slots(np.ravel(leaves[path]), entry_labels(tree, path), labels)
        else:
            entries = [_joined(label, entry) for entry in entry_labels(tree, path)]
            yield Slots(labels.numbers(name, entries)[None], np.reshape(leaves[path], (1, -1)))


def _joined(*parts: str) -> str:
    return ", ".join(part for part in parts if part)


def _interest_slots(forces: np.ndarray, entries: list[str], labels: Labels) -> Slots:
    """Year k's force is k · log(1 + spot_k) - (k - 1) · log(1 + spot_(k-1))."""
    terms = np.arange(len(forces)) + 1
    spots = np.expm1(np.cumsum(forces) / terms)
    mixing = (np.eye(len(terms)) - np.eye(len(terms), k=-1)) * terms / (1 + spots)
    return Slots(labels.numbers("interest", entries)[None], spots[None], mixing=mixing)


def _table_slots(basis: TableBasis, group: Group, side: str, labels: Labels) -> Slots:
    """The rates behind each policy year, at the whole issue ages below and above the policy's."""
    shape, numbers, rates = getattr(group.cases, side).shape, [], []
    for entry in getattr(basis, side):
        names, values, source = table_entries(entry.table, *basis._hazards[0].shape[1:])
        source = source[:, : shape[2]]
        names = [_joined(entry.label, name) for name in names]
        numbers.append(labels.numbers(f"{side}.table", names)[source])
        rates.append(values[source])
    ages = np.column_stack([np.floor(group.rows.age), np.ceil(group.rows.age)]).astype(int)
    own = group.extra[:, [_TABLES.index(side)]], ages
    label, rate = (np.array(x)[own].reshape(len(ages), -1) for x in (numbers, rates))
    return Slots(label, rate, scale=(rate < 1) / np.where(rate < 1, 1 - rate, 1.0))
