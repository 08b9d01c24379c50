"""Overdispersion. A count of mean m has the variance dispersion · m · (1 + growth · m).

Growth stands for misfit in proportion to the rate. Left out, it would be taken for noise in every
cell, and the small counts of the young would be smoothed away to suit the large ones of the old.
"""

import numpy as np

_GROWTHS = np.append(0.0, np.geomspace(1e-2, 1e5, 36))  # Times the mean count.
_CLEARLY_BETTER = 15.0  # In twice the log likelihood.
_FEWEST_CELLS = 30


def dispersion_of(events: np.ndarray, expected: np.ndarray, used: float) -> float:
    """Pearson's estimate, with Fletcher's correction for sparse cells, or 1 from too few."""
    if len(events) - used < 2:
        return 1.0
    excess = events / expected - 1
    return excess**2 @ expected / (len(events) - used) / max(1 + excess.mean(), 0.5)


def growth_of(events: np.ndarray, expected: np.ndarray, least_dispersion: float) -> float:
    """By the normal likelihood of the residuals. It is 0 unless another is clearly better."""
    if len(events) < _FEWEST_CELLS:
        return 0.0
    growths = _GROWTHS / expected.mean()
    shapes = expected * (1 + growths[:, None] * expected)
    squares = (events - expected) ** 2 / shapes
    dispersions = np.maximum(squares.mean(axis=1, keepdims=True), least_dispersion)
    misfit = np.sum(squares / dispersions + np.log(dispersions * shapes), axis=1)
    is_clearly_better = misfit.min() < misfit[0] - _CLEARLY_BETTER
    return float(growths[misfit.argmin()]) if is_clearly_better else 0.0
