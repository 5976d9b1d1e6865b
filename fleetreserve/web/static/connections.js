// The state of the outside systems: the billing backend, the buyer, the market and the gateways.

import { $, html, patch } from "./dom.js";
import { counted, inLocalTime, number, sentence, when } from "./format.js";

// Each gives a tone, a word for its state, and sentences.

function backend({ chargers, connected, away, held, held_without_backend, set_aside, troubles }) {
  const stuck = set_aside || held_without_backend;
  return [
    ...(stuck ? ["critical", "needs attention"] : away ? ["warning", "away"] : connected ? ["good", "connected"] : ["plain", "idle"]),
    `Relayed now: ${number(connected)} of ${counted(chargers, "charger")}.`,
    held && `Held for later: ${counted(held, "billing message")}.`,
    held_without_backend && `Held for chargers that have no backend any more: ${number(held_without_backend)}.`,
    set_aside && `Set aside: ${counted(set_aside, "message")}.`,
    ...troubles.map(({ id, trouble }) => trouble && `${id}: ${trouble}`),
  ];
}

function buyer({ servers, connected, heartbeat, enabled, refused, last_refusal }) {
  const linked = connected ? ["good", "connected"] : ["warning", "not connected"];
  const names = { iec104: "IEC 104", modbus: "Modbus" };
  return [
    ...(heartbeat === "lapsed" ? ["critical", "heartbeat lost"] : enabled === false ? ["warning", "disabled"] : linked),
    enabled === false && "The buyer has disabled the reserve, and only the buyer can enable it again.",
    ...servers.map(({ protocol, listen, connections }) => `${names[protocol]} at ${listen}: ${counted(connections, "connection")}.`),
    heartbeat === "waiting" && "No heartbeat has come yet.",
    refused && `Refused: ${number(refused)}; the last: ${last_refusal}`,
  ];
}

function market({ standing_bids, unanswered_documents, sold_hours, sold_until, waiting_hours, last_result, rejections, problems }, now) {
  const doubtful = problems.length || waiting_hours ? ["warning", "needs attention"] : ["good", "in order"];
  return [
    ...(rejections.length ? ["critical", "rejected"] : doubtful),
    ...rejections.map(({ day, reason }) => `Rejected${day ? ` for ${day}` : ""}: ${reason}`),
    ...problems,
    `${counted(standing_bids, "standing bid")}, and ${counted(unanswered_documents, "document")} without an answer.`,
    sold_until && `Sold: ${counted(sold_hours, "hour")}, until ${when(sold_until, now)}.`,
    waiting_hours && `Sold but not yet entered as bids: ${counted(waiting_hours, "hour")}.`,
    last_result && `The last result came ${when(last_result, now)}.`,
  ];
}

function gateways(all) {
  const others = all.filter(({ state }) => !["steered", "local_droop"].includes(state));
  return [
    others.length ? "warning" : "good",
    `${number(all.length - others.length)} of ${number(all.length)} steered`,
    ...others.slice(0, 5).map(({ id, state }) => `${id}: ${state}`),
  ];
}

export function showConnections(status, now) {
  const systems = [
    ["Backend", status.upstream && backend(status.upstream)],
    ["Buyer", status.telecontrol && buyer(status.telecontrol)],
    ["Market", status.market && market(status.market, now)],
    ["Gateways", status.gateways?.length && gateways(status.gateways)],
  ].filter(([, state]) => state);
  const entry = ([name, [tone, state, ...facts]]) => [
    html("dt", {}, name),
    html(
      "dd",
      {},
      html("span", { class: `pill ${tone}` }, sentence(state)),
      facts.filter(Boolean).map((fact) => html("div", {}, inLocalTime(fact))),
    ),
  ];
  const none = html("dt", {}, "No backend, buyer, market or gateway is configured.");
  patch($("connections"), systems.length ? systems.flatMap(entry) : [none]);
  patch($("partners"), systems.map(([name, [tone, state]]) => html("span", { class: `pill ${tone}` }, `${name}: ${state}`)));
}
