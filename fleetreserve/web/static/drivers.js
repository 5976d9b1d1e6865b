// Registered drivers: their list, their entries, and each one's link with its QR code.

import { confirmed, download, onSubmit, open, tell, write } from "./api.js";
import { $, html, patch, svg } from "./dom.js";
import { counted, percent, when } from "./format.js";
import { edited, fill } from "./forms.js";
import { readPage } from "./http.js";
import { now } from "./overview.js";
import { needs } from "./roles.js";
import { cell, pager, steadyRows } from "./rows.js";
import { nameOf } from "./states.js";
import { pollIn } from "./views.js";

const PAGE = 15;
const dialog = $("driver-dialog"), form = dialog.querySelector("form"), linkDialog = $("link-dialog");
const pages = pager("drivers-", PAGE, () => updateNow());
let shown = null;

const list = (text) => text.split(/[,;\n]/).map((part) => part.trim()).filter(Boolean);
const orNull = (convert) => (text) => (text === "" ? null : convert(text));
const AS_SENT = {
  places: list,
  add_tags: list,
  add_vehicle_ids: list,
  target_soc: orNull((text) => Number(text) / 100),
  capacity_kwh: orNull(Number),
};

const knownBy = ({ tags, vehicle_ids, places }) =>
  [tags && counted(tags, "tag"), vehicle_ids && counted(vehicle_ids, "vehicle id"), ...places].filter(Boolean).join(", ");

function plan({ trip, week, target_soc }) {
  if (trip?.charge_now) return "Charge now";
  if (trip?.departure) return `Leaves ${when(trip.departure, now())}`;
  return week || (target_soc === null ? "" : `To ${percent(target_soc)}`);
}

function edit(driver) {
  shown = driver;
  $("driver-title").textContent = driver?.name ?? "Add a driver";
  $("driver-known").textContent = driver ? `Recognised by: ${knownBy(driver) || "nothing yet"}.` : "";
  $("driver-more").hidden = !driver;
  $("revoke-link").disabled = !driver?.has_link;
  const target_soc = driver?.target_soc == null ? "" : Math.round(driver.target_soc * 100);
  fill(form, driver ? { ...driver, target_soc, places: driver.places.join(", ") } : { allow_discharge: true });
  open(dialog);
}

function qrCode(matrix) {
  const squares = matrix.flatMap((row, y) => [...row].map((dot, x) => (dot === "1" ? `M${x} ${y}h1v1h-1z` : "")));
  const box = `0 0 ${matrix.length} ${matrix.length}`;
  return svg("svg", { viewBox: box, role: "img", "aria-label": "QR code of the link" }, svg("path", { d: squares.join("") }));
}

async function makeLink({ id, name, has_link }) {
  const lost = "A link is shown only once, so this makes a new one. The one that the driver has stops working.";
  if (has_link && !(await confirmed(`A new link for ${name}?`, lost, "Make a new link", "primary"))) return;
  const made = await write("POST", `drivers/${id}/link`);
  if (!made) return;
  $("notices").replaceChildren();
  $("link-title").textContent = `Link for ${name}`;
  $("link-url").value = made.url;
  patch($("qr"), [qrCode(made.qr)]);
  open(linkDialog);
  tell("plain", "", made.warnings, linkDialog);
}

const showDrivers = steadyRows("drivers", {
  size: PAGE,
  key: ({ id }) => id,
  pick: (driver, action) => (action === "link" ? makeLink(driver) : edit(driver)),
  empty: "No driver is listed.",
  cells: (driver) => [
    html("td", {}, html("button", { class: "link" }, driver.name)),
    cell(driver.vehicle, "roomy"),
    cell(knownBy(driver), "roomy"),
    cell(plan(driver) + (driver.allow_discharge ? "" : " (no discharge)"), "roomy"),
    cell(driver.charger ? nameOf({ id: driver.charger, connector: driver.connector }) : "–"),
    html(
      "td",
      { class: "number" },
      html("button", { class: "link", value: "link", ...needs("administer") }, driver.has_link ? "New link" : "Make link"),
    ),
  ],
});

async function update() {
  const query = { search: $("drivers-search").value.trim() || null, ...pages.query() };
  const [drivers, total] = await readPage("drivers", query);
  showDrivers(drivers, query);
  pages.settle(total);
}

const updateNow = pollIn("people", update, () => 5000, "drivers-problem");
$("drivers-search").oninput = pages.restart;
$("new-driver").onclick = () => edit(null);

onSubmit(form, async () => {
  const { drop_known, ...fields } = edited(form);
  const body = Object.fromEntries(Object.entries(fields).map(([name, value]) => [name, AS_SENT[name] ? AS_SENT[name](value) : value]));
  if (drop_known) Object.assign(body, { tags: [], vehicle_ids: [] });
  if (!Object.keys(body).length) return dialog.close();
  await write(shown ? "PATCH" : "POST", shown ? `drivers/${shown.id}` : "drivers", { dialog, body });
});
$("revoke-link").onclick = () => write("DELETE", `drivers/${shown.id}/link`, { dialog });
$("export-driver").onclick = () => download(`drivers/${shown.id}/export`, {}, `${shown.id}.json`, dialog);
$("erase-driver").onclick = async () => {
  const text = "Their name, tags, plans and link are deleted for good. Their sessions and earnings stay, under no name.";
  if (await confirmed(`Erase ${shown.name}?`, text, "Erase", "danger")) write("DELETE", `drivers/${shown.id}`, { dialog });
};

$("link-url").onfocus = ({ target }) => target.select();
$("print-link").onclick = () => print();
linkDialog.onclose = () => {
  $("link-url").value = "";
  patch($("qr"), []);
};
dialog.onclose = () => form.reset();
