"""The plausible ranges of the assumptions that counts of deaths and lapses do not settle."""

from collections.abc import Iterator

import numpy as np

from jaxins.bases.basis import AbstractBasis
from jaxins.bases.renewals import DEFAULTS, HEALTH_EFFECTS
from jaxins.model.names import leaves_by_name, with_leaves

# By a number's last name: what it is called, and the ends of its range as multiples of it.
_RANGES = {
    "health_spread": ("health spread", 0.75, 1.25),
    "std": ("health spread", 0.4, 2.0),
    "volatility": ("volatility", 0.4, 2.0),
    "selectivity": ("selectivity", 0.1, 2.0),
    "elasticity": ("elasticity", 0.5, 2.0),
    "health_effect": ("health effect β", *(x / DEFAULTS["health_effect"] for x in HEALTH_EFFECTS)),
    "inert": ("inert share", 0.0, 2.0),
    "effectiveness": ("effectiveness", 0.75, 1.15),
}


def at_range_ends(basis: AbstractBasis) -> Iterator[tuple[str, float, float, AbstractBasis]]:
    """Each assumption's name, its stated value, an end of its range, and the basis there."""
    leaves = leaves_by_name(basis)
    for field, (name, *multiples) in _RANGES.items():
        own = {path: x for path, x in leaves.items() if path.endswith(f".{field}") and np.any(x)}
        most = 1.0 if field in ("inert", "effectiveness") else np.inf
        for multiple in multiples if own else ():
            moved = {p: np.minimum(x * multiple, most).astype(x.dtype) for p, x in own.items()}
            stated, tried = (float(np.ravel(next(iter(x.values())))[0]) for x in (own, moved))
            yield name, stated, tried, with_leaves(basis, moved)
