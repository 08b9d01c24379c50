"""Every example runs, and shows what it says."""

import runpy
from pathlib import Path
from unittest import mock

import numpy as np

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, *arguments):
    with mock.patch("sys.argv", [name, *map(str, arguments)]):
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def test_thermodynamic_limit():
    example = run("thermodynamic_limit.py")
    gaps, spreads = np.abs(np.transpose(example["rows"]))
    assert np.all(np.diff(gaps) < 0) and gaps[-1] < 1e-4
    np.testing.assert_allclose(spreads[:-1] / spreads[1:], np.sqrt(10), rtol=0.35)


def test_three_zeros():
    example = run("three_zeros.py")
    assert np.isfinite(example["zeros"]).sum() == 3
    assert np.count_nonzero(np.diff(np.sign(example["returns"]))) == 3


def test_health_and_finances():
    example = run("health_and_finances.py")
    assert abs(example["check"].value) < 4 * example["check"].standard_error


def test_the_readme_example():
    code = (EXAMPLES.parent / "README.md").read_text().split("```python")[1].split("```")[0]
    names = {}
    exec(code, names)
    assert 100 < names["premium"] < 15_000 and np.all(names["slopes"] > 0)
