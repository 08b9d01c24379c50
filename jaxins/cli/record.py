"""What a command leaves behind besides its numbers: the record of the run, and the report."""

import datetime
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxins

if TYPE_CHECKING:
    from jaxins.bases.basis import AbstractBasis
    from jaxins.report.page import Page

Facts = dict[str, str]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also write a self-contained .html page.")
]
ARGUMENTS: ContextVar[tuple[str, ...]] = ContextVar("arguments", default=())


def _run_facts() -> Facts:
    import jax

    return {
        "command": shlex.join(["jaxins", *ARGUMENTS.get()]),
        "version": f"jaxins {jaxins.__version__}, JAX {jax.__version__}",
        "date": datetime.date.today().isoformat(),
    }


def run_record(basis: "AbstractBasis", assumptions: Mapping[str, Facts]) -> dict[str, Any]:
    """With `basis_file` saved as .toml, the command can be run again with no table at hand."""
    from jaxins.io.bases import basis_text
    from jaxins.runtime.devices import describe_devices

    sections = {title.lower(): facts for title, facts in assumptions.items()}
    return _run_facts() | {
        "device": describe_devices(),
        **sections,
        "basis_file": basis_text(basis),
    }


def check_report(path: Path | None) -> None:
    from jaxins.io.results import check_destination

    if path is not None:
        check_destination(path, kinds=(".html", ".htm"))


@contextmanager
def reporting(
    path: Path, title: str, answer: str, assumptions: Mapping[str, Facts]
) -> Iterator["Page"]:
    """A page to fill. The assumptions and the run are then added, and it is written."""
    from jaxins.io.staging import replacing
    from jaxins.report.page import Page

    yield (page := Page(title, answer))
    for heading, facts in assumptions.items():
        page.facts(heading, facts)
    page.facts("Run", {name.capitalize(): fact for name, fact in _run_facts().items()})
    with replacing(path) as temporary:
        temporary.write_text(page.html(), encoding="utf-8", errors="replace")
