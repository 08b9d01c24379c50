"""Errors too costly to measure in the tests: the grid's, and Monte Carlo's time-step bias."""

import sys
from pathlib import Path

import jax
import numpy as np
from harness import print_table

import jaxins as ji

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from cases import REFERENCE, padded, reference_model

PATHS, YARDSTICK = 4_000_000, 200_000


def grid_errors():
    rows = []
    for name, case in REFERENCE.items():
        model, contract = reference_model(name)
        model = padded(model) if case["model"] == "step" else model
        errors = [
            ji.expected_return(model, contract, premium, ji.Grid()) / value - 1
            for premium, value in case["expected_return"]
        ]
        rows.append([name, f"{np.abs(np.array(errors)).max():.0e}"])
    print_table("`Grid()` on the reference cases", ["Case", "Relative error of VAR"], rows)


def time_step_bias():
    rows, solver = [], ji.MonteCarlo(jax.random.key(0), PATHS)
    for name in ("five steps", "ageing, 64 steps", "bessel"):
        premium, value = REFERENCE[name]["expected_return"][1]
        estimate = ji.estimate_return(*reference_model(name), premium, solver)
        unit = estimate.standard_error * np.sqrt(PATHS / YARDSTICK)
        rows.append(
            [name, f"{(estimate.value - value) / unit:+.2f} ± {estimate.standard_error / unit:.2f}"]
        )
    print_table(
        "Monte Carlo at default settings",
        ["Case", f"Bias, in standard errors of {YARDSTICK:,} paths"],
        rows,
    )


if __name__ == "__main__":
    grid_errors()
    time_step_bias()
