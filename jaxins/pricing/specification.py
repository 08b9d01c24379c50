"""The cash flows of every contract. A user's own payments are valued in just the same way.

Each is an event and a formula, and the expenses are reported together.
`pricing/policy.py` defines the names, and `pricing/timing.py` how often and when each event comes.

A formula here must be a product of terms, as `engine/series.py` values it once for all the
policies that differ only in those.
"""

import functools

from jaxins.pricing.payments import BuiltIn, Payments, in_order


@functools.cache
def built_in() -> Payments:
    return in_order(
        {
            "premiums": BuiltIn("due_date", "premium", kind="premium"),
            "claims": BuiltIn("death", "cover", kind="benefit"),
            "surrenders": BuiltIn("lapse", "cash_value", kind="benefit"),
            "maturities": BuiltIn("expiry", "maturity_benefit", kind="benefit"),
            "premium_expense": BuiltIn("due_date", "premium_expense * premium", kind="expense"),
            "initial_expense": BuiltIn("issue", "initial_expense", kind="expense"),
            "policy_expense": BuiltIn("due_date", "policy_expense", kind="expense", inflates=True),
            "claim_expense": BuiltIn("death", "claim_expense", kind="expense", inflates=True),
        }
    )
