"""Published figures beside ours, as rows and as a page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from drivers.files.csv import write_csv
from markets.studies.registry import STUDIES
from markets.studies.study import Figure

HEADER = ("Figure", "Unit", "Published", "Ours", "Difference", "Expected", "Note")
Results = Mapping[str, Sequence[Figure]]


def rows(results: Results) -> list[dict[str, Any]]:
    return [
        {
            "study": study,
            **vars(figure),
            "ours": round(figure.ours, 4) if isinstance(figure.ours, float) else figure.ours,
            "difference": None if figure.difference is None else round(figure.difference, 4),
            "within": figure.within,
        }
        for study, figures in results.items()
        for figure in figures
    ]


def _shown(value: float | str | None) -> str:
    if isinstance(value, str | None):
        return value or "–"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _expected(figure: Figure) -> str:
    if figure.tolerance is None or figure.within is None:
        return ""
    if figure.difference is None:
        return "same" if figure.within else "DIFFERS"
    return f"{'within' if figure.within else 'OUTSIDE'} {100 * figure.tolerance:g} %"


def table(figures: Sequence[Figure]) -> tuple[list[Sequence[str]], list[str]]:
    """Cells under `HEADER`, and the numbered notes of the figures that are not within a tolerance."""
    notes = list(dict.fromkeys(figure.note for figure in figures if figure.note and not figure.within))
    cells: list[Sequence[str]] = [
        (
            figure.figure,
            figure.unit,
            _shown(figure.published),
            _shown(figure.ours),
            "" if figure.difference is None else f"{round(100 * figure.difference, 1) + 0:+.1f} %",
            _expected(figure),
            str(notes.index(figure.note) + 1) if figure.note and not figure.within else "",
        )
        for figure in figures
    ]
    return cells, [f"{number}. {note}" for number, note in enumerate(notes, 1)]


def write_files(out: Path, results: Results, subtitle: str) -> None:
    from markets.reports import html

    listed = rows(results)
    write_csv(out / "figures.csv", list(listed[0]), (row.values() for row in listed))
    blocks = []
    for study, figures in results.items():
        cells, notes = table(figures)
        outside = [index for index, figure in enumerate(figures) if figure.within is False]
        blocks += [html.heading(STUDIES[study]), html.table(HEADER, cells, flagged=outside)]
        blocks += map(html.paragraph, notes)
    html.write_report(out / "report.html", "Published figures beside ours", blocks, subtitle=subtitle)
