"""What moves a book's break-even premium, and how much of that comes back through lapse."""

from pathlib import Path

import jax

import jaxins as ji

jax.config.update("jax_enable_x64", True)

policies = ji.read_policies(Path(__file__).with_name("policies.csv"))
found = ji.sensitivities(ji.load_basis("standard"), policies)
print(found.total.select("parameter", "entry", "direct", "feedback", "premium_per_percent").head(8))
print(found.interest_risk(total=True))
