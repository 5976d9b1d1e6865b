// What limits whom: each site's limits as bars, and the connectors that they hold back.

import { tell } from "./api.js";
import { showCharger } from "./charger.js";
import { $, html, patch, svg } from "./dom.js";
import { counted, kw, number, sentence, size } from "./format.js";
import { read } from "./http.js";
import { cell, pager, steadyRows } from "./rows.js";
import { nameOf } from "./states.js";
import { pollIn } from "./views.js";

const PAGE = 4, LISTED = 8;
const METER = { ok: "The other load is measured.", stale: "Its meter is silent or wrong, so the other load is assumed." };
const pages = pager("sites-", PAGE, () => updateNow());
const cards = [];

function bar({ limit, other_load, room, chargers }) {
  const share = (value) => `${(100 * Math.min(Math.max(value / limit || 0, 0), 1)).toFixed(1)}%`;
  const part = (tone, from, width) => svg("rect", { class: `level ${tone}`, x: share(from), width: share(width), height: 10 });
  const other = Math.max(other_load, 0), taken = Math.max(limit - room, other);
  return svg(
    "svg",
    { class: "load", "aria-hidden": "true" },
    svg("rect", { class: "track", width: "100%", height: 10 }),
    part("plain", 0, other),
    part("warning", other, taken - other),
    part("blue", taken, chargers),
  );
}

function limitRow(limit) {
  const { name, unit, room, wanted, chargers, other_load, binds } = limit;
  return html(
    "div",
    { class: "limit" },
    html("span", {}, html("b", {}, `${sentence(name)} ${size(limit.limit)} ${unit} `), binds && html("span", { class: "pill warning" }, "Binds")),
    bar(limit),
    html(
      "span",
      { class: "muted" },
      `Other load ${kw(Math.abs(other_load))}, room ${kw(room)}; chargers use ${kw(Math.max(chargers, 0))} and could use ${kw(wanted)}`,
    ),
  );
}

/** One row for each phase, so that their number never changes: its import, unless only its export binds. */
function rowsOf(limits) {
  const reverse = ({ name }) => limits.find((other) => other.name === name.replace("import", "export"));
  const shown = limits.filter(({ unit, name }) => unit === "kW" || name.endsWith("import"));
  return shown.map((limit) => (limit.unit === "A" && !limit.binds && reverse(limit).binds ? reverse(limit) : limit));
}

const causes = (names) => sentence(names.join(", ").replace(/L1 (\w+), L2 \1, L3 \1/g, "$1 on all phases"));

async function look({ id, connector }) {
  await read(`chargers/${encodeURIComponent(id)}`, { connector }).then(showCharger, (error) => tell("critical", error.message));
}

function newCard() {
  const card = $("site-template").content.firstElementChild.cloneNode(true), id = `held-back-${cards.length}`;
  card.querySelector("tbody").id = id;
  $("site-cards").append(card);
  const cells = (held) => [
    html("td", {}, html("button", { class: "link" }, nameOf(held))),
    cell(causes(held.by) || "Room kept for others"),
    cell(`${kw(held.power_kw)} of ${kw(held.could_take_kw)}`, "number"),
  ];
  const key = ({ id, connector }) => `${id}/${connector}`;
  return { card, show: steadyRows(id, { size: LISTED, key, cells, pick: look, empty: "It holds no charger back." }) };
}

/** A site may be full without holding anyone back, as when its chargers are offline or have no car. */
function verdictOf({ held_back_count, limits }) {
  if (held_back_count) return ["warning", `Holds back ${number(held_back_count)}`];
  const isUsedUp = ({ name, limit, room, chargers }) => name.endsWith("import") && room - Math.max(chargers, 0) <= limit / 100;
  return limits.some(isUsedUp) ? ["warning", "No room"] : ["good", "Has room"];
}

function showSite(site, index) {
  const { card, show } = (cards[index] ??= newCard());
  const offline = site.offline ? `, ${number(site.offline)} offline with room kept for them` : "";
  card.querySelector("h2").textContent = site.id;
  const [tone, verdict] = verdictOf(site);
  Object.assign(card.querySelector(".pill"), { textContent: verdict, className: `pill ${tone}` });
  card.querySelector(".about").textContent =
    `${counted(site.connectors, "connector")}${offline}. ${METER[site.meter] ?? "It has no meter, so the other load is as configured."}`;
  patch(card.querySelector(".limits"), rowsOf(site.limits).map(limitRow));
  card.querySelector(".rows").style.setProperty("--rows", Math.min(Math.max(site.connectors, 1), LISTED));
  show(site.held_back, site.id);
}

async function update() {
  const { total, limiting, sites } = await read("sites", pages.query());
  sites.forEach(showSite);
  cards.forEach(({ card }, index) => (card.hidden = index >= sites.length));
  $("sites-summary").textContent = total
    ? `${number(limiting)} of ${counted(total, "site")} ${limiting === 1 ? "holds" : "hold"} chargers back.`
    : "No [[site]] is configured, so the chargers share no limit.";
  pages.settle(total);
}

const updateNow = pollIn("sites", update, () => 2000, "sites-problem");
