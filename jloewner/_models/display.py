"""One summary, as text for a terminal and as HTML for a notebook."""

import html
from collections.abc import Iterable, Mapping

_MOST_LISTED = 24


def abbreviated(items: Iterable[object]) -> str:
    """The items with commas between them, the middle of a long list left out."""
    texts = [str(item) for item in items]
    if len(texts) > _MOST_LISTED:
        texts = [*texts[:8], f"... {len(texts) - 10} more ...", *texts[-2:]]
    return ", ".join(texts)


def as_text(title: str, rows: Mapping[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows.items())])


def as_html(title: str, rows: Mapping[str, str]) -> str:
    cell = '<td style="text-align:left">{}</td>'.format
    body = "".join(
        f"<tr>{cell(html.escape(label))}{cell(html.escape(text))}</tr>"
        for label, text in rows.items()
    )
    heading = f'<tr><th colspan="2" style="text-align:left">{html.escape(title)}</th></tr>'
    return f"<table>{heading}{body}</table>"
