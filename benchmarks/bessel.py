"""The squared Bessel model: `break_even` under `vmap`, against SciPy's `hyp2f1` and `brentq`."""

import math

import jax
import numpy as np
from harness import insist, print_table, race, timed
from scipy.optimize import brentq
from scipy.special import hyp2f1

import jaxins as ji

SETS, SCIPY_SAMPLE = 100_000, 20_000
REFERENCE, ELASTICITY = 0.05, 0.5


def scipy_premium(gamma, m, n, phi, rho, force):
    def unit_return(p):
        factor = (p / REFERENCE) ** ELASTICITY
        slope, level = m + phi * factor, force + n + rho * factor
        kappa = math.sqrt(2 * slope)
        h, s = kappa / 2, (level + kappa) / (2 * kappa)
        series = hyp2f1(1.0, s, s + 1, -(gamma - h) / (gamma + h))
        annuity = 2 * gamma / ((gamma + h) * (level + kappa)) * series
        return (p - n) * annuity - m * (1 - level * annuity) / slope

    return brentq(unit_return, n, 0.5, xtol=1e-16, rtol=1e-10)


@jax.jit
@jax.vmap
def jaxins_premiums(gamma, m, n, phi, rho, force):
    lapse = ji.PowerLapse(ji.AffineRate(phi, rho), REFERENCE, ELASTICITY)
    parts = ji.SquaredBessel(), ji.Exponential(gamma), ji.AffineRate(m, n), lapse
    return ji.break_even(ji.Model(*parts, ji.Interest(force=force)), ji.Contract()).premium


def main():
    uniform = np.random.default_rng(0).uniform
    m = uniform(0.002, 0.008, SETS)
    gamma, phi = 10 ** uniform(-1.5, 1.5, SETS), -m * uniform(0, 0.25, SETS)
    sets = (
        gamma,
        m,
        uniform(0.001, 0.01, SETS),
        phi,
        uniform(0.03, 0.1, SETS),
        uniform(0.01, 0.06, SETS),
    )
    sample = np.transpose(sets)[:SCIPY_SAMPLE].tolist()
    contenders = {
        "jaxins": lambda: jaxins_premiums(*sets),
        "SciPy": lambda: np.array([scipy_premium(*one) for one in sample]),
    }
    (cold, ours), (_, theirs) = map(timed, contenders.values())
    gap = np.max(np.abs(ours[:SCIPY_SAMPLE] / theirs - 1))
    insist(np.isfinite(ours).all() and gap < 1e-9, f"the premiums disagree by {gap}")
    warm = race(contenders, rounds=7)
    warm["SciPy"] *= SETS / SCIPY_SAMPLE
    print_table(
        f"Squared Bessel, {SETS:,} parameter sets (jaxins compiles in "
        f"{cold - warm['jaxins']:.1f} s; largest gap {gap:.0e})",
        ["", "Warm, s", "Times jaxins' time"],
        [[name, f"{s:.3g}", f"{s / warm['jaxins']:.1f}"] for name, s in warm.items()],
    )


if __name__ == "__main__":
    main()
