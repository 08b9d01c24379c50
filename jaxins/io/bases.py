"""Find a basis by name."""

from jaxins.errors import InputError
from jaxins.portfolio.basis import AbstractBasis
from jaxins.portfolio.standard import standard_basis

BUILT_IN = {"standard": standard_basis}


def load_basis(source: str) -> AbstractBasis:
    """A built-in basis. There is one, "standard", and it is illustrative."""
    if source not in BUILT_IN:
        raise InputError(f"there is no basis {source!r}; built in: {', '.join(BUILT_IN)}")
    return BUILT_IN[source]()
