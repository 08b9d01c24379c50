"""A step of deaths and lapses has derivatives that are written by hand. Here they meet mpmath."""

import jax
import mpmath
import numpy as np
import pytest

from jaxins.solvers.grid.thinning import thinned


def exactly(masses, deaths, lapses):
    """The survivors' masses, and the two constant forces that give the same exits."""
    hazards = deaths + lapses
    staying = masses * np.array([mpmath.exp(-h) for h in hazards])
    exits = [np.sum((masses - staying) * rate / hazards) for rate in (deaths, lapses)]
    total = -mpmath.log(staying.sum())
    return np.array([*(staying / staying.sum()), *(total * x / sum(exits) for x in exits)])


def random_step(mortality, lapse):
    random = np.random.default_rng(0)
    masses, (deaths, lapses) = random.dirichlet(np.ones(6)), random.lognormal(0, 0.7, (2, 6))
    point = np.stack([masses, mortality * deaths, lapse * lapses])
    direction = point * random.normal(size=point.shape)
    direction[0] -= masses * direction[0].sum()  # The masses still add up to 1.
    return point, direction


@jax.jit
def with_slopes(point, direction):
    def step(point):
        return jax.numpy.concatenate(thinned(point[0], point[1:]))

    return jax.jvp(step, (point,), (direction,))


@pytest.mark.parametrize(("mortality", "lapse"), [(1e-9, 1e-8), (0.01, 0.1), (0.5, 2), (3, 900)])
def test_a_step_and_its_slopes(mortality, lapse):
    point, direction = random_step(mortality, lapse)
    with mpmath.workdps(60):
        exact, step = np.vectorize(mpmath.mpf)(point), mpmath.mpf(10) ** -20
        lower, middle, higher = (exact + x * direction for x in (-step, 0, step))
        for nudged in (lower, middle, higher):
            nudged[0] /= nudged[0].sum()
        expected = exactly(*middle), (exactly(*higher) - exactly(*lower)) / (2 * step)
    for found, wanted in zip(with_slopes(point, direction), expected, strict=True):
        np.testing.assert_allclose(found, wanted.astype(float), 1e-11, 1e-25)


def test_where_a_table_closes_the_slopes_are_those_of_the_step_as_it_is_taken():
    point, direction = random_step(0.01, 1e12)
    lower, higher = (with_slopes(point + x * direction, direction)[0] for x in (-1e-6, 1e-6))
    np.testing.assert_allclose(with_slopes(point, direction)[1], (higher - lower) / 2e-6, 1e-7)
