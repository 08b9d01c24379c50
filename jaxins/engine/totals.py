"""A whole book's derivatives: one reverse pass through both stages, whatever the parameters.

The premium p solves VAR(p, θ) = 0, so dp/dθ = -VAR_θ / VAR_p. Summed over policies, that is the
gradient of one number: each policy's VAR, weighted by -1 / VAR_p.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.engine.break_even import Plan, Search, Shape
from jaxins.engine.chunks import Advance, map_chunks, shared_out
from jaxins.engine.derivatives import EXPENSES
from jaxins.engine.rows import Rows, select
from jaxins.engine.series import Cells, Nodes, series_of
from jaxins.engine.valuation import Block, Layout, block_values, is_on_tables
from jaxins.model.names import leaves_by_name, with_leaves
from jaxins.pricing.contract import AMOUNTS

Numbers = dict[str, Any]
"""By path in the assumptions. An expense has two rows of changes: one added, and one in proportion."""

_BLOCKS_AT_ONCE = 64


def total_slopes(
    assumptions: AbstractAssumptions,
    paths: tuple[str, ...],
    rows: Rows,
    search: Search,
    rates: np.ndarray,
    shape: Shape,
    advance: Advance | None,
) -> dict[str, Float[np.ndarray, "3 ..."]]:
    """The slopes of the total premium, of its direct part, and of the total value.

    `rates` are the policies' break-even rates, which their series gave after this `search`.
    """
    widths = {name: x.table.shape[1] for name, x in rows.patterns.items()}
    known = leaves_by_name(assumptions) | {n: np.zeros((2, widths.get(n, 1))) for n in EXPENSES}
    numbers, weights = {path: known[path] for path in paths}, rows.count * rows.sum_insured
    plan, paid = Plan.of(rows, search, shape.nodes, shape), ~np.isnan(rows.premium_rate)
    measures = 2 if paid.all() else 3

    def of_premiums(own: Any, weights: np.ndarray) -> Numbers:
        block = plan.cells(own), rates[own.policies].ravel(), weights.ravel()
        return _premium_slopes(numbers, assumptions, shape.nodes, measures, *block)

    found = _summed(of_premiums, plan.layout, plan.places, weights, advance)
    totals = {path: np.concatenate([found[path], 0 * found[path]])[:3] for path in paths}
    on_tables = is_on_tables(assumptions, rows)
    for looked_up in np.unique(on_tables[paid]).tolist():
        own, own_weights = select((rows, weights), paid & (on_tables == looked_up))
        # Only a premium of nothing has no reference, and then any will do.
        own = own._replace(reference_rate=np.where(own.reference_rate > 0, own.reference_rate, 1.0))

        def of_values(
            layout: Layout, weights: np.ndarray, own: Rows = own, looked_up: bool = looked_up
        ) -> Numbers:
            return _value_slopes(numbers, assumptions, looked_up, layout.block(own), weights)

        for path, slopes in _summed(of_values, *Layout.of(assumptions, own), own_weights).items():
            totals[path][2] += slopes
    return totals


def _summed(
    function: Callable[..., Numbers],
    layout: Any,
    places: np.ndarray,
    weights: np.ndarray,
    advance: Advance | None = None,
) -> Numbers:
    """Over all blocks. What only pads a block has no weight."""
    placed, totals = np.zeros(layout.policies.shape), []
    placed.ravel()[places], progress = weights, shared_out(advance, len(places), len(placed))
    for first in range(0, len(placed), _BLOCKS_AT_ONCE):
        blocks = select((layout, placed), slice(first, first + _BLOCKS_AT_ONCE))
        found = jax.tree.map(
            lambda x: x.sum(axis=0, dtype=float), map_chunks(function, blocks, None, progress)
        )
        totals = [jax.tree.map(lambda *parts: sum(parts), found, *totals)]
    return totals[0]


def _with_expenses(numbers: Numbers, rows: Rows, patterns: Numbers) -> tuple[Rows, Numbers]:
    terms, patterns = dict(rows.terms), dict(patterns)
    for name in numbers.keys() & set(EXPENSES):
        added, share = numbers[name]
        if name in patterns:
            patterns[name] = patterns[name] * (1 + share) + added
        else:
            terms[name] = terms[name] * (1 + share) + added / (
                rows.sum_insured if name in AMOUNTS else 1
            )
    return rows._replace(terms=terms), patterns


@eqx.filter_jit
def _value_slopes(
    numbers: Numbers,
    assumptions: AbstractAssumptions,
    on_tables: bool,
    block: Block,
    weights: Array,
) -> Numbers:
    def total(numbers: Numbers) -> Array:
        rows, patterns = _with_expenses(numbers, block.policies, block.policies.patterns)
        changed = block._replace(policies=rows._replace(patterns=patterns))
        return jnp.sum(
            weights * block_values(with_leaves(assumptions, numbers), changed, on_tables)
        )

    return jax.grad(total)(numbers)


@eqx.filter_jit
def _premium_slopes(
    numbers: Numbers,
    assumptions: AbstractAssumptions,
    nodes: Nodes,
    measures: int,
    cells: Cells,
    rates: Array,
    weights: Array,
) -> Numbers:
    """The third measure is the value of the policies that pay their break-even premium."""
    held, unpaid = jax.lax.stop_gradient, jnp.isnan(cells.policies.premium_rate).ravel()

    def totals(numbers: Numbers) -> Array:
        rows, patterns = _with_expenses(numbers, cells.policies, cells.patterns)
        series = series_of(
            with_leaves(assumptions, numbers),
            nodes,
            cells._replace(policies=rows, patterns=patterns),
        )
        legs = jnp.stack([series.annuity, series.margin, series.outgo], axis=1)
        annuity, margin, outgo = series.at(legs, rates)
        slopes = held(
            jax.jvp(lambda rates: held(series).at(held(legs), rates), (rates,), (rates,))[1]
        )
        # This is VAR's slope in the log of the price, through lapse. A reference that moves acts
        # through that too, and so it counts as feedback.
        feedback, target = rates * slopes[0] - slopes[2], rates * annuity - outgo
        direct = target + feedback * jnp.log(series.reference_rate)
        slope = held(annuity) + feedback / jnp.where(rates > 0, rates, 1.0)
        found = -target / slope, -direct / held(annuity), unpaid * (target + rates * margin)
        return jnp.stack([jnp.sum(weights * x) for x in found[:measures]])

    pull_back = jax.vjp(totals, numbers)[1]
    return jax.lax.map(pull_back, jnp.eye(measures))[0]
