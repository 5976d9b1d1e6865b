// Undoing a withdrawal: at once from its notice, or later from the list.

import { authorised, open, tell, write } from "./api.js";
import { $, ask, html } from "./dom.js";
import { counted, inLocalTime, sentence, when } from "./format.js";
import { now } from "./overview.js";
import { needs } from "./roles.js";

const CONFLICT = "newer: ";
const dialog = $("withdrawn-dialog");

async function chooseAndRestore(withdrawal, why) {
  const question = $("newer-dialog");
  $("newer-text").textContent = sentence(inLocalTime(why.split(";")[0]));
  await ask(question);
  return question.returnValue ? restore(withdrawal, question.returnValue) : null;
}

function restore(withdrawal, newer) {
  const mend = ({ message }) => (message.startsWith(CONFLICT) && !newer ? chooseAndRestore(withdrawal, message.slice(CONFLICT.length)) : null);
  return write("POST", "bids/restore", { dialog, body: { withdrawal, newer }, mend });
}

export function undoButton({ withdrawal }) {
  if (withdrawal == null) return null;
  return Object.assign(html("button", needs("operate"), "Undo"), { onclick: () => restore(withdrawal) });
}

const row = (withdrawn) =>
  html(
    "tr",
    {},
    html(
      "td",
      {},
      `${counted(withdrawn.bids.length, "bid")}, ${when(withdrawn.start, now())} to ${when(withdrawn.end, now())}`,
      html("div", { class: "muted" }, `Withdrawn ${when(withdrawn.time, now())} by ${withdrawn.who}`),
    ),
    html("td", { class: "number" }, undoButton(withdrawn)),
  );

$("show-withdrawn").onclick = async () => {
  try {
    const rows = (await (await authorised("GET", "bids/withdrawals")).json()).map(row);
    $("withdrawn").replaceChildren(...rows);
    open(dialog);
    if (!rows.length) tell("plain", "There is no withdrawal to undo.", [], dialog);
  } catch (error) {
    tell("critical", error.message);
  }
};
