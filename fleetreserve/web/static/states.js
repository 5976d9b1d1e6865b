// What each state of a connector means to an operator: its tone and name.

import { reasonName } from "./reasons.js";

export const STATES = {
  active: ["good", "Taking part"],
  needs_charge: ["blue", "Needs charge"],
  no_room: ["plain", "No room"],
  charge_now: ["blue", "Charge now"],
  unplugged: ["plain", "Unplugged"],
  out_of_service: ["warning", "Out of service"],
  stopped: ["critical", "Stopped"],
  silent: ["warning", "Silent"],
  not_following: ["critical", "Not following"],
  faulted: ["critical", "Faulted"],
  offline: ["critical", "Offline"],
};

/** The pill of a connector. One whose car waits for a transaction has no session, but is not unplugged. */
export function stateOf({ state, reason }) {
  const waiting = state === "unplugged" && ["waiting_for_start", "tag_refused"].includes(reason);
  return waiting ? ["warning", "Not started"] : STATES[state];
}

/** What the reason adds to the state. */
export function reason({ state, reason, fault, soc_trusted }) {
  if (reason === null) return state === "active" && !soc_trusted ? "Charging only: SOC is estimated" : "";
  if (reason === "faulted") return fault ?? "";
  return reason === state || reason === "no_vehicle" ? "" : reasonName(reason);
}

const numbered = (text, connector) => (connector === 1 ? text : `${text} / ${connector}`);
export const idOf = ({ id, connector }) => numbered(id, connector);
export const nameOf = ({ id, name, connector }) => numbered(name ?? id, connector);

export function backendOf({ state, held, trouble }) {
  const words = { connected: "connected", away: "away", idle: "not in use now" }[state];
  return [words, held && `${held} messages held`, trouble].filter(Boolean).join("; ");
}
