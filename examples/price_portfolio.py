"""Price a file of policies as 20-year term cover with expenses, on the built-in fitted basis."""

from pathlib import Path

import jax

import jaxins as ji

jax.config.update("jax_enable_x64", True)

policies = ji.read_policies(Path(__file__).with_name("policies.csv"))
contract = ji.Contract(frequency=1, term=20, initial_expense=300, policy_expense=60)
priced = ji.price_portfolio(ji.load_basis("us-whole-life"), policies, contract=contract)
print(priced.select("policy_id", "issue_age", "sex", "sum_insured", "break_even_premium"))
