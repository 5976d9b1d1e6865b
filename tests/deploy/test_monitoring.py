import json
import math
import re
import subprocess

import pytest
import yaml

from deploy.grafana.generate import FOLDER, dashboards
from fleetreserve.monitoring.alarms import KINDS
from fleetreserve.monitoring.metrics import METRICS
from tests.deploy.rig import DEPLOY, background, http, prometheus
from tests.support import COMMAND, ROOT, program, wait_for

ALERTS = DEPLOY / "prometheus" / "alerts.yml"
RULES = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
BOARDS = [json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))]
QUERIES = [target for board in BOARDS for panel in board["panels"] for target in panel.get("targets", ())]
# The demo has no energy management, declared baseline or outside system. Those are tested with the service.
NOT_IN_THE_DEMO = re.compile(
    r"fleetreserve_(product_endurance_seconds|declared_baseline_watts|upstream_\w+)\{[^}]*\}"
    r'|.*driver=~"upstream\|.*'
)


def test_the_rules_pass_their_cases():
    cases = ALERTS.with_name("alerts_test.yml")
    done = subprocess.run([program("promtool"), "test", "rules", cases], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule["alert"])
def test_each_alert_has_both_kinds_of_case_and_a_runbook_entry(rule):
    cases, name = yaml.safe_load(ALERTS.with_name("alerts_test.yml").read_text())["tests"], rule["alert"]
    checks = [check for case in cases for check in case["alert_rule_test"] if check["alertname"] == name]
    assert {bool(check["exp_alerts"]) for check in checks} == {True, False}
    assert rule["annotations"]["runbook"] == f"docs/operations.md#{name.lower()}"
    assert f"\n### {name}\n" in (ROOT / "docs/operations.md").read_text(encoding="utf-8")
    row = f"| [{name}](operations.md#{name.lower()}) | {rule['labels']['severity']} |"
    assert row in (ROOT / "docs/monitoring.md").read_text(encoding="utf-8")


def test_rules_and_panels_name_only_what_is_exported():
    """A misspelt name behind an `or` would go unnoticed by every other test."""
    text = " ".join(entry["expr"] for entry in [*RULES, *QUERIES])
    named = {name.removesuffix("_bucket") for name in re.findall(r"fleetreserve_\w+", text)}
    assert named <= {metric.name for group in METRICS.values() for metric in group}
    kinds = {kind for choice in re.findall(r'kind=~?"([\w|]+)"', text) for kind in choice.split("|")}
    assert kinds <= KINDS.keys()


def test_the_committed_dashboards_are_current():
    committed = {path.name: path.read_text() for path in FOLDER.glob("*.json")}
    assert committed == dashboards(), "run python -m deploy.grafana.generate"


@pytest.mark.parametrize("board", BOARDS, ids=lambda board: board["uid"])
def test_panels_fill_the_grid_without_overlap(board):
    places = [panel["gridPos"] for panel in board["panels"]]
    cells = [(p["x"] + x, p["y"] + y) for p in places for x in range(p["w"]) for y in range(p["h"])]
    assert sorted(cells) == [(x, y) for x in range(24) for y in range(len(cells) // 24)]
    assert len({panel["id"] for panel in board["panels"]}) == len(places)


def test_every_query_returns_data_from_the_demo(tmp_path):
    program("prometheus")
    log = tmp_path / "demo.log"
    with background([*COMMAND, "demo", "--chargers", 2, "--duration", 110, "--out", tmp_path], log):
        address = wait_for(lambda: re.search(r"Live page: http://(\S+)/", log.read_text()), 60)[1]
        job = {"job_name": "fleetreserve", "static_configs": [{"targets": [address]}]}
        every = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config = tmp_path / "prometheus.yml"
        config.write_text(yaml.dump({"global": every, "rule_files": [str(ALERTS)], "scrape_configs": [job]}))
        with prometheus(config, tmp_path) as server:
            wait_for(lambda: server.values("increase(fleetreserve_ticks_total[1m]) > 2"), 70)
            wait_for(lambda: server.values("count_over_time(fleetreserve_power_watts[1m]) > 1"))
            http.get(f"http://{address}/api/v1/earnings")  # Unasked, they are worked out after a minute.
            wait_for(lambda: server.values("fleetreserve_earnings_eur"))
            variables = {"$instance": address, "$__rate_interval": "1m", "$__range": "30m"}

            def filled(expression, charger="cp1"):
                return re.sub(
                    r"\$\w+", lambda found: {**variables, "$charger": charger}[found[0]], expression
                )

            def has_data(expression):
                return any(map(math.isfinite, server.values(expression)))

            choices = {}
            for variable in (v for b in BOARDS for v in b["templating"]["list"] if v["type"] == "query"):
                selector, name = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
                choices[name] = server.get(f"label/{name}/values", **{"match[]": filled(selector)})
            assert choices == {"instance": [address], "charger": ["cp1", "cp2"]}
            assert len(BOARDS) == 3 and all(
                p.get("targets") or p["type"] == "row" for b in BOARDS for p in b["panels"]
            )
            queries = [query for query in QUERIES if not NOT_IN_THE_DEMO.fullmatch(query["expr"])]
            expressions = {filled(query["expr"], chosen) for query in queries for chosen in ("cp1", ".*")}
            assert [expression for expression in expressions if not has_data(expression)] == []
            for query in queries:
                labels = server.get("query", query=filled(query["expr"]))["result"][0]["metric"]
                assert set(re.findall(r"{{(\w+)}}", query["legendFormat"])) <= labels.keys(), query
            assert [rule["health"] for rule in server.get("rules")["groups"][0]["rules"]] == ["ok"] * len(
                RULES
            )
