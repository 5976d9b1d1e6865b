"""Fleet and delivery: is the bid being delivered?"""

from deploy.grafana.panels import RATE, STATE_COLOURS, Panel, bars, chart, figure, label, timeline


def _kwh_in_range(selector: str) -> str:
    return f"increase({selector}[$__range]) / 3.6e6"


def _money(title: str, text: str, span: str, part: str) -> Panel:
    expression = f'fleetreserve_earnings_eur{{span="{span}",part="{part}"}}'
    return figure(title, text, expression, "currencyEUR", decimals=2).span(4)


def rows() -> dict[str, list[Panel]]:
    return {
        "Now": [
            figure(
                "Reserve",
                "Whether it can be delivered.",
                "fleetreserve_reserve_available",
                colour="red",
                words={0: ("Unavailable", "red"), 1: ("Available", "green")},
            ),
            label("Mode", "Running, or paused or stopped by an operator.", "fleetreserve_mode == 1", "mode"),
            figure(
                "Alarms",
                "Raised now; the timeline below names them.",
                "sum(fleetreserve_alarm)",
                colour="green",
                above={1: "red"},
            ),
            figure(
                "Frequency", "From the meter in use.", "fleetreserve_frequency_hertz", "hertz", decimals=3
            ),
            figure(
                "Bid", "Over all products, in the larger direction.", "max(fleetreserve_bid_watts)", "watt"
            ),
            figure(
                "Spare capacity",
                "Available less bid, in the tighter direction that is sold. A long activation uses some up.",
                "min(fleetreserve_available_watts - (fleetreserve_bid_watts > 0))"
                " or min(fleetreserve_available_watts)",
                "watt",
                colour="red",
                above={-1: "green"},
            ),
            figure("Taking part", "Active connectors.", 'fleetreserve_connectors{state="active"}'),
            figure(
                "Departures at risk",
                "Vehicles likely to leave short of their target.",
                "fleetreserve_departures_at_risk",
                colour="green",
                above={1: "orange"},
            ),
        ],
        "Delivery": [
            chart(
                "Request and delivery",
                "Delivered is measured power less the baseline. Positive is charging.",
                {"request": "fleetreserve_request_watts", "delivered": "fleetreserve_delivered_watts"},
                "watt",
                colours={"request": "orange", "delivered": "blue"},
                dashed="request",
            ),
            chart(
                "Frequency",
                "Below nominal the fleet consumes less, and above it more.",
                {
                    "frequency": "fleetreserve_frequency_hertz",
                    "nominal": "fleetreserve_nominal_frequency_hertz",
                },
                "hertz",
                colours={"frequency": "purple", "nominal": "gray"},
                dashed="nominal",
                decimals=3,
            ),
            chart(
                "Bid and available capacity",
                "Up lowers consumption and is drawn below zero. Each bid should lie inside its capacity.",
                {
                    "available down": 'fleetreserve_available_watts{direction="down"}',
                    "bid down": 'fleetreserve_bid_watts{direction="down"}',
                    "bid up": '-fleetreserve_bid_watts{direction="up"}',
                    "available up": '-fleetreserve_available_watts{direction="up"}',
                },
                "watt",
                span=8,
                dashed="^bid.*",
                colours={
                    "available down": "green",
                    "available up": "green",
                    "bid down": "orange",
                    "bid up": "orange",
                },
            ),
            chart(
                "Error and shortfall",
                "Means over every tick. The error includes the chargers' delay.",
                {
                    "size of the error": f"rate(fleetreserve_error_joules_total{RATE})",
                    "shortfall": f"rate(fleetreserve_shortfall_joules_total{RATE})",
                },
                "watt",
                span=8,
                colours={"size of the error": "blue", "shortfall": "red"},
            ),
            chart(
                "Fleet power and baseline",
                "The baseline is what the vehicles would draw with no request.",
                {
                    "power": "fleetreserve_power_watts",
                    "baseline": "fleetreserve_baseline_watts",
                    "declared": "fleetreserve_declared_baseline_watts",
                },
                "watt",
                span=8,
                colours={"power": "blue", "baseline": "gray", "declared": "orange"},
                dashed="baseline|declared",
            ),
        ],
        "Products and energy management": [
            chart(
                "Request and NEM by product",
                "Normal state energy management moves the baseline, and is no part of the request.",
                {
                    "{{product}}": "fleetreserve_product_request_watts",
                    "{{product}} NEM": "fleetreserve_product_nem_watts",
                },
                "watt",
                span=8,
                dashed=".* NEM$",
            ),
            chart(
                "Full activation left",
                "Zero in the direction that is in AEM. Empty for a fleet without energy management.",
                {"{{product}} {{direction}}": "fleetreserve_product_endurance_seconds"},
                "s",
                span=8,
            ),
            timeline(
                "NEM and AEM",
                "A product in alert state energy management is unavailable.",
                {
                    "{{product}}": "clamp_max(fleetreserve_product_nem_state"
                    " + 2 * fleetreserve_product_aem_state, 2)"
                },
                {0: (" ", "transparent"), 1: ("NEM", "orange"), 2: ("AEM", "red")},
                span=8,
            ),
        ],
        "Over the time shown": [
            figure(
                "Availability",
                "Share of the scrapes at which the reserve was available. A failed one counts against it.",
                "sum_over_time(fleetreserve_reserve_available[$__range])"
                ' / count_over_time(up{job="fleetreserve"}[$__range])',
                "percentunit",
            ).span(6),
            figure(
                "Delivered up",
                "Energy below the baseline.",
                _kwh_in_range('fleetreserve_delivered_joules_total{direction="up"}'),
                "kwatth",
            ).span(6),
            figure(
                "Delivered down",
                "Energy above the baseline.",
                _kwh_in_range('fleetreserve_delivered_joules_total{direction="down"}'),
                "kwatth",
            ).span(6),
            figure(
                "Shortfall",
                "Requested energy that could not be dispatched.",
                _kwh_in_range("fleetreserve_shortfall_joules_total"),
                "kwatth",
            ).span(6),
            timeline(
                "Alarms and the grid's alert state",
                "The live page has each alarm's text.",
                {"{{kind}}": "fleetreserve_alarm", "grid alert state": "fleetreserve_grid_alert_state"},
                {0: (" ", "transparent"), 1: ("raised", "red")},
                span=24,
                height=10,
            ),
        ],
        "Vehicles": [
            chart(
                "Connectors by state",
                "Only active ones follow the request.",
                {"{{state}}": "fleetreserve_connectors"},
                "none",
                stacked=True,
                decimals=0,
                colours={state.label: hue for state, hue in STATE_COLOURS.items()},
            ),
            bars(
                "Vehicles by SOC", "Unknown ones are never discharged.", {"{{soc}}": "fleetreserve_vehicles"}
            ),
        ],
        "Reasons, starts and earnings": [
            chart(
                "Connectors by reason",
                "Why they give less than is configured. The live page has the advice for each.",
                {"{{reason}}": 'fleetreserve_connectors_by_reason{reason!~"none|no_vehicle"}'},
                "none",
                stacked=True,
                decimals=0,
            ),
            chart(
                "Starts an hour",
                "Changes from 0 kW to power, and reversals, over all vehicles. Each wears a contactor.",
                {"starts": "3600 * rate(fleetreserve_vehicle_starts_total[15m])"},
                "none",
                decimals=0,
            ),
            _money("Earned today", "Revenue less penalties, up to 5 minutes old.", "today", "net"),
            _money("Earned this month", "Revenue less penalties.", "month", "net"),
            _money("Penalties this month", "Already taken off what was earned.", "month", "penalty"),
            _money("Operator's part", "Of this month's earnings.", "month", "operator"),
            _money("Vehicles' part", "Of this month's earnings.", "month", "vehicles"),
            figure(
                "Sold without a price",
                "This month. That time is missing from the earnings.",
                'fleetreserve_earnings_unpriced_seconds{span="month"}',
                "s",
                above={1: "orange"},
            ).span(4),
        ],
    }
