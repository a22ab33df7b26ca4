"""The table that a run, an output or an input shows in Jupyter."""

from collections.abc import Sequence
from html import escape

from chainrun.core.model.errors import printable

# More would push the next cell far out of sight.
_MOST_ROWS, _MOST_REMARKS = 24, 12


def notebook_table(
    title: str, titles: Sequence[str], rows: Sequence[Sequence[object]], remarks: Sequence[str]
) -> str:
    def each(tag: str, texts: Sequence[object]) -> str:
        return "".join(f"<{tag}>{escape(printable(text))}</{tag}>" for text in texts)

    body = "".join(f"<tr>{each('td', row)}</tr>" for row in rows[:_MOST_ROWS])
    left_out = {"channels": len(rows) - _MOST_ROWS, "remarks": len(remarks) - _MOST_REMARKS}
    more = [f"{count} more {what} are not shown." for what, count in left_out.items() if count > 0]
    # These classes keep Jupyter from reading a $ in a name as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{each("b", [title])}</p>'
        f"<table><thead><tr>{each('th', titles)}</tr></thead><tbody>{body}</tbody></table>"
        f"<ul>{each('li', [*remarks[:_MOST_REMARKS], *more])}</ul></div>"
    )
