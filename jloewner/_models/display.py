"""One summary, as text for a terminal and as HTML for a notebook."""

import html
from collections.abc import Iterable, Mapping

_LISTED = 8


def abbreviated(items: Iterable[object]) -> str:
    """The items with commas between them, the middle of a long list left out."""
    texts = [str(item) for item in items]
    if len(texts) > 3 * _LISTED:
        texts[_LISTED:-2] = [f"... {len(texts[_LISTED:-2])} more ..."]
    return ", ".join(texts)


def as_text(title: str, rows: Mapping[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows.items())])


def as_html(title: str, rows: Mapping[str, str]) -> str:
    def cell(text: str) -> str:
        return f'<td style="text-align:left">{html.escape(text)}</td>'

    body = "".join(f"<tr>{cell(label)}{cell(text)}</tr>" for label, text in rows.items())
    heading = f'<tr><th colspan="2" style="text-align:left">{html.escape(title)}</th></tr>'
    return f"<table>{heading}{body}</table>"
