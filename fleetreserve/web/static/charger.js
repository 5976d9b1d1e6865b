// One connector's dialog: its figures, its history, and what an operator may set.

import { open, poll, tell, write } from "./api.js";
import { chart } from "./chart.js";
import { showCommands } from "./commands.js";
import { $, html, patch } from "./dom.js";
import { getTime, inLocalTime, kw, percent, setTime, when } from "./format.js";
import { read } from "./http.js";
import { now } from "./overview.js";
import { learntFacts } from "./reasons.js";
import { backendOf, idOf, nameOf, reason, stateOf } from "./states.js";
import { line, recent } from "./trends.js";

const dialog = $("charger-dialog");
const form = $("needs");
const draw = chart($("charger-chart"));
let shown = null;

const route = (part = "") => `chargers/${encodeURIComponent(shown.id)}${part}`;
async function send(method, part, body) {
  const done = await write(method, route(part), { dialog, stays: true, body, query: { connector: shown.connector } });
  if (!done || part !== "/vehicle" || body?.charge_now !== undefined) return;
  // What was typed has been dealt with, so the fields follow the service again.
  form.departure.dataset.shown = form.departure.value;
  form.target.defaultValue = form.target.value;
}

const list = (entries) => html("dl", {}, entries.flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]));

function showFacts() {
  const [tone, state] = stateOf(shown);
  const notes = [shown.soc_source === "outside" && "from outside", !shown.soc_trusted && "estimated"].filter(Boolean);
  const soc = `${percent(shown.soc)}${notes.length ? ` (${notes.join(", ")})` : ""}, target ${percent(shown.target_soc)}`;
  const unknown = shown.waits_until ? "not known" : "not known, so it is kept at its target";
  const departure = shown.departure ? when(shown.departure, now()) : unknown;
  const early = Date.parse(shown.departure) - Date.parse(shown.ready) >= 60_000;
  const facts = {
    Id: shown.name && idOf(shown),
    Fault: shown.fault,
    SOC: shown.plugged && soc,
    Departure: shown.plugged && departure + (shown.departure_at_risk ? ", likely short of its target" : ""),
    "Ready by": shown.ready && when(shown.ready, now()) + (early ? ", since drivers have left early before" : ""),
    "May wait": shown.waits_until && `until ${when(shown.waits_until, now())}, going by past sessions`,
    Power: shown.power_kw !== null && `${kw(shown.power_kw)} kW, setpoint ${kw(shown.setpoint_kw)} kW`,
    Site: shown.site,
    Backend: shown.upstream && backendOf(shown.upstream),
    Device: [shown.vendor, shown.model, shown.protocol].filter(Boolean).join(" · "),
    Firmware: shown.firmware,
    Serial: shown.serial,
  };
  const learnt = learntFacts(shown.learnt);
  patch($("charger-why"), [
    html("div", {}, html("span", { class: `pill ${tone}` }, state), " ", html("b", {}, reason(shown))),
    html("p", {}, inLocalTime(shown.advice ?? "It gives all that is configured.")),
  ]);
  patch($("charger-facts"), [list(Object.entries(facts).filter(([, value]) => value))]);
  patch($("charger-learnt"), [learnt.length ? list(learnt) : html("p", { class: "muted" }, "Nothing yet.")]);
  showCommands(shown);
  $("needs-fields").disabled = !shown.plugged;
  $("charge-now").textContent = shown.charge_now ? "End charge now" : "Charge now";
  $("service").textContent = shown.in_service ? "Take out of service" : "Put in service";
}

function fillForm() {
  setTime(form.departure, shown.departure);
  form.target.value = form.target.defaultValue = shown.target_soc === null ? "" : Math.round(shown.target_soc * 100);
}

const isBeingEdited = () =>
  [form.departure, form.target].includes(document.activeElement) ||
  form.departure.value !== form.departure.dataset.shown ||
  form.target.value !== form.target.defaultValue;

async function update() {
  if (!dialog.open) return;
  const asked = shown, query = { connector: asked.connector };
  const [latest, past] = await Promise.all([read(route(), query), read(route("/history"), { ...query, ...recent() })]);
  if (shown !== asked) return;
  shown = latest;
  if (!isBeingEdited()) fillForm();
  showFacts();
  const series = [line("Setpoint, kW", "blue", past.setpoint_kw), line("Power, kW", "orange", past.power_kw)];
  draw({ time: past.time, series, centre: 0, least: 1 });
}

const updateNow = poll(update, () => 2000, $("charger-problem"));

export function showCharger(charger) {
  shown = charger;
  $("charger-name").textContent = nameOf(charger);
  draw(null);
  fillForm();
  showFacts();
  open(dialog);
  $("charger-body").scrollTop = 0;
  updateNow();
}

form.onsubmit = (event) => {
  event.preventDefault();
  // Only what was edited, so that the rest goes on following the car.
  const { departure, target } = form, body = {};
  if (departure.value && departure.value !== departure.dataset.shown) body.departure = getTime(departure);
  if (target.value && target.value !== target.defaultValue) body.target_soc = target.valueAsNumber / 100;
  if (Object.keys(body).length) send("PATCH", "/vehicle", body);
  else tell("plain", "Change the departure or the target first.", [], dialog);
};
$("charge-now").onclick = () => send("PATCH", "/vehicle", { charge_now: !shown.charge_now });
$("clear-needs").onclick = () => send("DELETE", "/vehicle");
$("service").onclick = () => send("PUT", "/service", { in_service: !shown.in_service });
