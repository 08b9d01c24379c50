"""lifelib's 10,000 term policies: pricing on anchored tables, against its `BasicTerm_M`."""

from pathlib import Path

import lifelib
import modelx
from harness import insist, print_table, race, timed

import jaxins as ji

MODEL = Path(lifelib.__file__).parent / "libraries" / "basiclife" / "BasicTerm_M"


def lifelib_projection():
    peer = modelx.read_model(MODEL)

    def projection():
        peer.Projection.clear_all()  # Or it would answer from its cache.
        return peer.Projection.result_pv()

    return projection


def main():
    policies = ji.read_policies(MODEL / "model_point_table.xlsx")
    mortality = {"sex=M": ji.read_table("soa:3265"), "sex=F": ji.read_table("soa:3266")}
    basis = ji.anchored_basis(mortality, ji.read_table("soa:1539"), 0.04)
    plain = ji.Contract(frequency=12)
    loaded = ji.Contract(
        frequency=12, initial_expense=300, policy_expense=60, premium_expense=[1, 0]
    )

    def pricing(contract):
        return lambda: ji.price_portfolio(basis, policies, contract=contract)

    contenders = {
        "jaxins": pricing(plain),
        "jaxins, with expenses that make every policy distinct": pricing(loaded),
        "lifelib `BasicTerm_M`": lifelib_projection(),
    }
    first = {name: timed(function) for name, function in contenders.items()}
    for name, (_, result) in first.items():
        insist(len(result) == 10_000, f"{name} did not do the 10,000 policies")
        insist("lifelib" in name or (result["status"] == "ok").all(), f"{name} failed on a policy")
    warm = race(contenders, rounds=5)
    print_table(
        "10,000 term policies, monthly",
        ["", "Warm, s", "Times jaxins' time", "First run, s"],
        [
            [name, f"{seconds:.3g}", f"{seconds / warm['jaxins']:.1f}", f"{first[name][0]:.1f}"]
            for name, seconds in warm.items()
        ],
    )


if __name__ == "__main__":
    main()
