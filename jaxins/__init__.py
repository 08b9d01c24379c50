"""Differentiable life-insurance pricing with selective lapse.

Names load on first use, so that importing jaxins costs nothing and changes no JAX setting.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": ("InputError", "InputWarning"),
    "status": ("Status",),
    "model.health": ("BrownianMotion", "Diffusion", "OrnsteinUhlenbeck", "SquaredBessel"),
    "model.interest": ("Interest",),
    "model.lapse": ("LinearLapse", "PowerLapse", "SaturatingLapse"),
    "model.model": ("Model",),
    "model.population": ("Exponential", "Normal", "Point", "Points"),
    "model.rates": ("AffineRate", "StepRate"),
    "solvers.steps.block": ("BlockMatrix",),
    "solvers.steps.delta": ("DeltaSeries",),
    "solvers.grid.solver": ("Grid",),
    "solvers.bessel.hypergeometric": ("Hypergeometric",),
    "solvers.monte_carlo.solver": ("MonteCarlo",),
    "solvers.steps.sweep": ("Sweep",),
    "pricing.break_even": ("BreakEven", "all_break_evens", "break_even"),
    "pricing.contract": ("Contract",),
    "pricing.cash_flows": ("cash_flows", "reserves"),
    "pricing.reprice": ("reprice",),
    "pricing.cohort": ("cohort_return", "simulate_cohorts"),
    "pricing.estimate": ("estimate_return",),
    "pricing.maximum": ("best_premium",),
    "pricing.negative_lapse": ("negative_lapse_share",),
    "pricing.project": ("health_density", "project"),
    "pricing.surrender": ("surrender_cost",),
    "pricing.value": ("expected_return",),
    "portfolio.price": ("price_portfolio",),
    "portfolio.differentiable": ("book_value", "prepare_book"),
    "portfolio.value": ("portfolio_cash_flows", "value_portfolio"),
    "portfolio.rates": ("rate_card",),
    "portfolio.optimise": ("optimise_prices",),
    "report.prices": ("plot_prices", "plot_renewal"),
    "io.improvement": ("read_improvement",),
    "io.rate_tables": ("read_rates",),
    "portfolio.sensitivities": ("sensitivities",),
    "engine.shocks": ("Scenario",),
    "portfolio.stress": ("stress",),
    "bases.attained_age": ("attained_age_basis",),
    "bases.tables": ("anchored_basis",),
    "calibration.experience": ("Experience", "experience_from_cells"),
    "calibration.exposure": ("experience_from_policies",),
    "calibration.published": ("experience_from_tables",),
    "calibration.fit": ("calibrate",),
    "io.experience": ("read_experience",),
    "io.bases": ("load_basis", "save_basis"),
    "io.curves": ("read_curve",),
    "io.policies": ("read_policies",),
    "io.tables": ("read_table",),
    "report.plots": (
        "plot_actual_to_expected",
        "plot_cohort",
        "plot_health",
        "plot_repricing",
        "plot_return",
        "plot_sensitivities",
    ),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxins' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"jaxins.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
