"""A validation's figures as text, alike on the terminal and in the report. Times are the product's."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from typing import TypeVar

from controller.clock import DAY_S
from controller.reserve.products import Product
from markets.reports.origin import EMULATED, NOT_STATED
from markets.reports.times import local, local_span, local_time, localised
from markets.validation import failures, findings
from markets.validation.period import NO_PRICE
from markets.validation.result import Period, Validation

_NONE = "–"
_LONGEST_SHORT_S = 36 * 3600
_TERMINAL_ROWS = 36
_Row = TypeVar("_Row")


@dataclass(frozen=True, kw_only=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    failed: list[int]
    """Indices of rows."""


def percent(share: float | None) -> str:
    return _NONE if share is None else findings.percent(share)


def _fixed(value: float | None, digits: int) -> str:
    return _NONE if value is None else f"{round(value, digits) + 0.0:,.{digits}f}"


def _minutes(seconds: float | None) -> str:
    return _fixed(seconds / 60, 1) if seconds else _NONE


def _estimate(share: float | None, margin: float | None) -> str:
    return _NONE if share is None else f"{share:.0%}" + ("" if margin is None else f" ± {margin:.0%}")


def _both_ways(up: float | None, down: float | None, form: Callable[[float], str]) -> str:
    if up is None and down is None:
        return _NONE
    return " / ".join(_NONE if value is None else form(value) for value in (up, down))


def _tested(judged: Period | Validation) -> str:
    return _both_ways(judged.shown_up, judged.shown_down, lambda share: f"{math.floor(100 * share)}%")


def _least_held(period: Period) -> str:
    return _both_ways(period.least_held_up_kw, period.least_held_down_kw, lambda kw: _fixed(kw, 1))


def name_of(product: Product) -> str:
    return product.title or product.name


def names(result: Validation) -> str:
    return ", ".join(map(name_of, result.products))


def is_long(result: Validation) -> bool:
    """Too long to be read by period, so told by day. A longer period has no daily figures."""
    span_s = result.periods[-1].end_utc_s - result.periods[0].start_utc_s
    return span_s > _LONGEST_SHORT_S and result.product.period_s <= DAY_S


def is_scored(product: Product) -> bool:
    """Only PJM's rules, and a product of one's own that borrows them, know the performance score."""
    return product.min_score > 0 or product.qualifying_score > 0


def span(result: Validation) -> str:
    return local_span(result.periods[0].start_utc_s, result.periods[-1].end_utc_s, result.product.timezone)


def tally(result: Validation) -> str:
    judged = len(result.judged)
    return f"{judged - len(failures.failed(result)):,} of {judged:,}"


def days(result: Validation) -> dict[date, Validation]:
    """The periods of each market day. One that starts before midnight bears the date that follows."""
    product, periods = result.product, defaultdict(list)
    for period in result.periods:
        start = local(period.start_utc_s, product.timezone) - timedelta(seconds=product.day_start_s)
        periods[start.date()].append(period)
    return {day: replace(result, periods=tuple(its)) for day, its in periods.items()}


def summary(result: Validation) -> dict[str, str]:
    figures = {"Availability": percent(result.availability), "Inside the band": percent(result.in_band)}
    figures["Capacity held"] = NOT_STATED if result.held is None else percent(result.held)
    share = _estimate(result.energy_share, result.energy_share_margin)
    figures["Energy at the grid"] = "not shown" if result.energy_share is None else share
    if len(result.products) == 1:
        figures["Bid tested, up / down"] = _tested(result)
    figures["Baseline"] = result.baseline
    if result.least_notice_s is not None:
        figures["Least notice of baseline"] = f"{math.floor(result.least_notice_s / 6) / 10:g} min"
    figures["Energy up"] = f"{_fixed(result.total('energy_up_kwh'), 2)} kWh"
    figures["Energy down"] = f"{_fixed(result.total('energy_down_kwh'), 2)} kWh"
    revenue_eur, penalty_eur = result.total("revenue_eur"), result.total("penalty_eur")
    if revenue_eur is not None and penalty_eur is not None:
        money = {"Revenue": revenue_eur, "Penalty": penalty_eur, "Net": revenue_eur - penalty_eur}
        figures |= {name: f"{_fixed(eur, 2)} EUR" for name, eur in money.items()}
    return figures


def _revenue(eur: float | None, periods: Sequence[Period]) -> str:
    if not any(NO_PRICE in period.notes for period in periods):
        return _fixed(eur, 2)
    return "unpriced" if eur is None else f"{_fixed(eur, 2)}, partly unpriced"


_DELIVERY: dict[str, Callable[[Period], str]] = {
    "Verdict": lambda period: period.verdict,
    "Bid up / down kW": lambda period: f"{round(period.bid_up_kw, 1):g} / {round(period.bid_down_kw, 1):g}",
    "Available": lambda period: percent(period.availability),
    "In band": lambda period: percent(period.in_band),
    "Held": lambda period: percent(period.held),
    "Gain": lambda period: _fixed(period.gain, 2),
    "Delay s": lambda period: _fixed(period.delay_s, 1),
    "Tested up / down": _tested,
    "Worst shortfall kW": lambda period: _fixed(period.worst_shortfall_kw, 1),
}
_ENERGY: dict[str, Callable[[Period], str]] = {
    "Least held up / down kW": _least_held,
    "Up kWh": lambda period: _fixed(period.energy_up_kwh, 2),
    "Down kWh": lambda period: _fixed(period.energy_down_kwh, 2),
    "At the grid": lambda period: _estimate(period.energy_share, period.energy_share_margin),
    "NEM min": lambda period: _minutes(period.nem_s),
    "AEM min": lambda period: _minutes(period.aem_s),
    "EUR/MW/h": lambda period: _fixed(period.price_eur_mw_h, 2),
    "Revenue EUR": lambda period: _revenue(period.revenue_eur, [period]),
    "Penalty EUR": lambda period: _fixed(period.penalty_eur, 2),
}
_TOTALS: dict[str, Callable[[Validation], str]] = {
    "Verdict": lambda part: part.verdict if part.judged else "not judged",
    "Periods passed": tally,
    "Available": lambda part: percent(part.availability),
    "In band": lambda part: percent(part.in_band),
    "Held": lambda part: percent(part.held),
    "Tested up / down": _tested,
    "Up kWh": lambda part: _fixed(part.total("energy_up_kwh"), 1),
    "Down kWh": lambda part: _fixed(part.total("energy_down_kwh"), 1),
    "NEM min": lambda part: _minutes(part.total("nem_s")),
    "AEM min": lambda part: _minutes(part.total("aem_s")),
    "Revenue EUR": lambda part: _revenue(part.total("revenue_eur"), part.periods),
    "Penalty EUR": lambda part: _fixed(part.total("penalty_eur"), 2),
}


def _tabulate(title: str, items: Sequence[_Row], columns: Mapping[str, Callable[[_Row], str]]) -> Table:
    """A column that is empty throughout is left out."""
    cells = {name: [cell(item) for item in items] for name, cell in columns.items()}
    cells = {name: column for name, column in cells.items() if set(column) != {_NONE}}
    failed = [index for index, verdict in enumerate(cells.get("Verdict", ())) if verdict == "fail"]
    rows = [list(row) for row in zip(*cells.values(), strict=True)]
    return Table(title=title, header=list(cells), rows=rows, failed=failed)


def _by_period(result: Validation, title: str, columns: Mapping[str, Callable[[Period], str]]) -> Table:
    timezone = result.product.timezone
    start = {"From": lambda period: local_time(period.start_utc_s, timezone, seconds=False)}
    return _tabulate(title, result.periods, start | dict(columns))


def delivery_table(result: Validation) -> Table:
    """Of one product."""
    score = {"PJM score": lambda period: _fixed(period.pjm_score, 2)} if is_scored(result.product) else {}
    return _by_period(result, name_of(result.product), _DELIVERY | score)


def energy_table(result: Validation) -> Table:
    """Of one product."""
    return _by_period(result, f"{name_of(result.product)}: capacity and energy", _ENERGY)


def product_table(result: Validation) -> Table:
    parts = [result.of(product) for product in result.products]
    return _tabulate("Products", parts, {"Product": lambda part: name_of(part.product), **_TOTALS})


def day_table(result: Validation) -> Table:
    """Its last row is the total."""
    parts = days(result)
    labels = iter([*map(str, parts), "All"])
    columns = {"Day": lambda _: next(labels), **_TOTALS}
    if len(result.products) > 1:  # These figures of different products do not add up.
        columns = {
            name: cell for name, cell in columns.items() if not name.startswith(("Tested", "NEM", "AEM"))
        }
    return _tabulate("Daily totals", [*parts.values(), result], columns)


def failure_table(result: Validation, most: int) -> Table:
    """A row for each failed period, or if they are more than `most`, for each streak of like failures."""
    timezone, failed = result.product.timezone, failures.failed(result)
    merged = len(failed) > most
    streaks = failures.streaks(result) if merged else [[period] for period in failed]

    def reasons(streak: list[Period]) -> str:
        period = min(streak, key=failures.honoured_share)
        which = f"The worst, from {local_time(period.start_utc_s, timezone, seconds=False)}: "
        return which * (len(streak) > 1) + localised(". ".join(map(capitalised, period.reasons)), timezone)

    columns: dict[str, Callable[[list[Period]], str]] = {
        "From": lambda streak: local_time(streak[0].start_utc_s, timezone, seconds=False),
        "Product": lambda streak: streak[0].product if len(result.products) > 1 else _NONE,
        "Periods in a row": lambda streak: str(len(streak)) if merged else _NONE,
        "Reasons": reasons,
    }
    left_out = sum(len(streak) for streak in streaks[most:])
    title = f"The first of them; {left_out:,} more are in periods.csv" if left_out else ""
    return _tabulate(title, streaks[:most], columns)


def capitalised(text: str) -> str:
    """A name at the start, such as `fcr-n` or `--unit`, keeps its spelling."""
    return text[:1].upper() + text[1:] if text.partition(" ")[0].strip(",:").isalpha() else text


def terminal_tables(result: Validation) -> list[Table]:
    """Periods or days, whichever the span calls for, and the verdicts of products that were sold at once."""
    if is_long(result):
        tables = [replace(day_table(result), title=f"{names(result)} by day")]
    else:
        tables = [delivery_table(result.of(product)) for product in result.products]
    tables = [_shortened(table, _TERMINAL_ROWS // len(tables)) for table in tables]
    return [*tables, product_table(result)] if len(result.products) > 1 else tables


def _shortened(table: Table, most: int) -> Table:
    if len(table.rows) <= most:
        return table
    failed = set(table.failed)
    kept = sorted(sorted(range(len(table.rows)), key=lambda index: index not in failed)[:most])
    return Table(
        title=f"{table.title}: {most} of {len(table.rows)} rows, failures first; --json and --out have all",
        header=table.header,
        rows=[table.rows[index] for index in kept],
        failed=[place for place, index in enumerate(kept) if index in failed],
    )


def closing_lines(result: Validation, page: Path | None = None) -> list[str]:
    """What the terminal shows below the tables."""
    stated = {name: value for name, value in result.origin.facts().items() if value}
    figures = {**stated, "Span": span(result), "Periods passed": tally(result), **summary(result)}
    width = max(map(len, figures)) + 2
    caveats = [caveat for product in result.products for caveat in product.caveats]
    lines = [f"{name:<{width}}{value}" for name, value in figures.items()]
    lines += [f"Note: {localised(note, result.product.timezone)}" for note in (*result.notes, *caveats)]
    lines += [f"EMULATED DATA. {EMULATED}"] if result.emulated else []
    lines += [f"Report: {page}"] if page else []
    return [*lines, f"Verdict: {result.verdict}", *(f"  {reason}" for reason in failures.digest(result))]
