"""A book's prices on the host, as they are gathered from several methods."""

import numpy as np

from jaxins.engine.direct import Prices
from jaxins.fields.audit import Mask
from jaxins.status import Status


class Priced(Prices):
    @classmethod
    def blank(cls, count: int) -> "Priced":
        """Results for policies that are invalid until priced."""
        rates, returns, references = np.full((3, count), np.nan)
        return cls(rates, returns, references, np.full(count, Status.INVALID_INPUT, np.int8))

    def fill(self, members: Mask, results: Prices) -> None:
        for whole, part in zip(self, results, strict=True):
            whole[slice(None) if len(part) == len(whole) else members] = part
