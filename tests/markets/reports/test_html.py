import numpy as np
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from markets.reports import html

MARKUP = '</script><a href="x">link</a>'


def test_text_stays_text_and_plotly_is_inlined_once(tmp_path):
    chart = go.Figure(go.Bar(x=[MARKUP], y=[1], name=MARKUP), {"title": MARKUP})
    blocks = [
        html.heading(MARKUP),
        html.verdict(False, MARKUP, [MARKUP]),
        html.key_figures({MARKUP: MARKUP}),
        html.paragraph(MARKUP),
        html.table([MARKUP], [[MARKUP]], caption=MARKUP),
        html.figure(chart, MARKUP, y_title=MARKUP),
        html.figure(chart),
    ]
    html.write_report(tmp_path / "a.html", MARKUP, blocks, subtitle=MARKUP)
    before, after = (tmp_path / "a.html").read_text(encoding="utf-8").split(get_plotlyjs())
    assert "<a " not in before + after
    assert "\\u003ca " not in before
    assert "default-src 'none'" in before


def test_table_cells():
    markup = html.table(["a", "b"], [["x", 1234567.8], ["y", np.nan]], flagged=[1]).html
    assert '<td>x</td><td class="number">1,234,568</td>' in markup
    assert '<tr class="flagged"><td>y</td><td class="number">–</td>' in markup


def test_thinning_keeps_extremes_gaps_and_order():
    y = np.random.default_rng(0).normal(size=100_003)
    y[[17, 70_001, 50_000]] = 9, -9, np.nan
    x, thinned = html.thin(np.arange(len(y)), y, points=500)
    assert len(x) < 510
    assert {0, 17, 50_000, 70_001, 100_002} <= set(x)
    assert (np.diff(x) > 0).all()
    assert np.array_equal(thinned, y[x.astype(int)], equal_nan=True)
