// The three charts of the fleet, drawn from the record.

import { chart } from "./chart.js";
import { $ } from "./dom.js";
import { kw, number } from "./format.js";
import { read } from "./http.js";
import { now, status } from "./overview.js";
import { pollIn } from "./views.js";

const FEWEST_POINTS = 90;
let spanS = 300;

export const recent = () => ({
  from: new Date(now() - spanS * 1000).toISOString(),
  to: new Date(now()).toISOString(),
  points: 300,
});

export const line = (name, tone, values, spell = kw) => ({ name, tone, values, label: (n) => spell(values[n]) });

// Up reserve lowers consumption, so it lies below zero here as it does in the chart of delivery.
const bothWays = (name, tone, up, down) => ({
  name,
  tone,
  values: down,
  lower: up.map((value) => (value === null ? null : -value)),
  label: (n) => `↑${kw(up[n])} ↓${kw(down[n])}`,
});

/** Leaves out most of the time before the record begins, so that a new service's charts are not mostly empty. */
function trimmed({ step_s, ...columns }) {
  const first = columns.baseline_kw.findIndex((value) => value !== null);
  const start = Math.max(Math.min(first, columns.time.length - FEWEST_POINTS), 0);
  return Object.fromEntries(Object.entries(columns).map(([name, values]) => [name, values.slice(start)]));
}

function draw({ time, ...past }, drawDelivery, drawInput, drawCapacity) {
  const power = (...series) => ({ time, series, centre: 0, least: 1 });
  drawDelivery(power(line("Request, kW", "blue", past.p_reg_kw), line("Delivered, kW", "orange", past.delivered_kw)));
  const available = { ...bothWays("Available, kW", "good", past.available_up_kw, past.available_down_kw), band: true };
  const sold = (way) => past[`bid_${way}_kw`].map((main, n) => (main === null ? null : main + past[`fcr_d_${way}_kw`][n]));
  const bid = { ...bothWays("Bid, kW", "blue", sold("up"), sold("down")), dashed: true };
  drawCapacity({ ...power(available, bid), note: "Up reserve (↑) lies below zero" });
  const fine = (value) => number(value, 3);
  if (status.follows_signal) {
    return drawInput({ time, series: [line("Signal", "violet", past.signal, fine)], centre: 0, least: 1 });
  }
  const extremes = { tone: "violet", values: past.frequency_max_hz, lower: past.frequency_min_hz, band: true };
  const series = [extremes, line("Frequency, Hz", "violet", past.frequency_hz, fine)];
  drawInput({ time, series, centre: status.nominal_hz, least: 0.02 });
}

/** Returns a function that draws a history, or nothing, in the figures whose ids begin with `prefix`. */
export function fleetCharts(prefix) {
  const charts = ["delivery", "input", "capacity"].map((name) => chart($(`${prefix}${name}-chart`)));
  return (history) => (history ? draw(history, ...charts) : charts.forEach((clear) => clear(null)));
}

const drawRecent = fleetCharts("");
const update = async () => drawRecent(trimmed(await read("history", recent())));
const updateNow = pollIn("now", update, () => Math.min(spanS * 5, 60_000), "history-problem");
$("spans").onclick = ({ target }) => {
  if (!target.dataset.seconds) return;
  spanS = Number(target.dataset.seconds);
  for (const button of $("spans").children) button.setAttribute("aria-pressed", button === target);
  updateNow();
};
