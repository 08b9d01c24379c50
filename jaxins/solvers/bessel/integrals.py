"""The squared Bessel model's hypergeometric function, over its whole domain.

With κ = sqrt(2λ) and q = λ / γ, the annuity is

    G = ∫ exp(-ct) / (cosh κt + q sinh(κt) / κ) dt = 2F1(1, s; s + 1; 1 - ε) / (s (κ + q)),

where s = (c + κ) / 2κ and ε = 2κ / (κ + q). For s ≥ 10, a continued fraction converges quickly if
sε is not small, and a series about ε = 0 if it is. A smaller s is first raised by 10.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxins.model.checks import Scalar
from jaxins.solvers.control import any_in_batch
from jaxins.solvers.special import polynomial

_SHIFT = 10
_FRACTION_LEVELS = 24
_SERIES_TERMS = 26
_SERIES_REACH = 3.0
# log s - ψ(s) - 1 / 2s, in powers of 1 / s².
_DIGAMMA_TAIL = (0.0, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)


def annuities(gamma: Scalar, slope: Scalar, level: Scalar) -> tuple[Scalar, Scalar]:
    """G, and the value H = (1 - cG) / λ of a flow equal to the state. `slope` is λ, `level` is c.

    It needs λ ≥ 0 and c + κ > 0. Values and derivatives hold at λ = 0 too.
    """
    q = slope / gamma
    shifted = (level <= 0) | (level**2 < 2 * slope * (2 * _SHIFT - 1) ** 2)
    in_series = (level + jnp.where(shifted, 2 * _SHIFT + 1, 1) * jnp.sqrt(2 * jnp.abs(slope))) < (
        _SERIES_REACH * (q + jnp.sqrt(2 * jnp.abs(slope)))
    )
    # κ has no derivative at λ = 0, so it is kept out of the one form that can do without.
    plain = ~shifted & ~in_series
    kappa = jnp.sqrt(2 * jnp.where(plain, 1.0, slope))
    raised = level + jnp.where(shifted, 2 * _SHIFT * kappa, 0.0)

    tail = _fraction_tail(raised, q, 2 * slope - q**2)
    annuity = 1 / (raised + q + (2 * slope - q**2) / tail)
    plain_weighted = annuity * (1 + (2 * gamma - q) / tail) / gamma
    series = jax.lax.cond(
        any_in_batch(in_series), _series, lambda c, *_: c, raised, kappa, q, in_series
    )
    annuity = jnp.where(in_series, series, annuity)
    annuity = jnp.where(shifted, _lower(annuity, level, kappa, q), annuity)
    weighted = (1 - level * annuity) / jnp.where(plain, 1.0, slope)
    return annuity, jnp.where(plain, plain_weighted, weighted)


def _fraction_tail(level: Scalar, q: Scalar, square: Scalar) -> Scalar:
    """T in G = 1 / (c + q + 1² (κ² - q²) / T), T = c + 3q + 2² (κ² - q²) / (c + 5q + ...)."""

    def deeper(tail: Scalar, n: Scalar) -> tuple[Scalar, None]:
        return level + (2 * n - 1) * q + n**2 * square / tail, None

    depths = jnp.arange(_FRACTION_LEVELS, 1, -1, dtype=level.dtype)
    return jax.lax.scan(deeper, level + (2 * _FRACTION_LEVELS + 1) * q, depths)[0]


def _series(level: Scalar, kappa: Scalar, q: Scalar, used: Array) -> Scalar:
    """G from the incomplete beta function's expansion about its logarithmic singularity."""
    s = jnp.where(used, (level + kappa) / (2 * kappa), _SHIFT)
    epsilon = jnp.where(used, 2 * kappa / (kappa + q), 0.1)

    def earlier(total: Scalar, n: Scalar) -> tuple[Scalar, None]:
        return (n - s) * epsilon * (total + 1 / n) * (1 / n), None

    terms = jnp.arange(_SERIES_TERMS, 0, -1, dtype=s.dtype)
    total = jax.lax.scan(earlier, jnp.zeros_like(s), terms)[0]
    digamma_gap = 1 / (2 * s) + polynomial(_DIGAMMA_TAIL, 1 / s**2)
    beta = digamma_gap - jnp.log(s * epsilon) - np.euler_gamma - total
    return jnp.exp(-s * jnp.log1p(-epsilon)) * beta / (kappa + q)


def _lower(annuity: Scalar, level: Scalar, kappa: Scalar, q: Scalar) -> Scalar:
    """Undo the raising of s, by G(c) = ε / (c + κ) + (1 - ε) G(c + 2κ)."""
    epsilon = 2 * kappa / (kappa + q)

    def down(annuity: Scalar, n: Scalar) -> tuple[Scalar, None]:
        return epsilon / (level + (2 * n + 1) * kappa) + (1 - epsilon) * annuity, None

    return jax.lax.scan(down, annuity, jnp.arange(_SHIFT - 1, -1, -1, dtype=level.dtype))[0]


_COSH = tuple(1 / math.factorial(2 * n) for n in range(10))
_SINH = tuple(1 / math.factorial(2 * n + 1) for n in range(10))


def survivors(gamma: Scalar, slope: Scalar, level: Scalar, time: Scalar) -> tuple[Scalar, Scalar]:
    """E[exp(-∫ c + λX)] up to a time, and the rate of the survivors' exponential distribution."""
    square = 2 * slope * time**2
    early = square < 1
    small = jnp.where(early, square, 0.0)
    # Later on, cosh and sinh are carried without their common factor exp(κt).
    angle = jnp.sqrt(jnp.where(early, 1.0, square))
    cosh = jnp.where(early, polynomial(_COSH, small), (1 + jnp.exp(-2 * angle)) / 2)
    sinh_over_kappa = time * jnp.where(
        early, polynomial(_SINH, small), (1 - jnp.exp(-2 * angle)) / (2 * angle)
    )
    denominator = gamma * cosh + slope * sinh_over_kappa
    share = jnp.exp(-level * time - jnp.where(early, 0.0, angle)) * gamma / denominator
    return share, denominator / (2 * gamma * sinh_over_kappa + cosh)
