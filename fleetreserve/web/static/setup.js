// Knocking chargers and the configured ones: adopting, changing and removing.

import { confirmed, onSubmit, open, poll, tell, write } from "./api.js";
import { $, html } from "./dom.js";
import { counted, number, size, when } from "./format.js";
import { chargerSettings, edited, fill } from "./forms.js";
import { read } from "./http.js";
import { now, status } from "./overview.js";
import { needs } from "./roles.js";
import { cell, pager, steadyRows } from "./rows.js";
import { pollIn } from "./views.js";

const KNOCKS = 6, CHARGERS = 15;
const LOGINS = { password: "Password", none: "No password", unusable: "Wrong user name" };
const dialog = $("settings-dialog"), form = dialog.querySelector("form");
const knockPages = pager("knocks-", KNOCKS, () => updateKnocks());
const chargerPages = pager("configured-", CHARGERS, () => updateChargers());
/** The knock or the charger whose dialog is open. */
let subject = null;

const isKnock = () => "key" in subject;

function edit(chosen, title, about, values) {
  subject = chosen;
  $("settings-title").textContent = title;
  $("settings-about").textContent = about;
  $("save-settings").textContent = isKnock() ? "Adopt" : "Save";
  $("remove-charger").hidden = isKnock();
  $("no-password").hidden = !isKnock() || chosen.login === "password";
  fill(form, values);
  open(dialog);
}

function adopt(knock) {
  const rivals = knock.claims > 1 ? ` ${knock.claims} knocks claim this id, so one may be an impostor: check the address.` : "";
  const login =
    knock.login === "password"
      ? "Only the password that it knocked with will be let in, unless you enter another."
      : "It sends no usable password. Enter one here and on the charger, or anyone could take its place.";
  edit(knock, `Adopt ${knock.id}`, `It knocks from ${knock.address}. ${login}${rivals}`, {});
}

function change(charger) {
  if (!charger.onboarded) return tell("plain", `${charger.id} is in the configuration file: change it there, and reload.`);
  const others = Object.entries(charger.settings).filter(([key]) => !form.querySelector(`[name="${CSS.escape(key)}"]`));
  const { password, "upstream.password": hidden, ...values } = charger.settings;
  edit(charger, charger.id, `Also set: ${others.map((pair) => pair.join(" = ")).join("; ")}.`, values);
}

function loginOf({ claims, login }) {
  const tone = claims > 1 || login !== "password" ? "warning toned" : "muted";
  return html("span", { class: `below ${tone}` }, claims > 1 ? "Id is contested" : LOGINS[login]);
}

const showKnocks = steadyRows("knocks", {
  size: KNOCKS,
  key: ({ key }) => key,
  pick: (knock, action) => action && adopt(knock),
  empty: "No unknown charger is knocking.",
  cells: (knock) => [
    cell(knock.id, "whole"),
    html("td", { title: knock.address }, knock.address, loginOf(knock)),
    cell(`${when(knock.last, now(), true)} (${number(knock.count)})`, "roomy"),
    html("td", { class: "number" }, html("button", { class: "link", value: "adopt", ...needs("administer") }, "Adopt")),
  ],
});

/** Also while another view is on show, for the count on the tab. */
const updateKnocks = poll(
  async () => {
    if (!status) return;
    const { knocks, listen, displaced } = await read("onboarding/knocks");
    const { offset, limit } = knockPages.query(), search = $("knocks-search").value.trim().toLowerCase();
    const found = knocks.filter(({ id, address }) => `${id} ${address}`.toLowerCase().includes(search));
    const claims = (knock) => ({ ...knock, claims: knocks.filter(({ id }) => id === knock.id).length });
    showKnocks(found.slice(offset, offset + limit).map(claims), [offset, search]);
    knockPages.settle(found.length);
    $("knock-count").textContent = knocks.length || "";
    const full = displaced ? ` The list has been full: ${counted(displaced, "knock")} made room.` : "";
    $("knocks-about").textContent = listen
      ? `Chargers connect to ${listen}, and get nothing until they are adopted.${full}`
      : "The OCPP port is closed. It opens with the first OCPP charger, or with an [ocpp] table.";
  },
  () => ($("setup-view").hidden ? 15_000 : 2000),
  $("knocks-problem"),
);

const showChargers = steadyRows("configured", {
  size: CHARGERS,
  key: ({ id }) => id,
  pick: change,
  empty: "No charger is listed.",
  cells: ({ id, onboarded, settings }) => [
    html("td", {}, html("button", { class: "link" }, id)),
    cell(settings.name),
    cell(`${size(settings.max_charge_kw)} / ${size(settings.max_discharge_kw ?? 0)}`, "number"),
    cell(settings.site, "roomy"),
    cell(settings["upstream.url"], "roomy"),
    cell(onboarded ? "Onboarded" : "File", "muted roomy"),
  ],
});

const updateChargers = pollIn(
  "setup",
  async () => {
    const query = { search: $("configured-search").value, ...chargerPages.query() };
    const { total, chargers } = await read("onboarding/chargers", query);
    showChargers(chargers, query);
    chargerPages.settle(total);
  },
  () => 10_000,
  "configured-problem",
);

$("knocks-search").oninput = knockPages.restart;
$("configured-search").oninput = chargerPages.restart;
$("clear-knocks").onclick = () => write("DELETE", "onboarding/knocks");

onSubmit(form, async () => {
  const { no_password = false, ...fields } = edited(form), settings = chargerSettings(fields);
  if (!Object.keys(settings).length) return dialog.close();
  tell("plain", "Checking…", [], dialog);
  const body = isKnock() ? { id: subject.id, knock: subject.key, settings, no_password } : { ids: [subject.id], settings };
  await write("POST", `onboarding/${isKnock() ? "adopt" : "change"}`, { dialog, body });
});
$("remove-charger").onclick = async () => {
  const text = "It is released and then refused. The record keeps its past.";
  if (await confirmed(`Remove ${subject.id}?`, text, "Remove", "danger")) {
    write("POST", "onboarding/remove", { dialog, body: { ids: [subject.id] } });
  }
};
dialog.onclose = () => form.reset();
