// The alarms: a strip of fixed height, so that they move nothing as they come and go, and the whole list.

import { $, html, patch } from "./dom.js";
import { inLocalTime, number, sentence, when } from "./format.js";

const IN_STRIP = 3;

const item = ({ severity, text, since }, now) =>
  html(
    "li",
    { class: severity, title: inLocalTime(text) },
    html("b", { class: "toned" }, `${sentence(severity)} `),
    inLocalTime(text),
    html("span", { class: "muted" }, ` since ${when(since, now, true)}`),
  );

export function showAlarms(alarms, now) {
  const gravest = alarms.toSorted((a, b) => (b.severity === "critical") - (a.severity === "critical"));
  const items = (some) => (some.length ? some.map((alarm) => item(alarm, now)) : [html("li", { class: "plain muted" }, "No alarm.")]);
  patch($("alarms"), items(gravest.slice(0, IN_STRIP)));
  patch($("all-alarms"), items(gravest));
  $("alarm-count").textContent = `${number(alarms.length)} alarm${alarms.length === 1 ? "" : "s"}`;
}

$("alarm-count").onclick = () => $("alarms-dialog").showModal();
