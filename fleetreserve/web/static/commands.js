// The buttons that pass a command to the charger whose dialog is open.

import { confirmed, tell, write } from "./api.js";
import { $, html } from "./dom.js";
import { needs } from "./roles.js";
import { idOf, nameOf } from "./states.js";

// Command -> its button, and for a disruptive one what it does.
const COMMANDS = {
  start: ["Start"],
  stop: ["Stop", "The transaction ends, and the car does not charge until another is started."],
  unlock: ["Unlock", "The cable is released, which may end the transaction."],
  reset: ["Reset", "The whole charger reboots, and all its connectors are interrupted."],
  available: ["Make available"],
  unavailable: ["Make unavailable", "Drivers cannot use this connector until it is made available."],
  "clear-profiles": ["Clear profiles", "Limits that others have set are removed, even one that protects the supply."],
  forget: ["Forget learnt", "What was learnt is dropped, so the charger may misbehave until it is learnt again."],
};
const dialog = $("charger-dialog");
const asked = new Set();
let shown = null;

async function send(command) {
  const charger = shown, name = idOf(charger), [label, effect] = COMMANDS[command];
  if (effect && !(await confirmed(`${label}: ${nameOf(charger)}?`, effect, label, "danger"))) return;
  const body = command === "start" ? { tag: $("tag").value || null } : undefined;
  $("tag").value = "";
  asked.add(name);
  showCommands(shown);
  tell("plain", "Waiting for the charger…", [], dialog);
  // A slow answer must not appear in the dialog of another charger.
  const place = { get open() { return dialog.open && idOf(shown) === name; }, querySelector: (part) => dialog.querySelector(part) };
  const route = `chargers/${encodeURIComponent(charger.id)}/${command}`;
  await write("POST", route, { dialog: place, stays: true, body, query: { connector: charger.connector } });
  asked.delete(name);
  showCommands(shown);
}

/** Every button keeps its place, and is only disabled where it does not apply. */
export function showCommands(charger) {
  if (shown && idOf(shown) !== idOf(charger)) $("tag").value = "";
  shown = charger;
  for (const button of $("commands").children) {
    const offered = charger.commands.includes(button.value);
    button.disabled = !offered || asked.has(idOf(charger));
    button.title = offered ? "" : "Its driver or gateway does not take this command.";
  }
  $("tag").disabled = !charger.commands.includes("start");
}

for (const [value, [label]] of Object.entries(COMMANDS)) {
  $("commands").appendChild(html("button", { value, ...needs("operate") }, label)).onclick = () => send(value);
}
