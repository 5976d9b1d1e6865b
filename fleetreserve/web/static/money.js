// A month's earnings, by day and by vehicle, and its statements.

import { askForToken, download } from "./api.js";
import { $, html, patch } from "./dom.js";
import { dayName, dayOf, euros, inLocalTime, number } from "./format.js";
import { SLOW_TIMEOUT_MS, read, searchOf } from "./http.js";
import { now, tile } from "./overview.js";
import { cell, pager, steadyRows } from "./rows.js";
import { pollIn } from "./views.js";

const VEHICLES = 15;
const input = $("month");
const pages = pager("vehicles-", VEHICLES, () => updateNow());
let chosen = null;

const month = () => (chosen ??= input.value = dayOf(now()).slice(0, 7));

export function moneyTiles(money) {
  const sum = (name, key, note, tone) => tile(name, euros(money?.[key]), "€", money ? note : "", tone);
  const unassigned = money?.unassigned_eur ? `${euros(money.unassigned_eur)} € belong to no vehicle` : "by the capacity that each held";
  return [
    sum("Revenue", "revenue_eur", money?.unpriced_s ? `${number(money.unpriced_s / 3600, 1)} h sold without a price` : "for the capacity sold"),
    sum("Penalties", "penalty_eur", "for what was not delivered", money?.penalty_eur > 0 ? "critical" : ""),
    sum("Net", "net_eur", money?.provisional ? "provisional" : "revenue less penalties"),
    sum("Operator", "operator_eur", "its configured share"),
    sum("Vehicles", "vehicles_eur", unassigned),
  ];
}

export const remarks = (money) => inLocalTime(money?.notes.join(" ") ?? "");

/** In a tab of its own, which takes the token with it. */
async function print(vehicle) {
  if (!sessionStorage.getItem("token") && !(await askForToken())) return;
  window.open(`static/print.html?${searchOf({ month: month(), vehicle })}`);
}

const showVehicles = steadyRows("vehicles", {
  size: VEHICLES,
  key: ({ id }) => id,
  pick: ({ id }, action) => action && print(id),
  empty: "No vehicle was plugged in.",
  cells: (vehicle) => [
    cell(vehicle.name ?? vehicle.id),
    cell(number(vehicle.held_kw_h), "number roomy"),
    cell(number(vehicle.charged_kwh, 1), "number roomy"),
    cell(number(vehicle.discharged_kwh, 1), "number roomy"),
    cell(number(vehicle.losses_kwh, 1), "number roomy"),
    cell(number(vehicle.cycles, 2), "number"),
    cell(euros(vehicle.earned_eur), "number"),
    html("td", { class: "number" }, html("button", { class: "link", value: "print" }, "Statement")),
  ],
});

const dayRow = (day) =>
  html(
    "tr",
    {},
    html("td", {}, dayName(day.day), day.provisional && html("span", { class: "muted roomy" }, " provisional")),
    cell(number(day.sold_s / 3600, 1), "number roomy"),
    ...[day.revenue_eur, day.penalty_eur, day.net_eur].map((value) => cell(euros(value), "number")),
  );

function show(money) {
  patch($("month-tiles"), moneyTiles(money));
  $("month-remarks").textContent = $("month-remarks").title = remarks(money);
  patch($("money-days"), money?.days.toReversed().map(dayRow) ?? []);
  showVehicles(money?.vehicles ?? [], [money?.from, pages.query()]);
  pages.settle(money?.vehicles ? money.vehicle_count : 0);
}

async function update() {
  const asked = month(), money = await read("earnings", { month: asked, ...pages.query() }, SLOW_TIMEOUT_MS);
  if (asked !== month()) return;
  show(money);
  if (!money.vehicles) throw Object.assign(new Error(), { status: 401 });
}

const updateNow = pollIn("money", update, () => 60_000, "money-problem");

function choose(next) {
  chosen = next;
  if (input.value !== next) input.value = next;
  show(null);
  pages.restart();
}

function monthsLater(months) {
  const [year, number] = month().split("-").map(Number);
  choose(new Date(Date.UTC(year, number - 1 + months)).toISOString().slice(0, 7));
}

input.onchange = () => input.value && input.checkValidity() && choose(input.value);
$("month-before").onclick = () => monthsLater(-1);
$("month-after").onclick = () => monthsLater(1);
$("print-statement").onclick = () => print();
for (const table of ["days", "vehicles"]) {
  $(`${table}-csv`).onclick = () => download("earnings/statement.csv", { month: month(), table }, `${table}-${month()}.csv`);
}
patch($("month-tiles"), moneyTiles(null));
