"""Break-even premiums in bulk: each policy's series, refined as needed."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxins.bases.anchoring import AnchoredTables
from jaxins.bases.assumptions import AbstractAssumptions, Lives
from jaxins.book.cells import CellPlan, Shape, outside_bands
from jaxins.book.methods.stages import with_motion
from jaxins.book.rows import select
from jaxins.engine.roots import Finding, Roots, block_roots
from jaxins.engine.rows import Rows
from jaxins.engine.series import Bands, Cells, Nodes, level_of
from jaxins.runtime.chunks import Advance, at_once, map_chunks, shared_out
from jaxins.runtime.compiling import compiled
from jaxins.runtime.packing import (
    kinds_of,
)

_FIRST_LEVELS = level_of(3.0)  # Up to nine times the reference premium, at an elasticity of a half.
_AGE_NODES, _WIDEST_MULTIPLIERS = 7, 4.0  # The second is in logarithms.
_NARROWEST_BAND, _NARROWEST_LEVELS, _MOST_PASSES = 0.05, 1e-4, 100


_block_roots = compiled(block_roots)


def _first_bands(lives: Lives, nodes: Nodes, spread: tuple[float, float]) -> Bands:
    """`spread` is the book's least log multiplier, and the width of a band of them."""
    ages, logarithms = lives.age.copy(), np.log(lives.multiplier)
    age_radius = multiplier_radius = np.broadcast_to(0.0, len(ages))
    if nodes[0] > 1:  # Where a table closes, a whole age is no limit of the fractional ones.
        age_radius = (ages % 1 > 0) / 2
        ages = np.floor(ages) + age_radius
    if nodes[1] > 1:
        (least, width), multiplier_radius = spread, multiplier_radius + spread[1] / 2
        logarithms = least + width * ((logarithms - least) // width + 0.5)
    level = np.broadcast_to(_FIRST_LEVELS / 2, len(ages))
    return Bands(ages, age_radius, logarithms, multiplier_radius, level, level)


def _next_bands(bands: Bands, lives: Lives, finding: np.ndarray) -> Bands:
    """The half that holds the policy, the lower half of the levels, or wider levels above them."""

    def halved(middle: np.ndarray, radius: np.ndarray, own: np.ndarray) -> tuple[Any, Any]:
        less = (finding == Finding.BANDS_TOO_WIDE) * radius / 2
        return middle + np.where(own < middle, -less, less), radius - less

    onwards, radius = finding == Finding.NONE_SO_FAR, bands.level_radius
    new_radius = radius * np.select([onwards, finding == Finding.LEVELS_TOO_WIDE], [1.5, 0.5], 1)
    return Bands(
        *halved(bands.age, bands.age_radius, lives.age),
        *halved(bands.log_multiplier, bands.multiplier_radius, np.log(lives.multiplier)),
        bands.level + np.where(onwards, radius, -radius) + new_radius,
        new_radius,
    )


def _first_plan(assumptions: AbstractAssumptions, rows: Rows) -> CellPlan:
    """With the nodes that follow the fewest cohorts. Only tables are smooth in the issue age."""
    count = len(rows.duration)
    (least, most) = np.log([f(rows.lives.multiplier) for f in (np.min, np.max)])
    spread = least, min(most - least + 1e-9, _WIDEST_MULTIPLIERS)
    sample = select(rows.lives, np.arange(0, count, 1 + count // 2**16))

    def cost(nodes: Nodes) -> float:
        counts = np.bincount(
            kinds_of((_first_bands(sample, nodes, spread), outside_bands(sample)))[1]
        )
        # Cohorts that the sample met only once stand for those that it missed.
        cohorts = len(counts) + np.sum(counts == 1) * (count / counts.sum() - 1)
        return cohorts * nodes[0] * nodes[1] * (1 if nodes == (1, 1) else 1.5)

    ages = (1, _AGE_NODES) if isinstance(assumptions, AnchoredTables) else (1,)
    nodes = min(itertools.product(ages, (1, 4 * math.ceil(2 + 1.3 * spread[1]))), key=cost)
    return CellPlan.of(rows, _first_bands(rows.lives, nodes, spread), nodes)


class Solved(NamedTuple):
    roots: Roots
    bands: Bands  # Those of each policy's last series.
    shape: Shape

    def among(self, members: np.ndarray) -> "Solved":
        """For all of a group, of which these were the `members`. The others have no finding."""
        if members.all():
            return self
        roots, bands = select((self.roots, self.bands), np.maximum(np.cumsum(members) - 1, 0))
        finding = np.where(members, roots.finding, np.int8(Finding.NO_VALUE))
        return Solved(roots._replace(finding=finding), bands, self.shape)


def solve_in_bulk(assumptions: AbstractAssumptions, rows: Rows, advance: Advance | None) -> Solved:
    """A policy whose finding is neither `ROOT` nor `NO_ROOT` must be solved directly."""
    assumptions, plan = at_once(
        lambda: with_motion(assumptions), lambda: _first_plan(assumptions, rows)
    )
    solve, bands = functools.partial(_block_roots, assumptions, plan.shape.nodes), plan.bands
    roots, left = _map_cells(solve, plan, advance), np.arange(len(rows.duration))
    for _ in range(_MOST_PASSES):
        left = left[
            (roots.finding[left] > Finding.NO_ROOT) & (roots.finding[left] != Finding.NO_VALUE)
        ]
        last, finding = select((bands, roots.finding), left)
        # Narrowing does not help where the legs have a kink, so it has a limit.
        room = np.where(
            finding == Finding.BANDS_TOO_WIDE,
            (last.age_radius + last.multiplier_radius) / _NARROWEST_BAND,
            last.level_radius / _NARROWEST_LEVELS,
        )
        if not len(left := left[room > 1]):
            break
        own, last, finding = select((rows, bands, roots.finding), left)
        again = CellPlan.of(
            own, _next_bands(last, own.lives, finding), plan.shape.nodes, plan.shape
        )
        bands = Bands(*(np.require(x, requirements=["W", "O"]) for x in bands))
        for whole, part in zip(
            (*roots, *bands), (*_map_cells(solve, again, None), *again.bands), strict=True
        ):
            whole[left] = part
    return Solved(roots, bands, plan.shape)


def _map_cells(
    function: Callable[[Cells], Roots], plan: CellPlan, advance: Advance | None
) -> Roots:
    progress = shared_out(advance, len(plan.places), len(plan.layout.cohorts))
    found = map_chunks(lambda own: function(plan.cells(own)), (plan.layout,), None, progress)
    return Roots(*(column.ravel()[plan.places] for column in found))
