"""What the commands on a file of policies share: stream it, name bad rows, write the results."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxins.cli.basis import BasisOptions
from jaxins.cli.book import InForceOptions
from jaxins.cli.columns import describe_columns, used_columns
from jaxins.cli.contract import ContractOptions
from jaxins.cli.display import print_section, working
from jaxins.cli.files import FileOptions
from jaxins.cli.options import BadRows
from jaxins.cli.record import Facts, run_record
from jaxins.cli.summary import keys_in
from jaxins.errors import InputError, listing
from jaxins.fields.codes import EXITS
from jaxins.fields.names import Field, recognise
from jaxins.fields.policy import AGE_DATES, CLASS_FIELDS, standard_name
from jaxins.fields.units import CODE

if TYPE_CHECKING:
    import polars as pl

    from jaxins.book.options import Purpose
    from jaxins.io.policies import PolicyFile

_MOST_PROBLEMS = 100
BookFile = Annotated[Path, typer.Argument(help="Policies in CSV, xlsx or Parquet.")]


@dataclasses.dataclass
class PortfolioOptions:
    portfolio: BookFile
    keep_going: Annotated[
        bool, typer.Option("--keep-going", help="Write the results even if some rows are bad.")
    ] = False


class Job:
    """One pass over a file of policies."""

    sets_prices = False  # Whether it tries prices of its own, to which lives then respond.
    culls = False  # Whether it takes lives by their health, at any price.

    def __init__(
        self,
        source: PortfolioOptions,
        basis: BasisOptions,
        terms: ContractOptions,
        in_force: InForceOptions,
        files: FileOptions,
        conventions: Facts,
        outputs: list[Path | None],
        purpose: "Purpose",
        needed: Sequence[str] = (),
        checks: bool = False,
        by: Sequence[str] = (),
        implied: Sequence[str] = (),
    ):
        """A job that only `checks` refuses less, and gives its warnings itself.

        Its totals are `by` some columns, of which the file need not have those `implied`.
        """
        import jax

        from jaxins.book.options import Options
        from jaxins.book.products import Products
        from jaxins.fields.audit import Audit
        from jaxins.fields.book import known_columns
        from jaxins.fields.policies import without_ignored
        from jaxins.io.policies import policy_batches
        from jaxins.io.reading import Reading
        from jaxins.io.results import check_destination
        from jaxins.runtime.devices import describe_devices

        for path in filter(None, outputs):
            check_destination(path, [source.portfolio, *basis.files(), *in_force.files()])
        self.source, self.basis = source, basis.build(files, in_force.valuation_date)
        self.contract, self._basis_options = terms.build(), basis
        self.audit, self._purpose, self._checks = Audit(), purpose, checks
        self.options: Any = in_force.build(files) | {"ignore": files.ignored, "audit": self.audit}
        self._options = Options(**self.options)
        products = Products.of(self.contract, self._options)
        dated = bool(in_force.valuation_date or getattr(self.basis, "table_year", None))
        self._batches = policy_batches(
            source.portfolio,
            Reading(**files.main()),
            "needed" if dated else "unused",
            products.columns_read,
        )
        self._next: PolicyFile | None = next(self._batches)
        self.by = keys_in(self._next, by, implied=("issue_age", *implied))
        self.options["grouped_by"] = self.by
        files.warn_of_unused()
        self.writes = jax.process_index() == 0
        self.rows, self.left_out, self._failed = 0, 0, 0
        self._ended: collections.Counter[str] = collections.Counter()
        self._problems: list[str] = []
        classes = *self.basis.class_columns, *self._options.class_columns, *products.class_columns
        found = known_columns(
            without_ignored(self._next.frame.columns, files.ignored),
            classes,
            (*self.basis.factor_columns, *products.columns_read),
        )
        found |= recognise(
            self._next.frame.columns, {standard_name(x): Field(CODE) for x in needed}
        )
        usual = {standard_name(header): header for header in self._next.frame.columns} | found
        self.class_headers = {
            n: usual[n] for n in ("product", *classes, *CLASS_FIELDS) if n in usual
        }
        used = used_columns(found, self._next, self.basis, self._options, purpose) | {*classes}
        self.assumptions = {
            "Basis": self.basis.describe(),
            "Conventions": _conventions(terms, self._next)
            | in_force.describe()
            | self._dating(found, used)
            | conventions,
            "Columns": describe_columns(self._next, {x: found.get(x, x) for x in used}, self.by),
        }
        self.device = describe_devices()
        self.record = run_record(self.basis, self.assumptions)
        for title, facts in self.assumptions.items():
            print_section(title, facts)

    def _dating(self, found: Collection[str], used: set[str]) -> Facts:
        """How time is counted."""
        from jaxins.book.dates import DURATIONS, age_basis_for

        facts, options = {}, self._options
        if "issue_age" not in used:
            age_basis = age_basis_for(options.age_basis, self.basis.age_bases)
            facts["Issue age"] = f"age {age_basis} birthday on the issue date"
        is_undated = not (options.valuation_date or used & {*DURATIONS})
        if "issue_date" in found and is_undated and self._purpose.all_in_force and not self._checks:
            raise InputError(
                "the policies have issue dates, but no --valuation-date; "
                "give the date on which to value them"
            )
        if self.basis.has_curve:
            starts = {"valuation": "from the valuation date", "issue": "from each policy's issue"}
            facts["Yield curve"] = starts[self._purpose.curve_start(options)]
        return facts

    def with_ages(self, frame: "pl.DataFrame") -> "pl.DataFrame":
        """With the issue ages, if they come from dates."""
        from jaxins.book.dates import derive_issue_ages
        from jaxins.fields.policies import columns_of

        if "issue_age" in frame.columns:
            return frame
        policies = columns_of(frame, {name: name for name in AGE_DATES})
        derive_issue_ages(policies, self._options.age_basis, self.basis.age_bases)
        return frame.with_columns(issue_age=policies.columns["issue_age"])

    def keys(self, frame: "pl.DataFrame") -> "pl.DataFrame":
        """Each policy's, to the groups of `by`."""
        from jaxins.book.grouping import group_keys

        return group_keys(self.with_ages(frame) if "issue_age" in self.by else frame, self.by)

    def for_each_batch(
        self, label: str, work: Callable[["PolicyFile"], None], most_rows: int = 2**30
    ) -> None:
        """Raises after the last, if rows have failed and the user has not chosen to go on."""
        from jaxins.runtime.memory import keep_memory_level

        with working(label) as tell:
            while (batch := self._next) is not None:
                self.left_out = batch.left_out
                for first in range(0, batch.frame.height, most_rows):
                    part = slice(first, first + most_rows)
                    work(dataclasses.replace(batch, frame=batch.frame[part], rows=batch.rows[part]))
                    tell(f"{self.rows:,} rows")
                batch = self._next = None  # Memory holds one batch at a time.
                self._next = next(self._batches, None)
                if self._next is not None:
                    keep_memory_level()
        for title, facts in self.audit.describe().items():
            self.assumptions[title] = facts
            print_section(title, facts)
        self._warn_of_unused_responses()
        if not self._checks:
            self.audit.warn()
        if self._failed and not self.source.keep_going:
            advice = "Nothing was written. Mend them, or pass --keep-going to price the rest."
            raise InputError(f"{self._listing('')}\n{advice}")

    def _warn_of_unused_responses(self) -> None:
        from jaxins.book.defaults import OFF_REFERENCE, RISING

        if self.audit.rows and not self.sets_prices:
            counts = self.audit.of_kind("count")
            self._basis_options.warn_of_unused(
                OFF_REFERENCE in counts, RISING in counts, self.culls
            )

    def note(
        self, batch: "PolicyFile", results: "pl.DataFrame", answers: tuple[str, ...] = ("ok",)
    ) -> None:
        """Count the rows whose status is not among the `answers`."""
        ended = results["status"].is_in(EXITS)
        failed = (~(results["status"].is_in(answers) | ended)).arg_true()
        self._ended.update(dict(results["status"].filter(ended).value_counts().rows()))
        self.record |= {title.lower(): facts for title, facts in self.audit.describe().items()}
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
        if self._ended:
            counts = (f"{self._ended[name]:,} {name}" for name in EXITS if name in self._ended)
            facts["Worth 0"] = f"{self._ended.total():,} rows have ended: {', '.join(counts)}"
        if self._failed:
            facts["Not in the totals"] = f"{self._failed:,} rows that cannot be priced"
        written = ", ".join(str(path) for path in outputs if path and self.writes)
        return facts | {"Device": self.device} | ({"Written to": written} if written else {})

    def finish(self) -> None:
        if self._failed:
            raise BadRows(self._listing(", and have no result"))

    def _listing(self, outcome: str) -> str:
        heading = f"{self._failed:,} of {self.rows:,} policies in {self.source.portfolio}"
        return listing(f"{heading} cannot be priced{outcome}:", self._problems, self._failed)


def _conventions(terms: ContractOptions, policies: "PolicyFile") -> Facts:
    conventions = terms.describe()
    if own := [name for name in vars(terms) if name in policies.headers | policies.guessed]:
        otherwise = conventions["Contract"]
        conventions["Contract"] = f"each row's {', '.join(own)}; otherwise {otherwise}"
    return conventions
