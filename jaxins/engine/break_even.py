"""Break-even premiums in bulk: sort policies into cells, and ask their series until each answers."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Int

from jaxins.bases.anchoring import AnchoredTables
from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.engine.blocks import (
    kinds_of,
    packed,
    padded,
    power_of_two,
    ranks_by_largest,
    side_by_side,
)
from jaxins.engine.chunks import Advance, map_chunks, shared_out
from jaxins.engine.devices import chunk_size
from jaxins.engine.roots import Finding, Roots, block_roots
from jaxins.engine.rows import Rows, select, spelt_out
from jaxins.engine.series import LEVELS, Bands, Cells, Nodes

_NODES = 7, 14
_FIRST_LEVELS = 3.0  # Up to nine times the reference premium, at an elasticity of a half.
_MULTIPLIER_BAND = np.log(3.0)
_MOST_NARROWINGS, _MOST_PASSES = 3, 100
_COHORTS, _POLICIES, _VALUED = 32, 2**14, 2**15  # About the most in a block.


class Search(NamedTuple):
    """For each policy: the levels that its series covers, and how often its bands were halved."""

    lowest: np.ndarray
    highest: np.ndarray
    narrowings: np.ndarray


class Shape(NamedTuple):
    """Of a block."""

    nodes: Nodes
    cohorts: int
    lines: int
    width: int


class Layout(NamedTuple):
    """The rows that make up each block of cells."""

    policies: Int[np.ndarray, "*blocks lines width"]
    cohort_of: Int[np.ndarray, "*blocks lines"]
    cohorts: Int[np.ndarray, "*blocks cohorts"]


class Plan(NamedTuple):
    rows: Rows
    bands: Bands
    shape: Shape
    layout: Layout
    places: np.ndarray

    @classmethod
    def of(cls, rows: Rows, search: Search, nodes: Nodes, shape: Shape | None = None) -> Self:
        bands, terms = _bands(rows, search, nodes), rows.terms
        patterns = {name: pattern.row for name, pattern in rows.patterns.items()}
        cohort_keys = bands, rows.lives[2:], patterns.get("premium_schedule")
        first, cell = kinds_of(
            (cohort_keys, terms["term"], terms["premium_term"], rows.frequency, patterns)
        )
        cohort = kinds_of(select(cohort_keys, first))[1]
        cohort = ranks_by_largest(cohort, terms["term"][first])[cohort]
        shape = shape or _shape(nodes, cohort.max() + 1, len(first), len(cell))
        lines, places = side_by_side(cell, shape.width)
        owner, blocks, line_places = cohort[cell[lines[:, 0]]], [], np.empty(len(lines), int)
        for number, (own, items) in enumerate(packed(owner, shape.cohorts, shape.lines)):
            line_places[items] = number * shape.lines + np.arange(len(items))
            items = padded(items, shape.lines)
            blocks.append((lines[items], owner[items] - own[0], np.searchsorted(owner[items], own)))
        places = line_places[places // shape.width] * shape.width + places % shape.width
        return cls(rows, bands, shape, Layout(*map(np.stack, zip(*blocks, strict=True))), places)

    def cells(self, own: Layout) -> Cells:
        first, policies = own.policies[:, 0], self.rows._replace(patterns={})
        patterns = spelt_out(select(self.rows, first)).patterns
        return Cells(select(policies, own.policies), select(self.bands, first), patterns, *own[1:])


def _bands(rows: Rows, search: Search, nodes: Nodes) -> Bands:
    ages, logarithms = rows.lives.age, np.log(rows.lives.multiplier)
    age_radius = multiplier_radius = np.broadcast_to(0.0, len(ages))
    if nodes[0] > 1:
        # Where a table closes, a whole age is not the limit of the fractional ones beside it.
        age_radius = np.ldexp(0.5, -search.narrowings) * (ages % 1 > 0)
        ages = np.where(age_radius > 0, _middles(ages, np.ldexp(1.0, -search.narrowings)), ages)
    if nodes[1] > 1:
        multiplier_radius = np.ldexp(_MULTIPLIER_BAND / 2, -search.narrowings)
        shift = _MULTIPLIER_BAND * 0.4  # One band then holds the usual ratings.
        logarithms = _middles(logarithms + shift, 2 * multiplier_radius) - shift
    radius = (search.highest - search.lowest) / 2
    return Bands(ages, age_radius, logarithms, multiplier_radius, search.lowest + radius, radius)


def _middles(values: np.ndarray, width: np.ndarray) -> np.ndarray:
    return (np.floor(values / width) + 0.5) * width


def _cheapest_nodes(assumptions: AbstractAssumptions, rows: Rows, search: Search) -> Nodes:
    """Those with which the fewest cohorts are followed. Only tables are smooth in the issue age."""
    sample = select(
        (rows, search), np.arange(0, len(rows.duration), 1 + len(rows.duration) // 2**16)
    )

    def cohorts(nodes: Nodes) -> float:
        counts = np.bincount(kinds_of((_bands(*sample, nodes), sample[0].lives[2:]))[1])
        # Cohorts that the sample met only once stand for those that it missed.
        unseen = np.sum(counts == 1) * (len(rows.duration) / counts.sum() - 1)
        return (len(counts) + unseen) * nodes[0] * nodes[1] * (1 + (nodes != (1, 1)))

    ages = (1, _NODES[0]) if isinstance(assumptions, AnchoredTables) else (1,)
    return min(itertools.product(ages, (1, _NODES[1])), key=cohorts)


def _shape(nodes: Nodes, cohorts: int, cells: int, policies: int) -> Shape:
    points, scale = nodes[0] * nodes[1], chunk_size(_POLICIES, policies) // _POLICIES
    width = power_of_two(policies / cells / (2 if points == 1 else 1), 1, 1024)
    lines = (
        (cells + policies / width - cells / width) / cohorts if width > 1 else policies / cohorts
    )
    most = scale * min(_POLICIES // width, _VALUED // (points * (1 + LEVELS)))
    together = power_of_two(min(scale * _COHORTS / points, most / lines), 1, scale * _COHORTS)
    return Shape(nodes, together, power_of_two(1.2 * lines * together, 16, most), width)


class Solved(NamedTuple):
    roots: Roots
    search: Search
    shape: Shape


def solve_in_bulk(assumptions: AbstractAssumptions, rows: Rows, advance: Advance | None) -> Solved:
    """A policy whose finding is neither `ROOT` nor `NO_ROOT` must be solved directly."""
    count = len(rows.duration)
    search = Search(*(np.broadcast_to(x, count) for x in (0.0, _FIRST_LEVELS, 0)))
    plan = Plan.of(rows, search, _cheapest_nodes(assumptions, rows, search))
    solve = eqx.Partial(block_roots, assumptions, plan.shape.nodes)
    roots, search = _map_cells(solve, plan, advance), Search(*map(np.array, search))
    left = np.flatnonzero(roots.finding > Finding.NO_ROOT)
    for _ in range(_MOST_PASSES):
        finding, (lowest, highest, narrowings) = roots.finding[left], select(search, left)
        width, onwards = highest - lowest, finding == Finding.NONE_SO_FAR
        search.lowest[left] = np.where(onwards, highest, lowest)
        search.highest[left] += width * np.select(
            [onwards, finding == Finding.LEVELS_TOO_WIDE], [2, -0.5]
        )
        search.narrowings[left] += finding == Finding.BANDS_TOO_WIDE
        hopeful = (width > 1e-4 * np.maximum(highest, 1)) & (narrowings < _MOST_NARROWINGS)
        left = left[hopeful & (finding > Finding.NO_ROOT) & (finding != Finding.NO_VALUE)]
        if not len(left):
            break
        again = Plan.of(*select((rows, search), left), plan.shape.nodes, plan.shape)
        for whole, part in zip(roots, _map_cells(solve, again, None), strict=True):
            whole[left] = part
        left = left[roots.finding[left] > Finding.NO_ROOT]
    return Solved(roots, search, plan.shape)


def _map_cells(function: Callable[[Cells], Roots], plan: Plan, advance: Advance | None) -> Roots:
    progress = shared_out(advance, len(plan.places), len(plan.layout.cohorts))
    found = map_chunks(lambda own: function(plan.cells(own)), (plan.layout,), None, progress)
    return Roots(*(column.ravel()[plan.places] for column in found))
