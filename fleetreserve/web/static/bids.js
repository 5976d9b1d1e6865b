// The next periods, and submitting and withdrawing bids.

import { open, poll, read, write } from "./api.js";
import { $, html, patch } from "./dom.js";
import { clock, getTime, number, sentence, setTime, when } from "./format.js";
import { now, status } from "./overview.js";

const BASIS = { vehicles: "From the vehicles now plugged in", history: "From the same time of earlier days" };
const dialog = $("bid-dialog");
const form = dialog.querySelector("form");
let periods = [];

const size = (value) => number(value, value % 1 && value < 100 ? 1 : 0);
const pair = (up, down) => (up === null ? "–" : `↑${size(up)} ↓${size(down)}`);

const row = (period, index) =>
  html(
    "tr",
    { "data-row": index },
    html("td", {}, html("button", { class: "link" }, `${when(period.start, now())}–${clock(period.end)}`)),
    html("td", { class: "number" }, pair(period.bid_up_kw, period.bid_down_kw)),
    html(
      "td",
      {
        class: `number ${period.above_forecast ? "warning toned" : ""}`,
        title: BASIS[period.forecast_basis] ?? "There is no forecast yet",
      },
      period.above_forecast && html("b", { class: "narrow" }, "⚠ "),
      pair(period.forecast_up_kw, period.forecast_down_kw),
    ),
    html(
      "td",
      { class: "roomy" },
      `${sentence(period.source)} `,
      period.above_forecast && html("span", { class: "pill warning" }, "Above forecast"),
    ),
  );

function edit(period) {
  setTime(form.start, period?.start);
  setTime(form.end, period?.end);
  form.up.value = period?.bid_up_kw ?? "";
  form.down.value = period?.bid_down_kw ?? "";
  $("withdraw").hidden = period?.source !== "submitted";
  open(dialog);
}

async function update() {
  if (!status) return;
  periods = await read("periods");
  patch($("periods"), periods.map(row));
}

poll(update, () => 10_000, $("periods-problem"));
$("new-bid").onclick = () => edit(periods[1]);
$("periods").onclick = ({ target }) => edit(periods[target.closest("tr").dataset.row]);
$("withdraw").onclick = () =>
  form.reportValidity() && write("DELETE", "bids", { dialog, query: { from: getTime(form.start), to: getTime(form.end) } });
form.onsubmit = (event) => {
  event.preventDefault();
  const sizes = { up_kw: form.up.valueAsNumber, down_kw: form.down.valueAsNumber };
  write("POST", "bids", { dialog, body: { bids: [{ start: getTime(form.start), end: getTime(form.end), ...sizes }] } });
};
