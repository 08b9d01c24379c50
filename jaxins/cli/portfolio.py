"""What the commands on a file of policies share: stream it, name bad rows, write the results."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxins.bases.columns import CLASS_ALIASES, DATES, recognise, standard_name
from jaxins.cli.basis import BasisOptions
from jaxins.cli.book import InForceOptions
from jaxins.cli.contract import ContractOptions
from jaxins.cli.display import print_section, warn, working
from jaxins.cli.files import FileOptions
from jaxins.cli.record import Facts, run_record
from jaxins.errors import InputError, listing

if TYPE_CHECKING:
    import polars as pl

    from jaxins.bases.basis import AbstractBasis
    from jaxins.io.policies import PolicyFile

_MOST_PROBLEMS = 100


@dataclasses.dataclass
class PortfolioOptions:
    portfolio: Annotated[Path, typer.Argument(help="Policies in CSV, xlsx or Parquet.")]
    keep_going: Annotated[
        bool, typer.Option("--keep-going", help="Write the results even if some rows are bad.")
    ] = False


class Job:
    """One pass over a file of policies."""

    def __init__(
        self,
        source: PortfolioOptions,
        basis: BasisOptions,
        terms: ContractOptions,
        in_force: InForceOptions,
        files: FileOptions,
        conventions: Facts,
        outputs: list[Path | None],
        is_valuation: bool = False,
        needed: Sequence[str] = (),
    ):
        import jax

        from jaxins.bases.policies import known_columns, without_ignored
        from jaxins.engine.devices import describe_devices
        from jaxins.engine.options import Options
        from jaxins.io.policies import policy_batches
        from jaxins.io.reading import Reading
        from jaxins.io.results import check_destination

        for path in filter(None, outputs):
            check_destination(path, [source.portfolio, *basis.files(), *in_force.files()])
        self.source, self.basis, self.contract = source, basis.build(files), terms.build()
        self.options: Any = in_force.build(files, "valuation" if is_valuation else "issue")
        self.options["ignore"] = files.ignored
        self._options = Options(**self.options)
        dated = bool(in_force.valuation_date or getattr(self.basis, "table_year", None))
        self._batches = policy_batches(source.portfolio, Reading(**files.main()), dated)
        self._next: PolicyFile | None = next(self._batches)
        self.writes = jax.process_index() == 0
        self.rows, self.left_out, self.ended, self._failed = 0, 0, 0, 0
        self._problems: list[str] = []
        classes = *self.basis.class_columns, *self._options.class_columns
        found = known_columns(
            without_ignored(self._next.frame.columns, files.ignored),
            classes,
            self.basis.factor_columns,
        )
        found |= recognise(self._next.frame.columns, {standard_name(name): () for name in needed})
        usual = {standard_name(header): header for header in self._next.frame.columns} | found
        self.group_columns = {
            n: usual[n] for n in ("product", *classes, *CLASS_ALIASES) if n in usual
        }
        used = _used(found, self._next, self.basis, in_force, is_valuation)
        self.assumptions = {
            "Basis": self.basis.describe(),
            "Conventions": _conventions(terms, self._next)
            | self._dating(used, in_force, is_valuation)
            | conventions,
            "Columns": _columns(self._next, {found.get(name, name) for name in used}),
        }
        if "lapse_timing" not in used:
            terms.warn_of_lapses(self.basis)
        self.device = describe_devices()
        self.record = run_record(self.basis, self.assumptions)
        for title, facts in self.assumptions.items():
            print_section(title, facts)

    def _dating(self, used: set[str], in_force: InForceOptions, is_valuation: bool) -> Facts:
        """How time is counted. It warns where a default may well be wrong for a book in force."""
        assert self._next is not None
        facts, headers = in_force.describe(), self._next.headers
        if "issue_age" not in used:
            facts["Issue age"] = f"age {in_force.age_basis} birthday on the issue date"
        is_stated = bool(used & {"duration", "duration_months"})
        if "issue_date" in headers and not (in_force.valuation_date or is_stated):
            doubt = "the policies have issue dates, but no --valuation-date"
            if is_valuation:
                raise InputError(f"{doubt}; give the date on which to value them")
            if "premium" in used:
                warn(f"{doubt}, so they are valued as new")
        if self.basis._assumptions(0).interest.force.ndim:
            start = self.options["curve_from"]
            facts["Yield curve"] = (
                "from the valuation date" if start == "valuation" else "from each policy's issue"
            )
            has_run = is_stated or (in_force.valuation_date and "issue_date" in used)
            if has_run and start == "issue" and in_force.curve_from is None:
                warn(
                    "the yield curve runs from each policy's issue, so a policy in force is "
                    "valued on forward rates; pass --curve-from valuation for today's curve, "
                    "or else --curve-from issue"
                )
        return facts

    def with_ages(self, frame: "pl.DataFrame") -> "pl.DataFrame":
        """With the issue ages, if they come from dates."""
        from jaxins.bases.policies import columns_of
        from jaxins.engine.dates import derive_issue_ages

        if "issue_age" in frame.columns:
            return frame
        policies = columns_of(frame, {name: name for name in DATES})
        derive_issue_ages(policies, self._options.age_basis)
        return frame.with_columns(issue_age=policies.columns["issue_age"])

    def batches(self, label: str, most_rows: int = 2**30) -> Iterator["PolicyFile"]:
        """Raises after the last, if rows have failed and the user has not chosen to go on."""
        from jaxins.engine.memory import keep_memory_level

        with working(label) as tell:
            while (batch := self._next) is not None:
                self.left_out = batch.left_out
                for first in range(0, batch.frame.height, most_rows):
                    part = slice(first, first + most_rows)
                    yield dataclasses.replace(batch, frame=batch.frame[part], rows=batch.rows[part])
                    tell(f"{self.rows:,} rows")
                batch = self._next = None  # Memory holds one batch at a time.
                self._next = next(self._batches, None)
                if self._next is not None:
                    keep_memory_level()
        if self._failed and not self.source.keep_going:
            advice = "Nothing was written. Mend them, or pass --keep-going to price the rest."
            raise InputError(f"{self._listing('')}\n{advice}")

    def note(
        self, batch: "PolicyFile", results: "pl.DataFrame", answers: tuple[str, ...] = ("ok",)
    ) -> None:
        """Count the rows whose status is not among the `answers`."""
        ended = results["status"].is_in(["matured", "expired"])
        failed = (~(results["status"].is_in(answers) | ended)).arg_true()
        self.ended = self.ended + int(ended.sum())
        self.rows, self._failed = self.rows + results.height, self._failed + len(failed)
        for index in failed.head(_MOST_PROBLEMS - len(self._problems)):
            policy = results["policy_id"][index] if "policy_id" in results.columns else None
            label = "" if policy is None else f" (policy {policy})"
            self._problems.append(f"row {batch.rows[index]}{label}: {results['problem'][index]}")

    @contextlib.contextmanager
    def writing(self, path: Path | None) -> Iterator[Callable[[Any], None]]:
        from jaxins.io.results import writing

        if path is None or not self.writes:
            yield lambda frame: None
            return
        with writing(path, self.record) as write:
            yield write

    def facts(self, *outputs: Path | None) -> Facts:
        facts = {"Left out": f"{self.left_out:,} rows, as asked"} if self.left_out else {}
        if self._failed:
            facts["Not in the totals"] = f"{self._failed:,} rows that cannot be priced"
        written = ", ".join(str(path) for path in outputs if path and self.writes)
        return facts | {"Device": self.device} | ({"Written to": written} if written else {})

    def finish(self) -> None:
        if self._failed:
            raise InputError(self._listing(", and have no result"))

    def _listing(self, outcome: str) -> str:
        heading = f"{self._failed:,} of {self.rows:,} policies in {self.source.portfolio}"
        return listing(f"{heading} cannot be priced{outcome}:", self._problems, self._failed)


def _conventions(terms: ContractOptions, policies: "PolicyFile") -> Facts:
    conventions = terms.describe()
    if own := [name for name in vars(terms) if name in policies.headers | policies.guessed]:
        otherwise = conventions["Contract"]
        conventions["Contract"] = f"each row's {', '.join(own)}; otherwise {otherwise}"
    return conventions


def _used(
    found: dict[str, str],
    policies: "PolicyFile",
    basis: "AbstractBasis",
    in_force: InForceOptions,
    is_valuation: bool,
) -> set[str]:
    from jaxins.bases.models import ModelBasis
    from jaxins.engine.terms import names_products

    rated = any(entry.startswith("premium") for entry in in_force.rates or ())
    is_dated = bool(in_force.valuation_date) and "issue_date" in found
    by_dates = "issue_age" not in found
    in_use = {
        "product": "product" in basis.class_columns
        or ("product" in found and names_products(policies.frame["product"])),
        "reference_premium": not isinstance(basis, ModelBasis),
        "policy_fee": rated,
        "level_term": "premium_jump" in found,
        "premium_jump": "level_term" in found or basis.renews,
        "birth_date": by_dates,
        "issue_date": is_dated or by_dates or bool(getattr(basis, "table_year", None)),
    } | dict.fromkeys(
        ("duration", "duration_months"),
        (is_valuation or rated or "premium" in found) and not is_dated,
    )
    return {name for name in (*found, *policies.guessed) if in_use.get(name, True)}


def _columns(policies: "PolicyFile", used: set[str]) -> dict[str, str]:
    own = {name: policies.headers.get(name, name) for name in policies.frame.columns}
    for name, headers in policies.guessed.items():
        own = {column: x for column, x in own.items() if column not in headers or column in used}
        own[name] = " and ".join([own[name], *headers] if name in policies.headers else headers)
    skipped = f"row {policies.units_row}, as it is a row of units"
    return ({"Skipped": skipped} if policies.units_row else {}) | {
        "Used": ", ".join(
            name if own[name] == name else f"{own[name]} as {name}" for name in own if name in used
        ),
        "Not used": ", ".join(own[name] for name in own if name not in used) or "none",
    }
