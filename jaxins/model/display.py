"""Results as tables in a notebook."""

import abc
from collections.abc import Iterable, Mapping
from html import escape
from typing import ClassVar


def table_html(rows: Iterable[Iterable[object]], header: Iterable[str] = ()) -> str:
    def line(cells: Iterable[object], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{line(header, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"


def facts_html(facts: Mapping[str, object]) -> str:
    return table_html(facts.items()).replace("<td>", '<td style="text-align: left">')


class Described(abc.ABC):
    """Something that prints, and shows in a notebook, as the facts that describe it."""

    _title: ClassVar[str]

    @abc.abstractmethod
    def describe(self) -> dict[str, str]: ...

    def __repr__(self) -> str:
        return "\n  ".join([self._title, *(f"{k}: {x}" for k, x in self.describe().items())])

    def _repr_html_(self) -> str:
        return facts_html(self.describe())
