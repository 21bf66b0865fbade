"""A store's summary in a Jupyter notebook."""

from html import escape

import pandas as pd

_RUNS_SHOWN = 10


def summary_html(path: str, runs: pd.DataFrame, checks: pd.DataFrame) -> str:
    """Return the latest runs as a table, then the answer and warnings in `checks`. Users' text stays text."""
    parts = [f"<p><b>gadray store</b> {escape(path)}: {len(runs)} run{'s' * (len(runs) != 1)}</p>"]
    if len(runs):
        parts.append(runs.tail(_RUNS_SHOWN).to_html(index=False, escape=True))
    if len(checks):
        messages = checks.loc[checks["severity"] != "info", "message"]
        parts += ["<p>The latest run:</p><ul>", *(f"<li>{escape(message)}</li>" for message in messages), "</ul>"]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
