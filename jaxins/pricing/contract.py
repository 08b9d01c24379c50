"""What is promised, and what is paid for it."""

from collections.abc import Iterator

from jaxtyping import ArrayLike

from jaxins.model.checks import POSITIVE, Checked, Requirement, Scalar, as_floats


class Contract(Checked):
    """Whole life: premiums flow continuously, and `sum_insured` is paid at the moment of death."""

    sum_insured: Scalar

    def __init__(self, sum_insured: ArrayLike = 1.0):
        self.sum_insured = as_floats(sum_insured, "Contract.sum_insured")

    def _requirements(self) -> Iterator[Requirement]:
        yield self._require("sum_insured", POSITIVE)
