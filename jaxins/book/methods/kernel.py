"""The fast path for whole life on a step model: a good start, then mostly one exact sweep."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxins.book.methods.lattice import COARSE, FINE, lattice_covering, nodes_of, with_results
from jaxins.book.methods.priced import Priced
from jaxins.book.rows import select
from jaxins.engine.rows import Rows
from jaxins.engine.step_kernel.lattice import Lattice
from jaxins.engine.step_kernel.secant import Estimates, solve_chunk
from jaxins.engine.step_kernel.sweep import Loads, loads_of, unit_return
from jaxins.engine.step_kernel.uniqueness import rises_up_to
from jaxins.model.model import Model
from jaxins.pricing.search import HIGHEST_RATE
from jaxins.runtime.chunks import Advance, map_chunks
from jaxins.runtime.compiling import cpu_options, releasing_memory
from jaxins.runtime.packing import is_constant
from jaxins.status import Status

CHUNK = 4096
_MOST_SWEEPS = 40

_WORTH_A_FINE_LATTICE = 40 * CHUNK
_LARGEST_DOUBT = 1e-3


class _Policies(NamedTuple):
    ages: np.ndarray
    multipliers: np.ndarray
    loads: Loads | None


def price_on_kernel(assumptions: Any, rows: Rows, advance: Advance | None) -> Priced:
    """A policy with any status but `OK` must be solved directly."""
    model = assumptions.model
    expenses, margin = loads_of(rows.terms), rows.terms["profit_margin"]
    loads = target = expenses if any(column.any() for column in (*expenses, margin)) else None
    if margin.any():
        target = expenses._replace(share=expenses.share + margin)
    rates = _rates(model, _Policies(rows.lives.age, rows.lives.multiplier, target), advance)
    returns = rows.premium_rate
    if not np.isnan(returns).all():
        returns = map_chunks(
            functools.partial(_returns, model),
            (rows.lives.age, rows.lives.multiplier, returns, loads),
            CHUNK,
        )
    status = np.where(np.isnan(rates), np.int8(Status.NOT_CONVERGED), np.int8(Status.OK))
    return Priced(rates, returns, rows.reference_rate, status)


def _rates(model: Model, policies: _Policies, advance: Advance | None) -> np.ndarray:
    ages, multipliers, loads = policies
    solver, lattice, doubt = _Solver(model), lattice_covering(ages, multipliers, COARSE), np.inf
    with ThreadPoolExecutor(1) as spare:  # The coarse lattice is one chunk, and leaves a core idle.
        sorting = spare.submit(_by_age, policies)
        if len(ages) > CHUNK:
            nodes = solver.run(_at_nodes(lattice, loads), lattice, most_sweeps=6)
            lattice = with_results(lattice, nodes.rate, nodes.slope)
        order, policies = sorting.result()
    alike = all(is_constant(column) for column in loads or ())
    if len(ages) > _WORTH_A_FINE_LATTICE and alike and jnp.result_type(float) == jnp.float64:
        lattice, doubt = solver.refined(lattice, policies)

    roots = solver.run(
        policies, lattice, doubt, 1 if doubt < _LARGEST_DOUBT else _MOST_SWEEPS, advance
    )
    if doubt < _LARGEST_DOUBT and (left := ~roots.converged).any():
        finished = solver.run(
            select(policies, left), select((roots.rate, roots.slope), left), 2 * doubt
        )
        roots.rate[left], roots.converged[left] = finished.rate, finished.converged
    highest = np.minimum(np.max(roots.rate, where=roots.converged, initial=1e-6), HIGHEST_RATE)
    proven = rises_up_to(model, jnp.asarray(multipliers.min()), jnp.asarray(highest, float))
    rates = np.empty(len(ages))
    roots.rate[~roots.converged | (roots.rate > np.asarray(proven))] = np.nan
    rates[order] = roots.rate
    return rates


def _by_age(policies: _Policies) -> tuple[np.ndarray, _Policies]:
    """Policies of like age share a chunk, which can then skip the steps far behind them all."""
    ages = policies.ages
    ranks = (ages - ages.min()) * (255 / max(np.ptp(ages), 1e-9))
    order = np.argsort(ranks.astype(np.uint8), kind="stable")
    return order, select(policies, order)


def _at_nodes(lattice: Lattice, loads: Loads | None) -> _Policies:
    ages, multipliers = nodes_of(lattice)
    return _Policies(ages, multipliers, jax.tree.map(lambda x: np.full(len(ages), x.mean()), loads))


_solve_chunk = releasing_memory(
    solve_chunk, lambda traced: jax.jit(traced, static_argnums=0, compiler_options=cpu_options())
)


class _Solver:
    def __init__(self, model: Model):
        self.leaves, self.structure = jax.tree.flatten(model)
        self.has_run = False

    def run(
        self,
        policies: _Policies,
        start: Lattice | tuple[np.ndarray, ...],
        doubt: float = np.inf,
        most_sweeps: int = _MOST_SWEEPS,
        advance: Advance | None = None,
    ) -> Estimates:
        settings = self.structure, self.leaves, np.float64(doubt), np.int32(most_sweeps)

        def solve(policies: _Policies, own: Any) -> Estimates:
            starts = _starts(start, policies) if own is None else own
            return _solve_chunk(*settings, policies, starts)

        columns = policies, None if isinstance(start, Lattice) else start
        roots, self.has_run = map_chunks(solve, columns, CHUNK, advance, self.has_run), True
        return roots

    def refined(self, coarse: Lattice, policies: _Policies) -> tuple[Lattice, float]:
        """A fine lattice, and three times its worst miss of a slope on a sample of the policies."""
        fine = lattice_covering(policies.ages, policies.multipliers, FINE)
        sample = select(policies, np.linspace(0, len(policies.ages) - 1, CHUNK, dtype=int))
        both = jax.tree.map(np.append, sample, _at_nodes(fine, policies.loads))
        # A secant from just beside the root has the slope at the root.
        near = self.run(both, coarse, most_sweeps=1)
        rates, slopes, converged = self.run(both, (near.rate * (1 + 1e-6), near.slope))
        fine = with_results(fine, rates[CHUNK:], slopes[CHUNK:])
        misses = np.abs(np.asarray(_starts(fine, sample)[1]) / slopes[:CHUNK] - 1)
        return fine, float(3 * np.where(converged[:CHUNK], misses, np.inf).max() + 1e-6)


def _starts(lattice: Any, policies: _Policies) -> tuple[Array, Array]:
    logarithms = np.log(policies.multipliers)  # XLA's logarithm is not vectorised.
    return _interpolate(lattice, policies.ages, logarithms)


_interpolate = jax.jit(jax.vmap(Lattice.start, (None, 0, 0)))
_returns = jax.jit(jax.vmap(unit_return, in_axes=(None, 0, 0, 0, 0)))
