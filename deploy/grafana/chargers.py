"""Charger detail: what is each connector doing?"""

from deploy.grafana.panels import STATE_COLOURS, Panel, chart, connector_table, figure, timeline

_STATES = {int(state): (state.label.replace("_", " "), hue) for state, hue in STATE_COLOURS.items()}
_CONNECTOR = "{{charger}}/{{connector}}"


def rows() -> dict[str, list[Panel]]:
    return {
        "Now": [
            figure("Connectors shown", "Of the chosen chargers.", "count(fleetreserve_connector_info)").span(
                6
            ),
            figure(
                "Their power",
                "Measured; positive is charging.",
                "sum(fleetreserve_connector_power_watts)",
                "watt",
            ).span(6),
            figure(
                "Departures at risk",
                "Among them.",
                "sum(fleetreserve_connector_departure_at_risk)",
                colour="green",
                above={1: "orange"},
            ).span(6),
            figure(
                "Not available here",
                "Connectors beyond service.metrics_connectors. The live page has all.",
                "fleetreserve_connectors_omitted",
                above={1: "orange"},
            ).span(6),
            connector_table(
                "Connectors",
                "An empty cell is unknown.",
                {
                    "State": ("fleetreserve_connector_state", _STATES),
                    "Setpoint": ("fleetreserve_connector_setpoint_watts", "watt"),
                    "Power": ("fleetreserve_connector_power_watts", "watt"),
                    "SOC": ("fleetreserve_connector_soc_ratio", "percentunit"),
                    "Target": ("fleetreserve_connector_target_soc_ratio", "percentunit"),
                    "Departure": (
                        "1000 * fleetreserve_connector_departure_timestamp_seconds",
                        "dateTimeAsLocal",
                    ),
                    "At risk": (
                        "fleetreserve_connector_departure_at_risk",
                        {0: ("no", "green"), 1: ("yes", "orange")},
                    ),
                },
            ),
        ],
        "History": [
            chart(
                "Setpoint and power",
                "Positive is charging. Choose a few chargers to tell them apart.",
                {
                    f"{_CONNECTOR} power": "fleetreserve_connector_power_watts",
                    f"{_CONNECTOR} setpoint": "fleetreserve_connector_setpoint_watts",
                },
                "watt",
                dashed=".*setpoint$",
            ),
            chart(
                "SOC and target",
                "SOC is an estimate where the car reports none.",
                {
                    f"{_CONNECTOR} SOC": "fleetreserve_connector_soc_ratio",
                    f"{_CONNECTOR} target": "fleetreserve_connector_target_soc_ratio",
                },
                "percentunit",
                dashed=".*target$",
            ).max(1),
            chart(
                "Power less setpoint",
                "A lasting gap is a charger or car that does not follow.",
                {_CONNECTOR: "fleetreserve_connector_power_watts - fleetreserve_connector_setpoint_watts"},
                "watt",
            ).height(10),
            timeline(
                "State",
                "Why a connector is not taking part.",
                {_CONNECTOR: "fleetreserve_connector_state"},
                _STATES,
                height=10,
            ),
        ],
    }
