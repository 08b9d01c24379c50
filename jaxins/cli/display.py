"""What commands print."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

if TYPE_CHECKING:
    import polars as pl

_LONG_RUN = 1000


def print_section(title: str, facts: Mapping[str, str]) -> None:
    """Plain lines that are never wrapped, so that a log can be searched."""
    width = max(map(len, facts), default=0)
    lines = [title, *(f"  {topic:<{width}}  {fact}" for topic, fact in facts.items())]
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(lines).encode(encoding, "replace").decode(encoding))


def print_table(frame: "pl.DataFrame", formats: Mapping[str, str]) -> None:
    """Right-aligned columns. Those with no format of their own are amounts."""

    def cell(value: object, style: str) -> str:
        return "" if value is None else format(value, style)

    columns = [
        [column.name, *(cell(x, formats.get(column.name, "z,.2f")) for x in column)]
        for column in frame
    ]
    widths = [max(map(len, cells)) for cells in columns]
    lines = ("  ".join(map(str.rjust, row, widths)) for row in zip(*columns, strict=True))
    print("", *lines, "", sep="\n")


@contextlib.contextmanager
def progress_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on standard error for long runs, and the function that advances it."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), disable=total < _LONG_RUN) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.advance(task, done)
        bar.update(task, completed=total)


@contextlib.contextmanager
def working(label: str) -> Iterator[Callable[[str], None]]:
    """A spinner on standard error, or plain lines if that is a log, and a way to add news."""
    console = Console(stderr=True, markup=False)
    if not console.is_terminal:
        console.print(f"{label} ...")
        yield lambda news: console.print(f"{label}: {news}")
        return
    with console.status(label) as spinner:
        yield lambda news: spinner.update(f"{label}: {news}")
