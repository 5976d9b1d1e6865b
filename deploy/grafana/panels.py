"""The kinds of panel that the dashboards are made of."""

import re
from collections.abc import Mapping
from typing import TypeAlias, TypeVar

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    prometheus,
    stat,
    statetimeline,
    table,
    timeseries,
)
from grafana_foundation_sdk.builders.dashboard import FieldColor, ThresholdsConfig
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

from controller.estimation.snapshot import State

Panel: TypeAlias = bargauge.Panel | stat.Panel | statetimeline.Panel | table.Panel | timeseries.Panel
Queries: TypeAlias = Mapping[str, str]
"""Legend -> PromQL."""
Words: TypeAlias = Mapping[int, tuple[str, str]]
"""A value -> its text and colour."""
_Kind = TypeVar("_Kind", bargauge.Panel, stat.Panel, statetimeline.Panel, table.Panel, timeseries.Panel)

DATASOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
RATE = "[$__rate_interval]"
STATE_COLOURS = {
    State.ACTIVE: "green",
    State.UNPLUGGED: "#808080",
    State.OFFLINE: "red",
    State.FAULTED: "dark-red",
    State.SILENT: "orange",
    State.NOT_FOLLOWING: "yellow",
    State.OUT_OF_SERVICE: "purple",
    State.CHARGE_NOW: "dark-blue",
    State.NEEDS_CHARGE: "blue",
    State.NO_ROOM: "super-light-blue",
    State.STOPPED: "dark-purple",
}
_METRIC = re.compile(r"\b((?:fleetreserve|process)_\w+|up(?=\{))(?:\{([^}]*)\})?")
_LAST = common.ReduceDataOptions().calcs(["lastNotNull"])


def _scoped(expression: str) -> str:
    """Confines every metric to the chosen instance, and each connector's to the chosen chargers."""

    def confine(found: re.Match[str]) -> str:
        chargers = 'charger=~"$charger"' if found[1].startswith("fleetreserve_connector_") else None
        return found[1] + "{" + ", ".join(filter(None, ['instance="$instance"', chargers, found[2]])) + "}"

    return _METRIC.sub(confine, expression)


def _filled(panel: _Kind, title: str, text: str, queries: Queries, *, now: bool = False) -> _Kind:
    panel.title(title).description(text).datasource(DATASOURCE)
    for number, (legend, expression) in enumerate(queries.items()):
        query = prometheus.Dataquery().expr(_scoped(expression)).ref_id(chr(ord("A") + number))
        if isinstance(panel, table.Panel):
            query.format(PromQueryFormat.TABLE)
        # A present value is asked for as such, or one that has vanished would stay on show.
        panel.with_target((query.instant() if now else query.range()).legend_format(legend))
    return panel


def _mapping(words: Words) -> list[model.ValueMapping]:
    results = {str(n): model.ValueMappingResult(text=text, color=hue) for n, (text, hue) in words.items()}
    return [model.ValueMap(options=results)]


def _steps(base: str, above: Mapping[float, str] | None = None) -> ThresholdsConfig:
    steps = [model.Threshold(color=base), *(model.Threshold(n, hue) for n, hue in (above or {}).items())]
    return ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)


def figure(
    title: str,
    text: str,
    expression: str,
    unit: str = "none",
    *,
    colour: str = "text",
    above: Mapping[float, str] | None = None,
    words: Words | None = None,
    decimals: int | None = None,
) -> stat.Panel:
    """A present value. It has `colour`, or that of the highest bound in `above` that it reaches."""
    panel = _filled(stat.Panel(), title, text, {title: expression}, now=True).span(3).height(4)
    panel.unit(unit).no_value("unknown").thresholds(_steps(colour, above)).mappings(_mapping(words or {}))
    panel.reduce_options(_LAST).graph_mode(options.BigValueGraphMode.NONE)
    return panel if decimals is None else panel.decimals(decimals)


def label(title: str, text: str, expression: str, name: str) -> stat.Panel:
    """The value of one label."""
    panel = _filled(stat.Panel(), title, text, {"{{" + name + "}}": expression}, now=True).span(3).height(4)
    panel.no_value("unknown").thresholds(_steps("text")).reduce_options(_LAST)
    return panel.text_mode(options.BigValueTextMode.NAME).graph_mode(options.BigValueGraphMode.NONE)


def chart(
    title: str,
    text: str,
    queries: Queries,
    unit: str,
    *,
    span: int = 12,
    colours: Mapping[str, str] | None = None,
    dashed: str | None = None,
    stacked: bool = False,
    decimals: int | None = None,
) -> timeseries.Panel:
    """`dashed` is a pattern for the legends of what is asked for, as against what is measured."""
    panel = _filled(timeseries.Panel(), title, text, queries).span(span).height(8).unit(unit)
    legend = common.VizLegendOptions().show_legend(True).display_mode(options.LegendDisplayMode.LIST)
    panel.legend(legend.placement(options.LegendPlacement.BOTTOM)).show_points(options.VisibilityMode.NEVER)
    panel.tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
    if unit != "hertz":
        panel.axis_soft_min(0)
    if stacked:
        panel.stacking(common.StackingConfig().mode(options.StackingMode.NORMAL)).fill_opacity(60)
        panel.line_width(0).line_interpolation(options.LineInterpolation.STEP_AFTER)
    for name, hue in (colours or {}).items():
        panel.override_by_name(
            name, [model.DynamicConfigValue("color", {"mode": "fixed", "fixedColor": hue})]
        )
    if dashed:
        style = model.DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [8, 6]})
        panel.override_by_regexp(f"/{dashed}/", [style])
    return panel if decimals is None else panel.decimals(decimals)


def timeline(
    title: str, text: str, queries: Queries, words: Words, *, span: int = 12, height: int = 8
) -> statetimeline.Panel:
    panel = _filled(statetimeline.Panel(), title, text, queries).span(span).height(height)
    # Colouring by thresholds would merge the values into ranges before they are mapped to words.
    panel.color_scheme(FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("gray"))
    panel.mappings(_mapping(words)).merge_values(True).show_value(options.VisibilityMode.AUTO)
    return panel.legend(common.VizLegendOptions().show_legend(False))


def bars(title: str, text: str, queries: Queries) -> bargauge.Panel:
    panel = _filled(bargauge.Panel(), title, text, queries, now=True).span(12).height(8)
    panel.orientation(options.VizOrientation.VERTICAL).display_mode(options.BarGaugeDisplayMode.BASIC)
    return panel.reduce_options(_LAST).thresholds(_steps("blue")).min(0).decimals(0)


def connector_table(title: str, text: str, columns: Mapping[str, tuple[str, str | Words]]) -> table.Panel:
    """One row a connector. `columns` is heading -> PromQL, and its unit or words."""
    info = "max by (charger, connector, site, protocol) (fleetreserve_connector_info)"
    queries = {name: f"max by (charger, connector) ({query})" for name, (query, _) in columns.items()}
    panel = _filled(table.Panel(), title, text, {"info": info, **queries}, now=True).span(24).height(10)
    panel.show_header(True)
    names = {f"Value #{chr(ord('B') + number)}": name for number, name in enumerate(columns)}
    names |= {name: name.title() for name in ("charger", "connector", "site", "protocol")}
    arranged = {"excludeByName": {"Time": True, "Value #A": True}, "renameByName": names}
    panel.with_transformation(model.DataTransformerConfig("merge", options={}))
    panel.with_transformation(model.DataTransformerConfig("organize", options=arranged))
    for name, (_, form) in columns.items():
        shown: dict[str, object] = (
            {"unit": form}
            if isinstance(form, str)
            else {"mappings": _mapping(form), "custom.cellOptions": {"type": "color-text"}}
        )
        panel.override_by_name(name, [model.DynamicConfigValue(*setting) for setting in shown.items()])
    return panel
