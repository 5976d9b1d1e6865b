"""The three dashboards. From the repository's root, `python -m deploy.grafana.generate` writes them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model

from deploy.grafana import chargers, fleet, service
from deploy.grafana.panels import DATASOURCE, Panel

FOLDER = Path(__file__).with_name("dashboards")


def _choice(name: str, selector: str) -> dashboard.QueryVariable:
    variable = dashboard.QueryVariable(name).id(name).label(name.title()).datasource(DATASOURCE)
    variable.query(f"label_values({selector}, {name})").sort(model.VariableSort.ALPHABETICAL_ASC)
    return variable.refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)


def _dashboard(name: str, title: str, rows: Mapping[str, Sequence[Panel]]) -> dashboard.Dashboard:
    board = dashboard.Dashboard(title).uid(f"fleetreserve-{name}").tags(["fleetreserve"])
    board.time("now-30m", "now").refresh("5s").timezone("browser").tooltip(
        model.DashboardCursorSync.CROSSHAIR
    )
    others = dashboard.DashboardLink("Dashboards").type(model.DashboardLinkType.DASHBOARDS)
    board.link(others.tags(["fleetreserve"]).keep_time(True).include_vars(True))
    board.with_variable(
        dashboard.DatasourceVariable("datasource").id("datasource").label("Data source").type("prometheus")
    )
    board.with_variable(_choice("instance", 'up{job="fleetreserve"}'))
    number = 0
    for heading, panels in rows.items():
        board.with_row(dashboard.Row(heading).id(number := number + 1))
        for panel in panels:
            board.with_panel(panel.id(number := number + 1))
    return board


def dashboards() -> dict[str, str]:
    """File name -> JSON."""
    charger = _choice("charger", 'fleetreserve_connector_info{instance="$instance"}')
    everything = model.VariableOption(selected=True, text="All", value="$__all")
    charger.multi(True).include_all(True).all_value(".*").current(everything)
    boards = {
        "fleet": _dashboard("fleet", "Fleet and delivery", fleet.rows()),
        "chargers": _dashboard("chargers", "Charger detail", chargers.rows()).with_variable(charger),
        "service": _dashboard("service", "Service health", service.rows()),
    }
    encoder = JSONEncoder(sort_keys=True, indent=1)
    return {f"{name}.json": encoder.encode(board.build()) + "\n" for name, board in boards.items()}


if __name__ == "__main__":
    for file_name, content in dashboards().items():
        (FOLDER / file_name).write_text(content, encoding="utf-8", newline="\n")
