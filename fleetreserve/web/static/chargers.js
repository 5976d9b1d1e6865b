// The charger table. The service searches and pages, so a fleet's size costs the browser nothing.

import { showCharger } from "./charger.js";
import { $, html, patch, svg } from "./dom.js";
import { inLocalTime, kw, number, percent, when } from "./format.js";
import { readPage } from "./http.js";
import { now, status } from "./overview.js";
import { reasonName } from "./reasons.js";
import { cell, pager, steadyRows } from "./rows.js";
import { STATES, backendOf, idOf, nameOf, reason, stateOf } from "./states.js";
import { pollIn } from "./views.js";

const PAGE = 25;
const pages = pager("", PAGE, () => updateNow());
let filter = "";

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

function cells(charger) {
  const [tone, state] = stateOf(charger);
  const device = [charger.vendor, charger.model].filter(Boolean).join(" ") || charger.protocol;
  const departure = charger.departure ? when(charger.departure, now()) : "";
  const aside = [charger.name && idOf(charger), charger.site].filter(Boolean).join(" · ");
  const away = charger.upstream?.state === "away";
  return [
    html("td", { title: aside }, html("button", { class: "link" }, nameOf(charger)), html("span", { class: "muted roomy" }, ` ${aside}`)),
    html(
      "td",
      { title: inLocalTime(charger.advice ?? "") },
      html("span", { class: `pill ${tone}` }, state),
      charger.departure_at_risk && [" ", html("span", { class: "pill critical" }, "At risk")],
      away && [" ", html("span", { class: "pill warning", title: backendOf(charger.upstream) }, "Backend away")],
      html("span", { class: "muted why" }, ` ${reason(charger)}`),
    ),
    html("td", {}, gauge(charger), html("span", { class: "muted narrow" }, departure)),
    cell(departure, "roomy"),
    cell(kw(charger.setpoint_kw), "number roomy"),
    cell(kw(charger.power_kw), "number"),
    cell(device, "muted roomy"),
  ];
}

const show = steadyRows("chargers", { size: PAGE, key: idOf, cells, pick: showCharger, empty: "No charger matches. Setup adds chargers." });

/** Every state has its button at all times, so that none moves when another state turns up. */
function filters() {
  const chip = (value, tone, text) => html("button", { class: `pill ${tone}`, value, "aria-pressed": value === filter }, text);
  const atRisk = status.alarms.some(({ kind }) => kind === "departure_at_risk");
  return [
    chip("", "plain", "All"),
    chip("at_risk", atRisk ? "critical" : "vacant", "Departure at risk"),
    ...Object.entries(STATES).map(([state, [tone, name]]) => {
      const count = status.connectors[state];
      return chip(state, count ? tone : "vacant", `${name} ${number(count)}`);
    }),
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
  const only = filter === "at_risk" ? { at_risk: true } : { state: filter || null };
  const query = { search: $("search").value, ...only, reason: $("reason").value || null, ...pages.query() };
  const [chargers, total] = await readPage("chargers", query);
  const fleetSize = Object.values(status.connectors).reduce((sum, count) => sum + count);
  show(chargers, query);
  $("fleet").parentElement.style.setProperty("--rows", Math.min(Math.max(fleetSize, 1), PAGE));
  patch($("filters"), filters());
  showReasons();
  pages.settle(total);
}

const updateNow = pollIn("now", update, () => 1500, "chargers-problem");

$("search").oninput = $("reason").onchange = pages.restart;
$("filters").onclick = ({ target }) => {
  if (target.tagName !== "BUTTON") return;
  filter = target.value;
  pages.restart();
};
