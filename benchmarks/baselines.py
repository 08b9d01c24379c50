"""Whole-life premiums on the step model as a skilled user of Numba or of SciPy would write them."""

import math

import numba
import numpy as np
from scipy.linalg.lapack import dgtsv
from scipy.optimize import brentq

# Every fast-math flag except those that assume there is no infinity or NaN.
FAST = {"nsz", "arcp", "contract", "afn", "reassoc"}


@numba.njit(fastmath=FAST, error_model="numpy", inline="always")
def _sweep(p, x, own, multiplier, edges, widths, ratios, mortality, lapse, scalars):
    """The recurrence of jaxins' kernel: one square root and one exponential a step."""
    b, s, force, reference, elasticity = scalars
    factor, last = (p / reference) ** elasticity, len(edges)
    gain = offset = weight = total = 0.0
    for i in range(last + 1):
        death = multiplier * mortality[i]
        k = force + death + factor * lapse[i]
        root = math.sqrt(b * b + 4 * s * k)
        carry = (b + root) / 2
        slow, level = k / carry, (p - death) / k
        slow_decay = math.exp(-slow * widths[i]) if 0 < i < last else 0.0
        fast_decay = slow_decay * ratios[i]
        mass = slow_mean = fast_mean = 0.0
        if i == own:
            mass = 1.0
            slow_mean = math.exp(-slow * (edges[i] - x)) if i < last else 0.0
            fast_mean = math.exp(-carry / s * (x - edges[i - 1])) if i > 0 else 0.0
        coupling = (s * slow - gain) * slow_decay
        inverse_pivot = 1 / (carry + gain + coupling * fast_decay)
        v_gain = coupling * inverse_pivot
        v_offset = -((gain + coupling) * level + offset) * inverse_pivot
        u_weight = weight * slow_decay + slow_mean
        v_weight = weight + fast_mean - u_weight * fast_decay
        total += (weight + mass - u_weight) * level + v_weight * v_offset
        weight = u_weight + v_weight * v_gain
        gain = s * slow - root * fast_decay * v_gain
        offset = -s * slow * level - root * fast_decay * v_offset
    return total


@numba.njit(parallel=True, fastmath=FAST, error_model="numpy")
def numba_rates(ages, multipliers, edges, mortality, lapse, scalars):
    """The secant method from the mortality 20 years on. Returns the rates and the sweeps used."""
    widths = np.zeros(len(mortality))
    widths[1:-1] = np.diff(edges)
    ratios = np.exp(-scalars[0] * widths / scalars[1])
    rates, sweeps = np.empty(len(ages)), 0
    for n in numba.prange(len(ages)):
        x, multiplier = ages[n], multipliers[n]
        own = np.searchsorted(edges, x)
        p = multiplier * mortality[np.searchsorted(edges, x + 20)] * 0.6
        before = value_before = 0.0
        for sweep in range(40):
            value = _sweep(p, x, own, multiplier, edges, widths, ratios, mortality, lapse, scalars)
            sweeps += 1
            slope = (value - value_before) / (p - before) if sweep else 1 / (0.1 + p)
            step, spacing = value / slope, abs(p - before)
            before, value_before, p = p, value, max(p - step, p / 4)
            if sweep and abs(step) * spacing < 2e-11 * p * p:  # The secant's own error estimate.
                break
        rates[n] = p
    return rates, sweeps


def scipy_rates(ages, multipliers, edges, mortality, lapse, scalars):
    """Brent's method on a tridiagonal solve for z at the edges."""
    b, s, force, reference, elasticity = scalars
    widths = np.concatenate([[np.inf], np.diff(edges), [np.inf]])

    def unit_return(p, x, own, death):
        k = force + death + lapse * (p / reference) ** elasticity
        root = np.sqrt(b * b + 4 * s * k)
        slow, fast, level = 2 * k / (b + root), (b + root) / (2 * s), (p - death) / k
        up, down = np.exp(-slow * widths), np.exp(-fast * widths)
        both = up * down
        scale = 1 / (1 - both)
        # On each step, z' at either end in terms of z - level at both ends.
        left_left, left_right = -(fast + slow * both) * scale, (slow + fast) * up * scale
        right_left, right_right = -(slow + fast) * down * scale, (slow + fast * both) * scale
        right_side = ((right_left + right_right) * level)[:-1] - ((left_left + left_right) * level)[
            1:
        ]
        diagonal = right_right[:-1] - left_left[1:]
        z = dgtsv(right_left[1:-1], diagonal, -left_right[1:-1], right_side)[3]
        left, right = z[own - 1] - level[own], z[own] - level[own]
        u, v = (right - down[own] * left) * scale[own], (left - up[own] * right) * scale[own]
        rise, fall = slow[own] * (x - edges[own]), fast[own] * (edges[own - 1] - x)
        return level[own] + u * math.exp(rise) + v * math.exp(fall)

    rates = np.empty(len(ages))
    for n, (x, multiplier) in enumerate(zip(ages, multipliers, strict=True)):
        own, death = np.searchsorted(edges, x), multiplier * mortality
        rates[n] = brentq(unit_return, death[own - 1], death[-1], (x, own, death), 1e-16, 1e-10)
    return rates
