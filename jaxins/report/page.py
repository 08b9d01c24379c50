"""One self-contained HTML page: the answer, then plots and tables, then the assumptions."""

import base64
import dataclasses
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 880px; margin: 2em auto;
       padding: 0 1em; background: white; }
h1 { font-size: 1.1em; color: #666; font-weight: 500; margin: 0; }
h2 { font-size: 1.1em; margin: 1.6em 0 0.4em; border-bottom: 1px solid #ddd; }
.answer { font-size: 1.5em; line-height: 1.3; font-weight: 600; margin: 0.3em 0 0.8em; }
.wide { overflow-x: auto; } img { width: 100%; margin-top: 1em; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15em 1.2em 0.15em 0; text-align: left; vertical-align: top; }
th { font-weight: 500; color: #555; white-space: nowrap; } td { overflow-wrap: anywhere; }
.wide td { white-space: nowrap; } .number { text-align: right; }
thead th { border-bottom: 1px solid #ccc; }
@media (max-width: 560px) {
  body { margin: 1em auto; } .answer { font-size: 1.25em; }
  .facts th, .facts td { display: block; } .facts th { white-space: normal; padding: 0.4em 0 0; }
}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclasses.dataclass
class Page:
    """All text is escaped. A page runs no script and fetches nothing."""

    title: str
    answer: str
    _body: list[str] = dataclasses.field(default_factory=list)

    def facts(self, heading: str | None, facts: Mapping[str, str]) -> None:
        rows = (f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts.items())
        self._section(heading, f'<table class="facts">{"".join(rows)}</table>')

    def table(
        self, heading: str | None, rows: Sequence[Sequence[str]], numeric: Sequence[bool]
    ) -> None:
        """The first row is the header."""

        def line(cells: Sequence[str], tag: str) -> str:
            kinds = (' class="number"' if is_number else "" for is_number in numeric)
            pairs = zip(cells, kinds, strict=True)
            return f"<tr>{''.join(f'<{tag}{kind}>{escape(x)}</{tag}>' for x, kind in pairs)}</tr>"

        head, body = line(rows[0], "th"), "".join(line(row, "td") for row in rows[1:])
        self._section(
            heading, f'<div class="wide"><table><thead>{head}</thead>{body}</table></div>'
        )

    def plot(self, figure: Any) -> None:
        image = base64.b64encode(figure._repr_png_()).decode()
        title = escape("; ".join(axes.get_title("left") for axes in figure.axes))
        self._body.append(f'<img alt="{title}" src="data:image/png;base64,{image}">')

    def _section(self, heading: str | None, content: str) -> None:
        self._body.append(f"<h2>{escape(heading)}</h2>{content}" if heading else content)

    def html(self) -> str:
        title = escape(self.title)
        return "\n".join(
            [
                '<!doctype html><html lang="en"><head><meta charset="utf-8">',
                f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f"<title>{title}</title><style>{_STYLE}</style></head><body>",
                f'<h1>{title}</h1><p class="answer">{escape(self.answer)}</p>',
                *self._body,
                "</body></html>",
            ]
        )
