// The charger table. The service searches and pages, so a fleet's size costs the browser nothing.

import { poll, request } from "./api.js";
import { showCharger } from "./charger.js";
import { $, html, patch, svg } from "./dom.js";
import { kw, number, percent, when } from "./format.js";
import { now, status } from "./overview.js";
import { reasonName } from "./reasons.js";
import { STATES, nameOf, reason, stateOf } from "./states.js";

const PAGE = 25;
let chargers = [], filter = "", offset = 0;

function gauge({ soc, soc_trusted, target_soc, departure_at_risk }) {
  if (soc === null) return "";
  const target = `${target_soc * 100}%`;
  return html(
    "div",
    { class: `soc ${departure_at_risk ? "critical" : "blue"}`, title: `Target ${percent(target_soc)}` },
    html("span", {}, `${soc_trusted ? "" : "≈"}${percent(soc)}`),
    svg(
      "svg",
      { role: "img", "aria-label": `Target ${percent(target_soc)}` },
      svg("rect", { class: "track", y: 3, height: 6, rx: 3, width: "100%" }),
      svg("rect", { class: "level", y: 3, height: 6, rx: 3, width: `${soc * 100}%` }),
      target_soc !== null && svg("line", { class: "target", x1: target, x2: target, y2: 12 }),
    ),
  );
}

function row(charger, index) {
  const [tone, state] = stateOf(charger);
  const device = [charger.vendor, charger.model].filter(Boolean).join(" ") || charger.protocol;
  const departure = charger.departure ? when(charger.departure, now()) : "";
  return html(
    "tr",
    { "data-row": index },
    html(
      "td",
      {},
      html("button", { class: "link" }, nameOf(charger)),
      charger.site && html("span", { class: "muted roomy" }, ` ${charger.site}`),
    ),
    html(
      "td",
      { title: charger.advice ?? "" },
      html("span", { class: `pill ${tone}` }, state),
      charger.departure_at_risk && [" ", html("span", { class: "pill critical" }, "At risk")],
      html("span", { class: "muted why" }, ` ${reason(charger)}`),
    ),
    html("td", {}, gauge(charger), html("span", { class: "muted narrow" }, departure)),
    html("td", { class: "roomy" }, departure),
    html("td", { class: "number roomy" }, kw(charger.setpoint_kw)),
    html("td", { class: "number" }, kw(charger.power_kw)),
    html("td", { class: "muted roomy", title: device }, device),
  );
}

function filters() {
  const chip = (value, tone, text) =>
    html("button", { class: `pill ${tone}`, value, "aria-pressed": value === filter }, text);
  const atRisk = filter === "at_risk" || status.alarms.some(({ kind }) => kind === "departure_at_risk");
  return [
    chip("", "plain", "All"),
    ...Object.entries(STATES)
      .filter(([state]) => status.connectors[state] || state === filter)
      .map(([state, [tone, name]]) => chip(state, tone, `${name} ${number(status.connectors[state])}`)),
    ...(atRisk ? [chip("at_risk", "critical", "Departure at risk")] : []),
  ];
}

function showReasons() {
  const select = $("reason"), chosen = select.value;
  // The options of an open list must stay where they are.
  if (document.activeElement === select) return;
  const counts = Object.entries(status.reasons).filter(([value, count]) => count || value === chosen);
  const options = counts.map(([value, count]) => html("option", { value }, `${reasonName(value)} (${number(count)})`));
  patch(select, [html("option", { value: "" }, "Any reason"), ...options]);
  select.value = chosen;
}

async function update() {
  if (!status) return;
  const only = filter === "at_risk" ? { at_risk: true } : { state: filter || null };
  const query = { search: $("search").value, ...only, reason: $("reason").value || null, offset, limit: PAGE };
  const response = await request("GET", "chargers", { query });
  const total = Number(response.headers.get("X-Total-Count"));
  if (offset && offset >= total) return turnTo(Math.floor((total - 1) / PAGE) * PAGE);
  chargers = await response.json();
  patch($("chargers"), chargers.map(row));
  patch($("filters"), filters());
  showReasons();
  const range = `${number(query.offset + 1)}–${number(query.offset + chargers.length)}`;
  $("count").textContent = total ? `${range} of ${number(total)}` : "No charger matches.";
  $("previous").hidden = $("next").hidden = total <= PAGE;
  $("previous").disabled = offset === 0;
  $("next").disabled = offset + PAGE >= total;
}

const updateNow = poll(update, () => 1500, $("chargers-problem"));

function turnTo(first) {
  offset = Math.max(first, 0);
  updateNow();
}

$("search").oninput = () => turnTo(0);
$("reason").onchange = () => turnTo(0);
$("previous").onclick = () => turnTo(offset - PAGE);
$("next").onclick = () => turnTo(offset + PAGE);
$("chargers").onclick = ({ target }) => showCharger(chargers[target.closest("tr").dataset.row]);
$("filters").onclick = ({ target }) => {
  if (target.tagName !== "BUTTON") return;
  filter = target.value;
  turnTo(0);
};
