// One day of the record: its money, charts, sessions and alarms, and the delivery report.

import { download, onSubmit, open, tell } from "./api.js";
import { $, html, patch } from "./dom.js";
import { clock, dayName, dayOf, daysLater, euros, getTime, inLocalTime, number, setTime, timeOf, when } from "./format.js";
import { SLOW_TIMEOUT_MS, read, readPage } from "./http.js";
import { moneyTiles, remarks } from "./money.js";
import { now } from "./overview.js";
import { cell, pager, steadyRows } from "./rows.js";
import { nameOf } from "./states.js";
import { fleetCharts } from "./trends.js";
import { pollIn } from "./views.js";

const SESSIONS = 10, ALARMS = 50;
const input = $("day");
const drawCharts = fleetCharts("day-");
const pages = pager("sessions-", SESSIONS, () => updateSessions());
let chosen = null;

const today = () => dayOf(now());
const day = () => (chosen ??= input.value = today());
const midnight = (days = 0) => timeOf(`${daysLater(day(), days)}T00:00`);

const showSessions = steadyRows("sessions", {
  size: SESSIONS,
  key: ({ charger, connector, plug_in, vehicle }) => `${charger}/${connector} ${plug_in} ${vehicle}`,
  empty: "There was no session on this day.",
  cells: (session) => [
    cell(nameOf({ id: session.charger, connector: session.connector, name: session.charger_name })),
    cell(session.name ?? "–", "roomy"),
    cell(`${when(session.plug_in, midnight())}–${session.plug_out ? when(session.plug_out, midnight()) : "now"}`),
    cell(number(session.charged_kwh, 1), "number"),
    cell(number(session.discharged_kwh, 1), "number roomy"),
    cell(euros(session.earned_eur), "number"),
  ],
});

/** An answer for a day that is no longer the chosen one is dropped. */
const daily = (load, show, problem) =>
  pollIn(
    "days",
    async () => {
      const asked = day(), answer = await load(asked);
      if (asked === day()) show(answer);
    },
    () => (chosen === today() ? 30_000 : 300_000),
    problem,
  );

function showMoney(money) {
  patch($("day-tiles"), moneyTiles(money));
  $("day-remarks").textContent = $("day-remarks").title = remarks(money);
}

function showDayAlarms(events) {
  const row = ({ time, detail }) =>
    html("tr", {}, html("td", { class: "muted" }, clock(time, true)), html("td", {}, !detail.active && "Ended: ", inLocalTime(detail.text)));
  const note = (text) => html("tr", {}, html("td", { class: "muted", colspan: 2 }, text));
  const more = events.length === ALARMS ? [note(`These are the day's last ${ALARMS} entries.`)] : [];
  patch($("day-alarms"), events.length ? [...events.map(row), ...more] : [note("No alarm on this day.")]);
}

const updateSessions = daily(
  (day) => readPage("sessions", { day, ...pages.query() }, SLOW_TIMEOUT_MS),
  ([sessions, total]) => {
    showSessions(sessions, [chosen, pages.query()]);
    pages.settle(total);
  },
  "sessions-problem",
);
const updates = [
  daily((day) => read("history", { day, points: 480 }, SLOW_TIMEOUT_MS), drawCharts, "day-problem"),
  daily((day) => read("earnings", { day, limit: 1 }, SLOW_TIMEOUT_MS), showMoney, "day-money-problem"),
  daily((day) => read("events", { day, kind: "alarm", limit: ALARMS }), showDayAlarms, "day-alarms-problem"),
  pages.restart,
];
pollIn("days", () => ($("day-name").textContent = dayName(day(), { dateStyle: "full" })), () => 300_000);

/** The figures of the day before are cleared first, so that none can stand under the wrong date. */
function choose(next) {
  chosen = next;
  if (input.value !== next) input.value = next;
  $("day-name").textContent = dayName(next, { dateStyle: "full" });
  showMoney(null);
  drawCharts(null);
  showSessions([], "loading");
  patch($("day-alarms"), []);
  for (const update of updates) update();
}

input.onchange = () => input.value && input.checkValidity() && choose(input.value);
$("day-before").onclick = () => choose(daysLater(day(), -1));
$("day-after").onclick = () => choose(daysLater(day(), 1));
$("yesterday").onclick = () => choose(daysLater(today(), -1));
$("today").onclick = () => choose(today());
showMoney(null);

const report = $("report-dialog"), form = report.querySelector("form");
$("new-report").onclick = () => {
  setTime(form.start, midnight());
  setTime(form.end, day() === today() ? now() : midnight(1));
  open(report);
};
onSubmit(form, async () => {
  const query = { from: getTime(form.start), to: getTime(form.end) };
  tell("plain", "Judging the record…", [], report);
  if (await download("report.html", query, `delivery-${form.start.value.slice(0, 10)}.html`, report)) report.close();
});
