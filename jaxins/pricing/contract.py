"""What is promised, and what is paid for it."""

from collections.abc import Iterator

import equinox as eqx
from jaxtyping import ArrayLike

from jaxins.model.checks import POSITIVE, Checked, Requirement, Scalar, as_count, as_floats


class Contract(Checked):
    """Whole life: premiums flow continuously, and `sum_insured` is paid at the moment of death.

    With `frequency=m`, premiums are due in advance m times a year, and claims at the end of that
    period. A premium is always an amount per year.
    """

    sum_insured: Scalar
    frequency: int | None = eqx.field(static=True)

    def __init__(self, sum_insured: ArrayLike = 1.0, frequency: int | None = None):
        self.frequency = None if frequency is None else as_count(frequency, "Contract.frequency")
        self.sum_insured = as_floats(sum_insured, "Contract.sum_insured")

    def _requirements(self) -> Iterator[Requirement]:
        yield self._require("sum_insured", POSITIVE)
