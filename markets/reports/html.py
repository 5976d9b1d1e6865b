"""One self-contained HTML page from a few building blocks. All text is escaped, also inside charts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import plotly.graph_objects as go
from numpy.typing import ArrayLike, NDArray
from plotly.offline import get_plotlyjs

from controller.arrays import Floats, Ints

BLUE, ORANGE, GREEN, RED, PURPLE, GREY = COLOURS = (
    "#1f5a96", "#d9822b", "#2e7d52", "#b3312c", "#74569b", "#6b7480",
)  # fmt: skip
BAND = "rgba(31, 90, 150, 0.14)"
"""Fill of a tolerance band or a range."""

_AXIS = {
    "gridcolor": "#e6e9ed",
    "linecolor": "#aab1ba",
    "zerolinecolor": "#aab1ba",
    "showline": True,
    "automargin": True,
    "title": {"standoff": 10},
    "exponentformat": "none",
}
_HOUSE_STYLE = {
    "layout": {
        "colorway": COLOURS,
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#1d232b"},
        "margin": {"l": 64, "r": 24, "t": 36, "b": 44},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
        "xaxis": _AXIS,
        "yaxis": _AXIS,
    },
    "data": {"scatter": [{"line": {"width": 1.4}}]},
}
# The page may load nothing, whatever a chart asks for.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d232b; max-width: 1040px; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word; background: white; print-color-adjust: exact }
h1 { font-size: 1.6rem; margin: 0 0 .2rem }
h2 { font-size: 1.15rem; margin: 2rem 0 .7rem; border-bottom: 1px solid #d5d9de; break-after: avoid }
header { margin-bottom: 1.2rem } header p, dt { color: #56606b; margin: 0 }
.verdict { padding: .7rem 1rem; margin: 1rem 0; border-left: 6px solid #2e7d52; background: #edf6f0 }
.verdict.fail { border-color: #b3312c; background: #fbeeed }
.verdict strong { font-size: 1.15rem; margin-right: .6rem } .verdict ul { margin: .4rem 0 0 }
dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(14rem, 1fr)); gap: .6rem }
dl div { border: 1px solid #d5d9de; padding: .5rem .7rem } dt { font-size: .82rem }
dd { margin: 0; font-size: 1.08rem; font-weight: 600 }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; width: 100%; font-size: .86rem; font-variant-numeric: tabular-nums }
th, td { padding: .28rem .55rem; border-bottom: 1px solid #e6e9ed; text-align: left; vertical-align: top }
th { border-color: #6b7480; vertical-align: bottom } .number { text-align: right }
td.number { white-space: nowrap } tr.flagged { background: #fbeeed }
figure { margin: 1rem 0 } figcaption, caption { font-weight: 600; font-size: .92rem; text-align: left }
figure, tr, dl div, .verdict { break-inside: avoid }
@page { margin: 15mm }
@media print { body { width: 680px; margin: 0 auto; padding: 0; font-size: 12px }
  table { font-size: 9px } th, td { padding: 2px 4px } .table { overflow: visible }
  dl { grid-template-columns: repeat(3, 1fr) } dd { font-size: 13px } .modebar { display: none } }
"""
_DRAW = """
const charts = [...document.querySelectorAll(".chart")];
for (const chart of charts) {
  const {data, layout} = JSON.parse(chart.nextElementSibling.textContent);
  Plotly.newPlot(chart, data, layout, {responsive: true, displaylogo: false, showSendToCloud: false});
}
addEventListener("beforeprint", () => charts.forEach(c => Plotly.relayout(c, {width: 680})));
addEventListener("afterprint", () => charts.forEach(c => Plotly.relayout(c, {width: null})));
"""


@dataclass(frozen=True, kw_only=True)
class Block:
    """A piece of a page. Only the functions of this module make one, which keeps its HTML safe."""

    html: str
    has_chart: bool = False


def heading(text: str) -> Block:
    return Block(html=f"<h2>{escape(text)}</h2>")


def paragraph(text: str) -> Block:
    return Block(html=f"<p>{escape(text)}</p>")


def bullets(items: Iterable[str]) -> Block:
    listed = "".join(f"<li>{escape(item)}</li>" for item in items)
    return Block(html=f"<ul>{listed}</ul>" if listed else "")


def verdict(passed: bool, text: str = "", reasons: Iterable[str] = ()) -> Block:
    word = "pass" if passed else "fail"
    body = f"<strong>{word.upper()}</strong> {escape(text)}{bullets(reasons).html}"
    return Block(html=f'<div class="verdict {word}">{body}</div>')


def key_figures(figures: Mapping[str, object]) -> Block:
    items = (f"<div><dt>{escape(name)}</dt><dd>{_cell(value)}</dd></div>" for name, value in figures.items())
    return Block(html=f"<dl>{''.join(items)}</dl>")


def table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, caption: str = "", flagged: Iterable[int] = ()
) -> Block:
    """Columns of numbers are aligned right, None and NaN show as a dash, and `flagged` rows are tinted."""
    cells = [[_cell(value) for value in row] for row in rows]
    styles = [
        ' class="number"' if all(_is_number(row[index]) for row in cells if index < len(row)) else ""
        for index in range(len(header))
    ]
    tinted = set(flagged)
    head = "".join(f"<th{style}>{escape(name)}</th>" for name, style in zip(header, styles, strict=True))
    body = "\n".join(
        ('<tr class="flagged">' if index in tinted else "<tr>")
        + "".join(f"<td{style}>{cell}</td>" for cell, style in zip(row, styles, strict=False))
        + "</tr>"
        for index, row in enumerate(cells)
    )
    title = f"<caption>{escape(caption)}</caption>" if caption else ""
    inner = f"{title}<thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
    return Block(html=f'<div class="table"><table>{inner}</table></div>')


def figure(
    chart: go.Figure, caption: str = "", *, x_title: str = "", y_title: str = "", height: int = 360
) -> Block:
    """A plotly figure in the house style. Markup in its texts shows as text, but for hover templates."""
    styled = go.Figure(chart).update_layout(template=None).update_layout(template=_HOUSE_STYLE)
    height = styled.layout.height or height
    styled.update_layout(height=height)
    if x_title:
        styled.update_layout(xaxis_title_text=x_title)
    if y_title:
        styled.update_layout(yaxis_title_text=y_title)
    spec = orjson.dumps(_as_text(orjson.loads(styled.to_json()))).decode().replace("<", "\\u003c")
    title = f"<figcaption>{escape(caption)}</figcaption>" if caption else ""
    return Block(
        html=f'<figure>{title}<div class="chart" style="height:{height}px"></div>'
        f'<script type="application/json">{spec}</script></figure>',
        has_chart=True,
    )


def time_line(utc_s: ArrayLike, values: ArrayLike, name: str = "", **style: Any) -> go.Scatter:
    """A thinned line over UTC time, broken at NaN. `style` goes to `go.Scatter`."""
    x, y = thin(utc_s, values)
    return go.Scatter(x=datetimes(x), y=y, name=name, **{"mode": "lines", **style})


def datetimes(utc_s: ArrayLike) -> NDArray[np.datetime64]:
    """UTC seconds for a time axis."""
    return np.round(np.asarray(utc_s, dtype=np.float64) * 1000).astype("datetime64[ms]")


def thin(x: ArrayLike, y: ArrayLike, points: int = 4000) -> tuple[Floats, Floats]:
    """About `points` of a long series, with every stretch's lowest and highest value and its gap."""
    values = np.asarray(y, dtype=np.float64)
    kept = thin_indices(values, points=points)
    return np.asarray(x, dtype=np.float64)[kept], values[kept]


def thin_indices(*series: Floats, points: int = 4000) -> Ints:
    """The rows that `thin` keeps of any of `series`, for lines that must share their x, such as a band."""
    length = len(series[0])
    if length <= points:
        return np.arange(length)
    width = math.ceil(2 * length / points)
    starts = np.arange(0, length, width)
    kept = [np.array([0, length - 1])]
    for values in series:
        stretches = np.pad(values, (0, -length % width), mode="edge").reshape(-1, width)
        missing = np.isnan(stretches)
        kept += [
            starts + np.where(missing, np.inf, stretches).argmin(axis=1),
            starts + np.where(missing, -np.inf, stretches).argmax(axis=1),
            (starts + missing.argmax(axis=1))[missing.any(axis=1)],
        ]
    return np.unique(np.concatenate(kept))


def write_report(path: Path, title: str, sections: Iterable[Block], *, subtitle: str = "") -> None:
    """Writes the blocks in order; `heading` starts a new part."""
    blocks = list(sections)
    charts = any(block.has_chart for block in blocks)
    page = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
        f"<title>{escape(title)}</title><style>{_CSS}</style></head><body>",
        f"<header><h1>{escape(title)}</h1><p>{escape(subtitle)}</p></header>",
        *(block.html for block in blocks),
        f"<script>{get_plotlyjs()}</script><script>{_DRAW}</script>" if charts else "",
        "</body></html>\n",
    ]
    # A file name in a title may hold bytes that are not text.
    path.write_text("\n".join(page), encoding="utf-8", errors="replace")


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value) + 0.0
        return "–" if math.isnan(number) else f"{number:,.0f}" if abs(number) >= 1e4 else f"{number:,.5g}"
    return "–" if value is None else escape(str(value))


def _is_number(cell: str) -> bool:
    """Also true of an empty cell and of a number with its unit."""
    number, _, unit = cell.strip("–").partition(" ")
    return not number.strip("+-−.,%0123456789e") and len(unit) <= 8


def _as_text(node: Any) -> Any:
    """Plotly draws links and styles from tags in any text, and decodes these three entities."""
    if isinstance(node, dict):
        return {key: value if key == "hovertemplate" else _as_text(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_as_text(item) for item in node]
    return escape(node, quote=False) if isinstance(node, str) else node
