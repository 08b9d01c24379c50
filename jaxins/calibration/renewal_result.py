"""What a study of premium jumps can tell, and the basis and the tables that its fit gives."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np
import polars as pl

from jaxins.bases.basis import Rates
from jaxins.bases.classes import ClassTable
from jaxins.bases.factors import Factor
from jaxins.bases.renewals import DEFAULTS, HEALTH_EFFECTS
from jaxins.bases.tables import TableBasis, Tables, anchored_basis
from jaxins.calibration import diagnostics
from jaxins.calibration.cohorts import factors_of
from jaxins.calibration.experience import EVENTS, Experience
from jaxins.calibration.identify import PARAMETER_COLUMNS, Z_95
from jaxins.calibration.renewal import (
    Conventions,
    Estimate,
    Study,
    Unknowns,
    estimate,
    lapse_forces,
    natural,
    unbounded,
)
from jaxins.errors import InputError
from jaxins.model.checks import NON_NEGATIVE, POSITIVE, Requirement, as_floats, enforce
from jaxins.model.names import is_named
from jaxins.model.renewal import BY_ROUND
from jaxins.model.table import Table
from jaxins.pricing.timing import LAPSE_TIMINGS

_OF_HEALTH = ("health_spread", "selectivity", "elasticity")
_ASSUMED = (*_OF_HEALTH, "health_effect", "yearly_rise")
# For each round's numbers: where a fit starts, and the prior's spread on the free scale.
_PRIORS = {
    "tolerance": ([1.0, 1.5, 2.5, 3.5], 2.0),
    "age_slope": ([0.0] * 4, 0.5),
    "scatter": ([0.7] * 4, 0.5),
    "inert": (DEFAULTS["inert"], 1.5),
}
_ROUND_NAMES = ("at the rise", "a year later", "two years later", "each later year")
_OLDEST_ISSUE_AGE = 120


def fit_renewal(
    experience: Experience,
    mortality: Tables | None,
    lapse: Tables | None,
    interest: Rates,
    *,
    assume: Mapping[str, float],
    freeze: Sequence[str],
    free: Sequence[str],
    lapse_timing: str,
    grace_days: float | None,
    reference_rate: float | None,
    most_steps: int,
    progress: Callable[[int, float], None] | None,
) -> "RenewalCalibration":
    """See `calibrate`."""
    if mortality is None:
        raise InputError(
            "a study with premium jumps needs a select table at which to hold mortality, "
            "as --mortality or mortality="
        )
    for name, value in assume.items():
        if name not in _ASSUMED:
            raise InputError(
                f"with premium jumps, assume takes {', '.join(_ASSUMED)}, not {name!r}"
            )
        rule = POSITIVE if name == "health_effect" else NON_NEGATIVE
        enforce(Requirement(name, as_floats(value, name), rule))
    for name in set(free) - {"inert"}:
        raise InputError(f"with premium jumps, only inert can be freed, not {name!r}")
    if (timing := str(lapse_timing).replace("-", "_")) not in LAPSE_TIMINGS:
        raise InputError(f"lapse_timing must be continuous or due_dates, not {lapse_timing!r}")
    stated: Any = {name: assume[name] for name in _OF_HEALTH if name in assume}
    basis = anchored_basis(
        mortality,
        float(-np.expm1(-1)) if lapse is None else lapse,
        interest,
        reference_rate=reference_rate,
        renewal="predicted",
        grace_days=grace_days,
        **stated,
    )
    for column in set(basis.class_columns) - set(experience.classes):
        raise InputError(f"the tables are by {column}, but the experience is not")
    cells = experience.cells
    ordinary = cells.filter(pl.col("policy_year") < pl.col("level_term"), pl.col("lapses") > 0)
    if lapse is None and ordinary.is_empty():
        raise InputError(
            "the experience has no lapses before the last level year; give a table or rate at "
            "which to hold ordinary lapse, as --lapse or lapse="
        )
    observed = np.unique(ordinary["policy_year"]) - 1 if lapse is None else np.zeros(1, int)
    factors = factors_of(cells, (*experience.classes, *experience.factors))
    unknowns = _unknowns(
        experience, ordinary if lapse is None else None, factors, assume, freeze, free
    )
    rise = float(assume.get("yearly_rise", 0.0))
    conventions = Conventions(experience.initial_exposure, timing == "due_dates", rise)
    study = Study.of(basis, experience, factors, observed, conventions)
    found = estimate(study, experience, unknowns, most_steps, progress)
    return RenewalCalibration(
        experience, basis, lapse is None, factors, observed, conventions, unknowns, found
    )


def _unknowns(
    experience: Experience,
    ordinary: pl.DataFrame | None,
    factors: tuple[Factor, ...],
    assume: Mapping[str, float],
    freeze: Sequence[str],
    freed: Sequence[str],
) -> Unknowns:
    """`ordinary` has the cells that tell of ordinary lapse, unless that is held."""
    cells, since = experience.cells, pl.col("policy_year") - pl.col("level_term")
    risen = cells.filter(pl.col("premium_jump") > 1, since >= 0)
    lags = risen.drop_nulls("lapses").select(since.clip(0, len(_ROUND_NAMES) - 1)).to_series()
    if not (seen := np.isin(np.arange(len(_ROUND_NAMES)), lags))[0]:
        raise InputError("the experience has no lapses in the last level year before a rise")
    by_age, parts = np.ptp(cells["issue_age"].to_numpy()) >= 5, {}
    has_deaths = bool(risen.filter(since > 0)["deaths"].sum()) and "health_effect" not in assume
    # The inert dilute the selection, so lapses alone are not left to choose their share.
    told = {"age_slope": by_age, "inert": has_deaths or "inert" in freed}
    for name, (start, spread) in _PRIORS.items():
        free = seen & told.get(name, True)
        parts[f"renewal.{name}"] = np.where(free, start, DEFAULTS[name]), spread * free
    beta = assume.get("health_effect", DEFAULTS["health_effect"])
    parts["renewal.health_effect"] = beta, 1.5 * has_deaths
    parts["mortality_level"] = 1.0, 1.0 * bool(cells.filter(since <= 0)["deaths"].sum())
    parts["lapse.force"], parts["lapse.age_slope"] = (np.ones(1), 0.0), (0.0, 0.0)
    if ordinary is not None:
        totals = ordinary.group_by("policy_year").agg(pl.sum("lapses") / pl.sum("exposure"))
        parts["lapse.force"] = totals.sort("policy_year")["lapses"].to_numpy(), 3.0
        parts["lapse.age_slope"] = 0.0, 1.0 * by_age
    for column, levels, *_ in factors:
        is_class, ones = column in experience.classes, np.ones(len(levels) - 1)
        if not is_class or ordinary is not None:
            parts[f"factor.{column}"] = ones, 2.0
        if not is_class:
            parts[f"renewal_factor.{column}"] = ones, 2.0
    for name in freeze:
        if not (named := [path for path in parts if is_named(path, name)]):
            raise InputError(f"the renewal has no part {name!r}; its parts are {', '.join(parts)}")
        for path in named:
            parts[path] = DEFAULTS.get(path.removeprefix("renewal."), parts[path][0]), 0.0
    return Unknowns(
        {name: unbounded(name, start) for name, (start, _) in parts.items()},
        {name: spread for name, (_, spread) in parts.items()},
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RenewalCalibration(diagnostics.AbstractCalibration):
    """The result of `calibrate` on a study with premium jumps. All classes share one renewal."""

    experience: Experience
    _held: TableBasis
    _fits_lapse: bool
    _factors: tuple[Factor, ...]
    _observed: np.ndarray
    _conventions: Conventions
    _unknowns: Unknowns
    _estimate: Estimate

    @property
    def message(self) -> str:
        failure = "the fit did not converge; allow more steps, or freeze some of its parts"
        return diagnostics.CONVERGED if self._estimate.converged else failure

    @functools.cached_property
    def basis(self) -> TableBasis:
        """The held mortality, the ordinary lapse and the renewal, for any job or `save_basis`."""
        self._require_convergence()
        with jax.enable_x64(True):
            numbers, held = self._estimate.numbers, self._held
            renewal = dataclasses.replace(
                held.renewal,  # type: ignore[type-var]
                **{name: numbers[f"renewal.{name}"] for name in (*BY_ROUND, "health_effect")},
                largest_jump=self.experience.cells["premium_jump"].max(),
            )
            factors = tuple(
                Factor.of(
                    column,
                    levels,
                    *(np.append(1, numbers[f"{k}.{column}"]) for k in ("factor", "renewal_factor")),
                )
                for column, levels, *_ in self._factors
                if column in self.experience.factors
            )
            study = self.experience.describe()["Cells"].replace(":", " cells:")
            return dataclasses.replace(
                held,
                lapse=self._lapse_tables(numbers) if self._fits_lapse else held.lapse,
                renewal=renewal,
                factors=factors,
                notes=held.notes | {"Basis": f"fitted to {study}"} | self._assumed(),
            )

    def _lapse_tables(self, numbers: Mapping[str, Any]) -> tuple[ClassTable, ...]:
        """One for each class, and the whole study's for a policy of another."""
        seen, classes = self.experience.cells["issue_age"].to_numpy(), self.experience.classes
        ages = np.arange(_OLDEST_ISSUE_AGE + 1).clip(seen.min() // 1, -(-seen.max() // 1))
        forces, tables = lapse_forces(numbers, self._observed, ages), []
        for cells in self.experience.by_class():
            labels, factor = {column: cells[column][0] for column in classes}, 1.0
            for column, levels, *_ in self._factors[: len(classes)]:
                factor *= np.append(1, numbers[f"factor.{column}"])[levels.index(labels[column])]
            rates = -np.expm1(-forces * factor)
            table = Table("ordinary lapse, as fitted", "lapse", first_issue_age=0, by_year=rates)
            tables.append(ClassTable(table, labels))
        return tuple(tables)

    @functools.cached_property
    def parameters(self) -> pl.DataFrame:
        """Every number of the fit. Only those whose `source` is "fitted" have an interval."""
        entries: dict[str, Sequence[str]] = {f"renewal.{name}": _ROUND_NAMES for name in BY_ROUND}
        entries["lapse.force"] = tuple(f"year {year + 1}" for year in self._observed)
        for column, levels, *_ in self._factors:
            entries |= {f"{kind}.{column}": levels[1:] for kind in ("factor", "renewal_factor")}
        rows, priors = [], self._unknowns.named(self._unknowns.flat(self._unknowns.spreads))
        with jax.enable_x64(True):
            for name, values in self._estimate.values.items():
                if name.startswith("lapse.") and not self._fits_lapse:
                    continue
                columns = map(np.ravel, (values, self._estimate.errors[name], priors[name]))
                for entry, value, error, prior in zip(
                    entries.get(name, [""]), *columns, strict=True
                ):
                    source = (
                        "held" if not prior else "undetermined" if error > 0.7 * prior else "fitted"
                    )
                    source = source if self.converged or not prior else "not converged"
                    middle, slope = jax.jvp(functools.partial(natural, name), (value,), (error,))
                    ends = natural(name, value + np.array([-Z_95, Z_95]) * error)
                    bounds = map(float, (slope, *ends)) if source == "fitted" else [None] * 3
                    rows.append((name, entry, float(middle), *bounds, source))
        return pl.DataFrame(rows, PARAMETER_COLUMNS, orient="row")

    def predict(self, experience: Experience) -> pl.DataFrame:
        """The table of `residuals` for any experience, such as a part that was left out."""
        self._require_classes(experience)
        if not experience.has_jumps:
            raise InputError("the experience needs the columns level_term and premium_jump")
        conventions = self._conventions._replace(initial_exposure=experience.initial_exposure)
        with jax.enable_x64(True):
            study = Study.of(self._held, experience, self._factors, self._observed, conventions)
            rates = np.asarray(eqx.filter_jit(Study.rates)(study, self._estimate.numbers))
        return diagnostics.residuals(
            experience.cells, rates, self._estimate.dispersion, np.zeros(2)
        )

    def describe(self) -> dict[str, str]:
        """The fit, and what the data could not tell, in words."""
        facts, deviances = {"Fit": self.message}, self.deviance
        for events, scatter in zip(EVENTS, self._estimate.dispersion, strict=True):
            if events in deviances:
                count = self.experience.cells[events].count()
                facts[events.capitalize()] = (
                    f"deviance {deviances[events]:,.1f} on {count:,} cells; "
                    f"dispersion {scatter:.3g}"
                )
        shown = self.parameters.filter(pl.col("entry").is_in(_ROUND_NAMES[1:]).not_())
        held = {"Mortality": "held at " + "; ".join(x.table.name for x in self._held.mortality)}
        return facts | diagnostics.described(shown) | held | self._held.notes | self._assumed()

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("a renewal's fit has no single model; price with its basis instead")

    model = interval = premium = assumption_ranges = _refuse

    def _assumed(self) -> dict[str, str]:
        rise, facts = self._conventions.yearly_rise, {}
        beta = self.parameters.row(by_predicate=pl.col("parameter") == "renewal.health_effect")
        if beta[-1] != "fitted":
            low, high = HEALTH_EFFECTS
            facts["Health effect (β, beta)"] = (
                f"held at {beta[2]:.3g} (plausibly {low:g} to {high:g}): "
                "only deaths after a renewal can tell it"
            ).replace("held", beta[-1])
        if not np.any(self._unknowns.spreads["renewal.inert"]):
            facts["Inert share"] = (
                f"held at {DEFAULTS['inert'][0]:.0%}: those who ignore the price dilute the "
                "selection, so it is fitted only with deaths, or if freed"
            )
        facts["Yearly rise"] = f"held at {100 * rise:g}% after the jump" + (
            ". Any later rises in the study are then part of the fitted lapse, and a schedule "
            "that holds them counts them twice; state them with --assume yearly_rise=RATE"
        ) * (not rise)
        return facts
