// Loads the parts of the page, and holds the controls of the whole service with their audit log.

import "./baselines.js";
import "./bids.js";
import "./chargers.js";
import "./days.js";
import "./drivers.js";
import "./import.js";
import "./setup.js";
import "./sites.js";
import { confirmed, write } from "./api.js";
import { $, html, patch } from "./dom.js";
import { inLocalTime, when } from "./format.js";
import { read } from "./http.js";
import { now } from "./overview.js";
import { pollIn } from "./views.js";

const CONFIRMATIONS = {
  pause: ["Pause the reserve", "primary", "The bid is not delivered while it is paused. Vehicles still charge for their trips."],
  resume: ["Resume the reserve", "primary", "Chargers follow the request again, and may discharge."],
  stop: ["Stop all chargers", "danger", "Every charger is held at 0 kW. No vehicle charges until you resume."],
  reload: ["Reload the configuration", "primary", "The file is read again. If it is refused, nothing changes."],
};

for (const [action, [title, kind, text]] of Object.entries(CONFIRMATIONS)) {
  $(action).onclick = async () => {
    if (await confirmed(`${title}?`, text, title, kind)) write("POST", action);
  };
}
for (const button of document.querySelectorAll("[data-close]")) button.onclick = () => button.closest("dialog").close();

const auditRow = ({ time, subject, detail }) =>
  html(
    "tr",
    {},
    html("td", { class: "muted" }, when(time, now(), true)),
    html("td", {}, subject === "reload-refused" && "reload refused: ", inLocalTime(detail.message ?? subject)),
    html("td", { class: "muted" }, detail.who),
  );

async function updateAudit() {
  const rows = (await read("events", { kind: "audit", limit: 10 })).map(auditRow);
  patch($("audit"), rows.length ? rows : [html("tr", {}, html("td", { class: "muted" }, "Nothing has been changed yet."))]);
}

pollIn("now", updateAudit, () => 10_000, "audit-problem");
