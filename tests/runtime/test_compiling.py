"""Memory is handed back just when a program has been compiled."""

import numpy as np
import pytest

from jaxins.runtime import compiling


@pytest.mark.parametrize("jit", [compiling.compiled, compiling.releasing_memory])
def test_only_a_call_that_compiles_releases_memory(jit, monkeypatch):
    released = []
    monkeypatch.setattr(compiling, "release_memory", lambda: released.append(size))
    doubled = jit(lambda x: 2 * x)
    for size in (3, 3, 4, 3, 4):
        assert doubled(np.ones(size)).tolist() == [2] * size
    assert released == [3, 4]
