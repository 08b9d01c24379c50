"""What the commands on a file of policies share: stream it, name bad rows, write the results."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxins.cli.basis import BasisOptions
from jaxins.cli.contract import ContractOptions
from jaxins.cli.display import print_section, working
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
        files: FileOptions,
        conventions: Facts,
        outputs: list[Path | None],
    ):
        import jax

        from jaxins.engine.devices import describe_devices
        from jaxins.io.policies import policy_batches
        from jaxins.io.reading import Reading
        from jaxins.io.results import check_destination

        for path in filter(None, outputs):
            check_destination(path, [source.portfolio, *basis.files()])
        self.source, self.basis, self.contract = source, basis.build(files), terms.build()
        self._batches = policy_batches(source.portfolio, Reading(**files.main()))
        self._next: PolicyFile | None = next(self._batches)
        self.writes = jax.process_index() == 0
        self.rows, self.left_out, self._failed = 0, 0, 0
        self._problems: list[str] = []
        self.assumptions = {
            "Basis": self.basis.describe(),
            "Conventions": _conventions(terms, self._next) | conventions,
            "Columns": _columns(self._next, self.basis),
        }
        self.device = describe_devices()
        self.record = run_record(self.basis, self.assumptions)
        for title, facts in self.assumptions.items():
            print_section(title, facts)

    def batches(self, label: str, most_rows: int = 2**30) -> Iterator["PolicyFile"]:
        """Raises after the last, if rows have failed and the user has not chosen to go on."""
        with working(label) as tell:
            while (batch := self._next) is not None:
                self.left_out = batch.left_out
                for first in range(0, batch.frame.height, most_rows):
                    part = slice(first, first + most_rows)
                    yield dataclasses.replace(batch, frame=batch.frame[part], rows=batch.rows[part])
                    tell(f"{self.rows:,} rows")
                batch = self._next = None  # Memory holds one batch at a time.
                self._next = next(self._batches, None)
        if self._failed and not self.source.keep_going:
            advice = "Nothing was written. Mend them, or pass --keep-going to price the rest."
            raise InputError(f"{self._listing('')}\n{advice}")

    def note(
        self, batch: "PolicyFile", results: "pl.DataFrame", answers: tuple[str, ...] = ("ok",)
    ) -> None:
        """Count the rows whose status is not among the `answers`."""
        failed = (~results["status"].is_in(answers)).arg_true()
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
    if own := [name for name in vars(terms) if name in policies.headers]:
        otherwise = conventions["Contract"]
        conventions["Contract"] = f"each row's {', '.join(own)}; otherwise {otherwise}"
    return conventions


def _columns(policies: "PolicyFile", basis: "AbstractBasis") -> dict[str, str]:
    from jaxins.bases.models import ModelBasis
    from jaxins.bases.policies import known_columns
    from jaxins.engine.rows import names_products

    used = set(known_columns(policies.frame.columns, basis.class_columns).values())
    if "product" in used and not names_products(policies.frame["product"]):
        used -= {"product"} - set(basis.class_columns)
    if isinstance(basis, ModelBasis):
        used.discard("reference_premium")
    if "premium" not in used:
        used.discard("duration")
    own = {name: policies.headers.get(name, name) for name in policies.frame.columns}
    return {
        "Used": ", ".join(
            name if own[name] == name else f"{own[name]} as {name}" for name in own if name in used
        ),
        "Not used": ", ".join(own[name] for name in own if name not in used) or "none",
    }
