"""The step model in 120-digit arithmetic, straight from the matching conditions.

It shares no code with the library: one dense solve for the coefficients of the exponentials, which
may be complex, and textbook integrals for the populations.
"""

import mpmath as mp

mp.mp.dps = 120
_NUDGE = mp.mpf(10) ** -45  # Moves a case off a removable singularity, far below float64's notice.


def present_value(edges, killing, flow, drift, volatility, population):
    """E[z(X)], where volatility² / 2 · z'' + drift · z' - killing · z = -flow."""
    edges = [mp.mpf(edge) for edge in edges]
    killing = [k + _NUDGE for k in killing]
    b, s = mp.mpf(drift), (mp.mpf(volatility) + mp.mpf(10) ** -20) ** 2 / 2
    levels = [g / k for g, k in zip(flow, killing, strict=True)]
    modes = []  # (step, exponent, the edge at which it is 1)
    for i, k in enumerate(killing):
        root = mp.sqrt(b * b + 4 * s * k)
        if i < len(edges):
            modes.append((i, (-b + root) / (2 * s), edges[i]))
        if i > 0:
            modes.append((i, (-b - root) / (2 * s), edges[i - 1]))
    matrix, jumps = mp.zeros(len(modes)), mp.zeros(len(modes), 1)
    for j, edge in enumerate(edges):
        jumps[2 * j] = levels[j + 1] - levels[j]
        for column, (i, exponent, anchor) in enumerate(modes):
            if i in (j, j + 1):
                value = (1 if i == j else -1) * mp.exp(exponent * (edge - anchor))
                matrix[2 * j, column], matrix[2 * j + 1, column] = value, s * exponent * value
    coefficients = mp.lu_solve(matrix, jumps) if modes else []
    ends = [-mp.inf, *edges, mp.inf]
    total = sum(_mean(population, ends[i], ends[i + 1], 0, 0) * g for i, g in enumerate(levels))
    for c, (i, exponent, anchor) in zip(coefficients, modes, strict=True):
        total += c * _mean(population, ends[i], ends[i + 1], exponent, anchor)
    return total


def _mean(population, lower, upper, exponent, anchor):
    """E[exp(exponent · (X - anchor)); lower < X ≤ upper]."""
    kind, *parameters = population
    if kind == "point":
        return _mean(("points", parameters, [1]), lower, upper, exponent, anchor)
    if kind == "points":
        lives = [(x, w) for x, w in zip(*parameters, strict=True) if lower < x <= upper]
        return sum(w * mp.exp(exponent * (x - anchor)) for x, w in lives) / mp.fsum(parameters[1])
    if kind == "normal":
        mean, std = map(mp.mpf, parameters)
        peak = mean + exponent * std**2
        side = 1 if lower > mp.re(peak) else -1

        def tail(end):
            if mp.isinf(end):
                return 0 if side * end > 0 else 1
            return mp.erfc(side * (end - peak) / (std * mp.sqrt(2))) / 2

        scale = mp.exp(exponent * (mean - anchor) + (exponent * std) ** 2 / 2)
        return scale * side * (tail(lower) - tail(upper))
    rate = mp.mpf(parameters[0]) + _NUDGE
    lower = max(lower, 0)
    if upper <= lower:
        return 0

    def primitive(x):
        return 0 if mp.isinf(x) else mp.exp(exponent * (x - anchor) - rate * x) / (exponent - rate)

    return rate * (primitive(upper) - primitive(lower))


def unit_return(case, premium):
    """VAR per unit of sum insured, for the keyword arguments of `cases.step_model`."""
    factor = (mp.mpf(premium) / case["reference"]) ** case["elasticity"]
    rates = zip(case["mortality"], case["lapse"], strict=True)
    killing = [mp.mpf(case["force"]) + death + factor * lapse for death, lapse in rates]
    flow = [mp.mpf(premium) - death for death in case["mortality"]]
    motion = case["drift"], case["volatility"]
    return mp.re(present_value(case["edges"], killing, flow, *motion, case["population"]))


def derivative(function, at, order=1):
    return mp.diff(function, mp.mpf(at), order, h=mp.mpf(10) ** -13)
