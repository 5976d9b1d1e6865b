// The next periods, and submitting and withdrawing bids.

import { onSubmit, open, tell, write } from "./api.js";
import { $, html, patch } from "./dom.js";
import { clock, euros, getTime, sentence, setTime, size, when } from "./format.js";
import { read } from "./http.js";
import { now, status } from "./overview.js";
import { needs } from "./roles.js";
import { cell, steadyRows } from "./rows.js";
import { undoButton } from "./undo.js";
import { pollIn } from "./views.js";

const PERIODS = 6;
const BASIS = { vehicles: "From the vehicles now plugged in", history: "From the same time of earlier days" };
const dialog = $("bid-dialog");
const form = dialog.querySelector("form");
// Each is sold in an auction of its own: its field in a new bid, in a period and in a submitted bid.
const STACKED = [
  { product: "fcr-n", field: "kw", shown: "bid_up_kw", listed: "up_kw", price: "price_eur_mw_h", title: "FCR-N" },
  { product: "fcr-d-up", field: "fcr_d_up_kw", shown: "fcr_d_up_kw", listed: "fcr_d_up_kw", price: "fcr_d_up_price_eur_mw_h", title: "FCR-D up" },
  { product: "fcr-d-down", field: "fcr_d_down_kw", shown: "fcr_d_down_kw", listed: "fcr_d_down_kw", price: "fcr_d_down_price_eur_mw_h", title: "FCR-D down" },
];
let periods = [];
let submitted = [];

const pair = (up, down) => (up === null ? "–" : `↑${size(up)} ↓${size(down)}`);

/** Of those of the products that the period sells. */
function prices(period, products) {
  const sold = products.filter(({ shown, product }) => period[shown] || (product === "fcr-n" && period.bid_down_kw));
  return sold.map(({ price }) => (period[price] === null ? "unpriced" : euros(period[price]))).join(" / ") || "–";
}

const sale = (sizes, priced) =>
  html("td", { class: "number" }, sizes, status.stacks_fcr_d && html("span", { class: "below price" }, priced));

const cells = (period) => [
  html("td", {}, html("button", { class: "link" }, `${when(period.start, now())}–${clock(period.end)}`)),
  sale(pair(period.bid_up_kw, period.bid_down_kw), prices(period, STACKED.slice(0, 1))),
  status.stacks_fcr_d && sale(pair(period.fcr_d_up_kw, period.fcr_d_down_kw), prices(period, STACKED.slice(1))),
  !status.stacks_fcr_d && cell(prices(period, STACKED), "number price"),
  html(
    "td",
    {
      class: `number ${period.above_forecast ? "warning toned" : ""}`,
      title: `${BASIS[period.forecast_basis] ?? "There is no forecast yet"}${period.above_forecast ? "; the bid is above it" : ""}`,
    },
    period.above_forecast && html("b", {}, "⚠\u00a0"),
    pair(period.forecast_up_kw, period.forecast_down_kw),
  ),
  cell(sentence(period.source), "roomy"),
];

const show = steadyRows("periods", { size: PERIODS, key: ({ start }) => start, cells, pick: edit });

function withdrawals(period) {
  const button = (product, text) => html("button", { type: "button", value: product, ...needs("operate") }, text);
  if (!status.stacks_fcr_d) return period?.source === "submitted" ? [button(status.product, "Withdraw")] : [];
  const overlaps = (bid) => Date.parse(bid.start) < Date.parse(period?.end) && Date.parse(bid.end) > Date.parse(period?.start);
  const held = ({ listed }) => submitted.some((bid) => overlaps(bid) && bid[listed] != null);
  return STACKED.filter(held).map(({ product, title }) => button(product, `Withdraw ${title}`));
}

/** A price goes with its product's size, and an empty field leaves the bid unpriced. */
function terms() {
  const given = (names) => Object.fromEntries(names.filter((name) => form[name].value !== "").map((name) => [name, form[name].valueAsNumber]));
  if (!status.stacks_fcr_d) return { up_kw: form.up.valueAsNumber, down_kw: form.down.valueAsNumber, ...given(["price_eur_mw_h"]) };
  return given(STACKED.flatMap(({ field, price }) => [field, price]));
}

function edit(period) {
  if (!status) return;
  for (const part of form.querySelectorAll("[data-stacked]")) {
    part.hidden = part.dataset.stacked !== String(status.stacks_fcr_d);
    part.querySelector("input")?.toggleAttribute("disabled", part.hidden);
  }
  for (const { field, shown, price } of STACKED) {
    form[price].value = status.stacks_fcr_d ? "" : (period?.[price] ?? "");
    form[price].placeholder = status.stacks_fcr_d && period?.[price] != null ? `now ${euros(period[price])}` : "";
    Object.assign(form[field], { value: "", placeholder: period?.[shown] == null ? "" : `now ${size(period[shown])}` });
  }
  setTime(form.start, period?.start);
  setTime(form.end, period?.end);
  form.up.value = period?.bid_up_kw ?? "";
  form.down.value = period?.bid_down_kw ?? "";
  patch($("withdrawals"), withdrawals(period));
  open(dialog);
}

async function update() {
  periods = await read("periods", { count: PERIODS });
  if (status.stacks_fcr_d) submitted = await read("bids");
  $("fcr-d-heading").hidden = !status.stacks_fcr_d;
  $("capacity").classList.toggle("stacked", status.stacks_fcr_d);
  show(periods);
}

pollIn("now", update, () => 10_000, "periods-problem");
$("new-bid").onclick = () => edit(periods[1]);
$("withdrawals").onclick = ({ target }) => {
  if (!target.value || !form.reportValidity()) return;
  const query = { from: getTime(form.start), to: getTime(form.end), product: target.value };
  write("DELETE", "bids", { dialog, query, offer: undoButton });
};
onSubmit(form, async () => {
  const sizeless = status.stacks_fcr_d && STACKED.find(({ field, price }) => form[price].value && !form[field].value);
  if (sizeless) return tell("critical", `Enter the size of ${sizeless.title} too, since a price goes with its size.`, [], dialog);
  if (!Object.keys(terms()).length) return tell("critical", "Enter a size for at least one product.", [], dialog);
  await write("POST", "bids", { dialog, body: { bids: [{ start: getTime(form.start), end: getTime(form.end), ...terms() }] } });
});
