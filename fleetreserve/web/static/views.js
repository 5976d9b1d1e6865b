// The tabs. Only the view on show asks the service for anything.

import { poll, refresh } from "./api.js";
import { $ } from "./dom.js";
import { status } from "./overview.js";

const tabs = [...$("tabs").querySelectorAll("a")];
let shown = null;

function follow() {
  const chosen = tabs.find((tab) => tab.hash === location.hash) ?? tabs[0];
  shown = chosen.hash.slice(1);
  for (const tab of tabs) {
    tab.ariaCurrent = tab === chosen ? "page" : null;
    $(`${tab.hash.slice(1)}-view`).hidden = tab !== chosen;
  }
}

/** Days and months are counted from the service's date, which is not known before its first tick. */
const isReady = (view) => (["days", "money"].includes(view) ? status?.time : status);

export const pollIn = (view, work, intervalMs, problem) => poll(() => isReady(view) && shown === view && work(), intervalMs, $(problem));

follow();
addEventListener("hashchange", () => {
  follow();
  scrollTo(0, 0);
  refresh();
});
