"""MkDocs hooks for the manual's site."""

import re


def on_page_content(html: str, **_: object) -> str:
    """Unescape the bars of formulas in tables, as GitHub does and MkDocs does not."""
    return re.sub(r"<td.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), html)
