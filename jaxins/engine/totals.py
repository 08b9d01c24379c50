"""A whole book's derivatives: one reverse pass through both stages, whatever the parameters.

The premium p solves VAR(p, θ) = 0, so dp/dθ = -VAR_θ / VAR_p. Summed over policies, that is the
gradient of one number: each policy's VAR, weighted by -1 / VAR_p.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxins.bases.assumptions import AbstractAssumptions
from jaxins.engine.break_even import Plan, Shape
from jaxins.engine.chebyshev import chebyshev_polynomials
from jaxins.engine.chunks import Advance, at_once, summed_over_blocks
from jaxins.engine.cohorts import motion_of, with_motion
from jaxins.engine.compiling import compiled
from jaxins.engine.derivatives import EXPENSES
from jaxins.engine.layout import Block, Layout
from jaxins.engine.memory import release_memory
from jaxins.engine.rows import Rows, model_points, select
from jaxins.engine.series import LEVELS, Bands, Cells, Nodes, Series, map_series
from jaxins.engine.valuation import block_values, is_on_tables
from jaxins.model.names import leaves_by_name, with_leaves
from jaxins.pricing.case import above_zero
from jaxins.pricing.contract import AMOUNTS

# From the values of Chebyshev's polynomials to their slopes.
_SLOPES = np.pad(chebyshev.chebder(np.eye(LEVELS)), ((0, 1), (0, 0))).T

Numbers = dict[str, Any]
"""By path in the assumptions. An expense has two rows: a change added, and one in proportion."""


def total_slopes(
    assumptions: AbstractAssumptions,
    paths: tuple[str, ...],
    rows: Rows,
    bands: Bands,
    rates: np.ndarray,
    shape: Shape,
    advance: Advance | None,
) -> dict[str, Float[np.ndarray, "3 ..."]]:
    """The slopes of the total premium, of its direct part, and of the total value.

    `rates` are the policies' break-even rates, which their series gave in these `bands`.
    """
    widths = {name: x.table.shape[1] for name, x in rows.patterns.items()}
    assumptions = with_motion(assumptions)
    known = leaves_by_name(assumptions) | {n: np.zeros((2, widths.get(n, 1))) for n in EXPENSES}
    motion = [path for path in known if path.startswith("motion.")]
    numbers = {path: known[path] for path in (*paths, *motion)}
    weights = rows.count * rows.sum_insured
    paid, on_tables = ~np.isnan(rows.premium_rate), is_on_tables(assumptions, rows)

    def of_premiums() -> Numbers:
        plan, measures = Plan.of(rows, bands, shape.nodes, shape), 2 if paid.all() else 3
        solve = functools.partial(_premium_slopes, numbers, assumptions, shape.nodes, measures)
        found = summed_over_blocks(
            lambda own, weights: solve(plan.cells(own), rates[own.policies], weights),
            plan.layout,
            plan.places,
            weights,
            advance,
        )
        return {path: np.concatenate([x, 0 * x])[:3] for path, x in found.items()}

    def of_values(looked_up: bool) -> Numbers:
        own = model_points(select(rows, paid & (on_tables == looked_up)))
        solve = functools.partial(_value_slopes, numbers, assumptions, looked_up)
        layout, places = Layout.of(assumptions, own, on_tables=looked_up)
        found = summed_over_blocks(
            lambda layout, weights: solve(layout.block(own), weights),
            layout,
            places,
            own.count * own.sum_insured,
        )
        return {path: np.stack([0 * x, 0 * x, x]) for path, x in found.items()}

    scalars = {path: known[path] for path in paths if not np.ndim(known[path])}
    *parts, of_motion = at_once(
        of_premiums,
        *(functools.partial(of_values, kind) for kind in np.unique(on_tables[paid]).tolist()),
        # Only single numbers can bear on how health moves.
        lambda: jax.device_get(_motion_slopes(scalars, assumptions)) if scalars else {},
    )
    release_memory()
    totals = jax.tree.map(lambda *slopes: sum(slopes), *parts)
    for part, by_scalar in of_motion.items():
        for path, slopes in by_scalar.items():
            totals[path] += np.tensordot(totals[part], slopes, slopes.ndim)
    return {path: totals[path] for path in paths}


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


@compiled
def _value_slopes(
    numbers: Numbers, assumptions: AbstractAssumptions, on_tables: bool, block: Block, weights: Any
) -> Numbers:
    def total(numbers: Numbers) -> Array:
        rows, patterns = _with_expenses(numbers, block.policies, block.policies.patterns)
        changed = block._replace(policies=rows._replace(patterns=patterns))
        return jnp.sum(
            weights * block_values(with_leaves(assumptions, numbers), changed, on_tables)
        )

    return jax.grad(total)(numbers)


@compiled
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
    held = jax.lax.stop_gradient

    def of_chunk(series: Series, rates: Array, weights: Array, premiums: Array) -> Array:
        position, by_log_rate = jax.jvp(
            series.position, (jnp.log(above_zero(rates)),), (jnp.ones_like(rates),)
        )
        polynomials = chebyshev_polynomials(held(position), LEVELS)
        slopes = held(series).weighted(jnp.matmul(_SLOPES, polynomials, precision="highest"))
        # The polynomials are held, and the position's own change is put back to first order.
        legs, moved = series.weighted(polynomials), position - held(position)
        annuity, margin, outgo = (
            leg + slope * moved for leg, slope in zip(legs, slopes, strict=True)
        )
        # This is VAR's slope in the log of the price, through lapse. A reference that moves acts
        # through lapse too, and so it counts as feedback.
        feedback = (rates * slopes.annuity - slopes.outgo) * held(by_log_rate)
        target = rates * annuity - outgo
        direct = target + feedback * jnp.log(series.reference_rate)
        slope = held(annuity) + feedback / jnp.where(rates > 0, rates, 1.0)
        value = jnp.isnan(premiums) * (target + rates * margin)
        found = -target / slope, -direct / held(annuity), value
        return jnp.sum(jnp.stack(found[:measures]) * weights, axis=1)

    def totals(numbers: Numbers) -> Array:
        rows, patterns = _with_expenses(numbers, cells.policies, cells.patterns)
        own = (
            with_leaves(assumptions, numbers),
            nodes,
            cells._replace(policies=rows, patterns=patterns),
        )
        return map_series(of_chunk, *own, rates, weights, rows.premium_rate).sum(axis=0)

    return jax.jacrev(totals)(numbers)


@functools.partial(compiled, runs_once=True)
def _motion_slopes(numbers: Numbers, assumptions: AbstractAssumptions) -> dict[str, Numbers]:
    def motion(numbers: Numbers) -> Numbers:
        return leaves_by_name({"motion": motion_of(with_leaves(assumptions, numbers))})

    return jax.jacfwd(motion)(numbers)
