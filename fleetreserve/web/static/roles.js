// Controls follow the token's role. Without a token they stay usable, and ask for one.

import { askForToken, poll, tell } from "./api.js";
import { $ } from "./dom.js";
import { read } from "./http.js";

const ROLES = ["read", "operate", "administer"];
let holder = { name: null, role: null };

const lacks = (need) => holder.role !== null && ROLES.indexOf(holder.role) < ROLES.indexOf(need);

/** The attributes of a control that needs this role. */
export const needs = (need) => ({ "data-needs": need, "aria-disabled": lacks(need) });

async function update() {
  holder = await read("whoami").catch((error) => (error.status === 401 ? { name: null, role: null } : holder));
  $("holder").textContent = holder.role ? `: ${holder.name} (${holder.role})` : "";
  for (const control of document.querySelectorAll("[data-needs]")) control.ariaDisabled = lacks(control.dataset.needs);
}

addEventListener(
  "click",
  (event) => {
    const need = event.target.closest?.("[data-needs]")?.dataset.needs;
    if (!need || !lacks(need)) return;
    event.preventDefault();
    event.stopPropagation();
    const why = `The token ${holder.name} has the role ${holder.role}, and this needs ${need}.`;
    tell("warning", why, [], event.target.closest("dialog"));
  },
  { capture: true },
);
$("token").onclick = () => askForToken(false);
$("forget-token").onclick = () => {
  sessionStorage.removeItem("token");
  location.reload(); // So that nothing stays on show which only the token could read.
};
poll(update, () => 30_000);
