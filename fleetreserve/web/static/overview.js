// The header, alarms and tiles, and the judgement of whether they are stale.

import { showAlarms } from "./alarms.js";
import { askForToken, poll, refresh } from "./api.js";
import { showConnections } from "./connections.js";
import { $, html, patch } from "./dom.js";
import { clock, kw, number, useZone, when } from "./format.js";
import { read } from "./http.js";
import { showProducts } from "./products.js";

const STALE_MS = 5000;
let tickedAt = performance.now();
let failure = null;

/** The latest status, and the service's time, which the browser's own clock may be far from. */
export let status = null;
export const now = () => (status?.time ? Date.parse(status.time) : Date.now());

const raised = (kind) => (status.alarms.some((alarm) => alarm.kind === kind) ? "critical" : "");

const sold = (way) => (status.time ? status[`bid_${way}_kw`] + status[`fcr_d_${way}_kw`] : null);

function mode() {
  if (status.mode === "stopped") return ["critical", "Stopped"];
  if (status.mode === "paused" && status.telecontrol?.enabled === false) return ["warning", "Disabled"];
  if (status.mode === "paused") return ["warning", "Paused"];
  if (!status.time) return ["plain", "Starting"];
  if (!status.available) return ["critical", "Unavailable"];
  if (raised("under_delivery")) return ["critical", "Short"];
  if (raised("aem")) return ["critical", "In AEM"];
  if (status.injected) return ["warning", "Test sequence"];
  return sold("up") || sold("down") ? ["good", "Delivering"] : ["plain", "No bid"];
}

export const tile = (name, value, unit, note, tone = "") =>
  html(
    "div",
    { class: "tile" },
    html("span", { class: "muted" }, name),
    html("b", { class: tone }, value, html("small", {}, ` ${unit}`)),
    html("span", { class: "muted note", title: note }, note),
  );

function inputTile() {
  if (status.follows_signal) return tile("Signal", number(status.signal, 3), "", "from −1 (up) to 1 (down)");
  if (status.frequency_hz === null) return tile("Frequency", "–", "Hz", "no trustworthy meter", "critical");
  const deviation = Math.round((status.frequency_hz - status.nominal_hz) * 1000);
  const note = `${deviation > 0 ? "+" : ""}${number(deviation)} mHz${status.alert ? ", grid in alert state" : ""}`;
  return tile("Frequency", number(status.frequency_hz, 3), "Hz", note, status.alert ? "warning" : "");
}

function tiles() {
  const delivered = status.power_kw === null ? null : status.power_kw - status.baseline_kw;
  const shortfall = status.shortfall_kw >= 0.05 ? `, ${kw(status.shortfall_kw)} short` : "";
  const { active, unplugged, offline } = status.connectors;
  const total = Object.values(status.connectors).reduce((sum, count) => sum + count);
  const [up, down] = [status.available_up_kw, status.available_down_kw].map((value) => number(value));
  const bid = `bid ↑${kw(sold("up"))} ↓${kw(sold("down"))}`;
  const baseline = `${status.declared && !status.nem_kw ? "declared " : ""}baseline ${kw(status.baseline_kw)}`;
  const nem = status.nem_kw ? `, with NEM ${kw(status.nem_kw)}` : "";
  return [
    inputTile(),
    tile("Delivered", kw(delivered), "kW", `requested ${kw(status.p_reg_kw)}${shortfall}`, raised("under_delivery")),
    tile("Available", `↑${up} ↓${down}`, "kW", bid, raised("capacity_below_bid")),
    tile("Fleet power", kw(status.power_kw), "kW", baseline + nem, raised("baseline_not_held")),
    tile("Taking part", number(active), `of ${number(total)}`, `${number(unplugged)} unplugged, ${number(offline)} offline`),
  ];
}

/** Runs on a timer of its own, since a request that hangs reports nothing. */
function showFreshness() {
  const ageMs = performance.now() - tickedAt;
  const locked = failure?.status === 401;
  const stale = locked || ageMs > STALE_MS || status?.alive === false;
  const [tone, text] = stale ? ["critical", "Stale"] : status ? mode() : ["plain", "Connecting"];
  const cause = failure?.message ?? "No new tick has come from the service.";
  const age = status?.time ? `Stale data from ${when(status.time, now() + ageMs, true)}.` : "No data.";
  const banner = locked ? "The token is needed to show this fleet." : `${age} ${cause}`;
  if ($("stale-text").textContent !== banner) $("stale-text").textContent = banner;
  Object.assign($("mode"), { className: `pill ${tone}`, textContent: text });
  document.title = `${text} · fleetreserve`;
  document.body.classList.toggle("stale", stale);
  $("stale").hidden = !stale;
  $("unlock").hidden = !locked;
}

async function update() {
  const before = status;
  try {
    status = await read("status");
  } catch (error) {
    failure = error;
    return showFreshness();
  }
  if (status.time !== before?.time || (status.alive && !status.time)) tickedAt = performance.now();
  if (status.timezone !== before?.timezone) $("zone").textContent = useZone(status.timezone);
  if (failure || !before || (status.time && !before.time)) refresh();
  failure = null;
  $("clock").textContent = [status.product, status.time && clock(status.time, true)].filter(Boolean).join(" · ");
  $("pause").hidden = status.mode !== "running";
  $("resume").hidden = status.mode === "running";
  patch($("tiles"), tiles());
  showProducts(status);
  showAlarms(status.alarms, now());
  showConnections(status, now());
  document.body.classList.remove("loading");
  document.body.classList.toggle("undated", !status.time);
  showFreshness();
}

$("unlock").onclick = () => askForToken();
poll(update, () => 1000);
setInterval(() => document.hidden || showFreshness(), 500);
