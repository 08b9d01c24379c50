"""Results as tables in a notebook."""

from collections.abc import Iterable, Mapping
from html import escape


def table_html(rows: Iterable[Iterable[object]], header: Iterable[str] = ()) -> str:
    def line(cells: Iterable[object], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{line(header, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"


def facts_html(facts: Mapping[str, object]) -> str:
    return table_html(facts.items()).replace("<td>", '<td style="text-align: left">')
