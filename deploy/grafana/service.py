"""Service health: is the process keeping up?"""

from deploy.grafana.panels import RATE, Panel, chart, figure, label, timeline

_PARTNERS = "upstream|telecontrol|market|webhook"


def _per_minute(selector: str) -> str:
    return f"60 * rate({selector}{RATE})"


def _quantiles(histogram: str) -> dict[str, str]:
    buckets = f"sum by (le) (rate({histogram}_bucket{RATE}))"
    shares = {"median": 0.5, "99th percentile": 0.99}
    return {name: f"histogram_quantile({share}, {buckets})" for name, share in shares.items()}


def rows() -> dict[str, list[Panel]]:
    faults = "refused.*|.*refused|dropped.*|.*failures|timeouts|errors|exceptions|bad_frames|throttled"
    faults += "|failed_.*|deviations|lapsed.*|runaways"
    return {
        "Now": [
            figure(
                "Control loop",
                "Down if the service cannot be scraped.",
                'fleetreserve_loop_alive or 2 + up{job="fleetreserve"}',
                colour="red",
                words={0: ("Stalled", "red"), 1: ("Ticking", "green"), 2: ("Down", "red")},
            ),
            figure(
                "Record",
                "Whether the latest write succeeded.",
                "fleetreserve_record_failing",
                words={0: ("Writing", "green"), 1: ("Failing", "red")},
            ),
            figure(
                "MQTT",
                "The link to the broker.",
                "max(fleetreserve_mqtt_connected) or -count(fleetreserve_build_info)",
                words={-1: ("Not used", "text"), 0: ("Away", "red"), 1: ("Connected", "green")},
            ),
            figure(
                "Gateways away",
                "Those that the controller cannot steer.",
                'sum(fleetreserve_gateway_state{state!~"steered|local_droop"})'
                " or -count(fleetreserve_build_info)",
                colour="green",
                above={1: "orange"},
                words={-1: ("Not used", "text")},
            ),
            figure(
                "Healthy meters",
                "With none, the reserve is unavailable.",
                'sum(fleetreserve_meter_health{health="ok"})',
                colour="red",
                above={1: "green"},
            ),
            figure(
                "Missed ticks",
                "Over the time shown.",
                "increase(fleetreserve_missed_ticks_total[$__range])",
                colour="green",
                above={1: "orange"},
                decimals=0,
            ),
            figure(
                "Free disk",
                "Where the record is.",
                "fleetreserve_record_free_bytes",
                "bytes",
                colour="red",
                above={2**30: "orange", 5 * 2**30: "green"},
            ),
            figure("Uptime", "Since the process started.", "time() - process_start_time_seconds", "s"),
        ],
        "Control loop": [
            chart(
                "Tick duration",
                "From reading the meter to the last setpoint handed over.",
                _quantiles("fleetreserve_tick_duration_seconds"),
                "s",
                span=8,
            ),
            chart(
                "Tick lateness",
                "From a deadline to the tick's start. It rises before ticks are missed.",
                _quantiles("fleetreserve_tick_lateness_seconds"),
                "s",
                span=8,
            ),
            chart(
                "Missed ticks and errors a minute",
                "Both should be zero.",
                {
                    "missed": _per_minute("fleetreserve_missed_ticks_total"),
                    "errors": _per_minute("fleetreserve_tick_errors_total"),
                },
                "none",
                span=8,
                colours={"missed": "orange", "errors": "red"},
            ),
        ],
        "Meters and drivers": [
            timeline(
                "Meter health",
                "The first healthy meter is used.",
                {"{{meter}}": 'fleetreserve_meter_health{health="ok"}'},
                {0: ("unhealthy", "red"), 1: ("ok", "green")},
            ),
            chart(
                "Age of the newest reading",
                "Beyond its max_age_s a meter is stale.",
                {"{{meter}}": "fleetreserve_meter_age_seconds"},
                "s",
            ),
            chart(
                "Driver traffic a minute",
                "Many connections point to a network that keeps dropping.",
                {
                    "setpoints of all drivers": _per_minute("fleetreserve_commands_total"),
                    "{{driver}} {{event}}": _per_minute(
                        f'fleetreserve_driver_events_total{{event!~"{faults}"}}'
                    ),
                },
                "none",
            ),
            chart(
                "Driver faults a minute",
                "Timeouts, refusals and malformed messages.",
                {
                    "{{driver}} {{event}}": _per_minute(
                        f'fleetreserve_driver_events_total{{event=~"{faults}"}}'
                    )
                },
                "none",
            ),
        ],
        "Billing backend, buyer and market": [
            chart(
                "Chargers by their link to the backend",
                "Empty if no charger has a billing backend.",
                {"{{state}}": "fleetreserve_upstream_chargers"},
                "none",
                span=8,
                stacked=True,
                decimals=0,
                colours={"connected": "green", "away": "red", "idle": "gray"},
            ),
            chart(
                "Billing messages held",
                "They wait on disk until the backend is back.",
                {"held": "fleetreserve_upstream_held_messages"},
                "none",
                span=8,
                decimals=0,
            ),
            chart(
                "Their events a minute",
                "Empty without a backend, telecontrol, a market or a webhook.",
                {
                    "{{driver}} {{event}}": _per_minute(
                        f'fleetreserve_driver_events_total{{driver=~"{_PARTNERS}"}}'
                    )
                },
                "none",
                span=8,
            ),
            timeline(
                "Their alarms",
                "The live page has each alarm's text.",
                {"{{kind}}": 'fleetreserve_alarm{kind=~"(upstream|buyer|market|webhook)_.*"}'},
                {0: (" ", "transparent"), 1: ("raised", "red")},
                span=24,
            ),
        ],
        "Record and process": [
            chart(
                "Record backlog",
                "Ticks waiting in memory, and those lost since the start.",
                {
                    "waiting": "fleetreserve_record_backlog_ticks",
                    "lost": "fleetreserve_record_dropped_ticks_total",
                },
                "none",
                colours={"waiting": "blue", "lost": "red"},
                decimals=0,
            ),
            chart(
                "Record size",
                "It levels off at the retention limits.",
                {"size": "fleetreserve_record_size_bytes"},
                "bytes",
            ),
            chart(
                "CPU",
                "Of one core. The loop and the drivers share one.",
                {"used": f"rate(process_cpu_seconds_total{RATE})"},
                "percentunit",
                span=8,
            ),
            chart("Memory", "Resident.", {"used": "process_resident_memory_bytes"}, "bytes", span=8),
            chart(
                "Open files",
                "One for each charger, two if relayed.",
                {"open": "process_open_fds"},
                "none",
                span=5,
            ),
            label("Version", "Of fleetreserve.", "fleetreserve_build_info", "version").height(8),
        ],
    }
