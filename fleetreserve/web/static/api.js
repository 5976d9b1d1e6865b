// Polling, asking for the token, and showing what came of a write.

import { $, ask, html, patch } from "./dom.js";
import { inLocalTime } from "./format.js";
import { SLOW_TIMEOUT_MS, request } from "./http.js";
import { releaseRows } from "./rows.js";

const NOTICE_MS = 6000;
const refreshers = [];

function takeTokenFromAddress() {
  const [, token] = location.hash.match(/^#token=(.+)/) ?? [];
  if (!token) return;
  history.replaceState(null, "", location.pathname);
  sessionStorage.setItem("token", token.replace(/(%[0-9a-f]{2})+/gi, decodeURIComponent));
}
takeTokenFromAddress();
addEventListener("hashchange", takeTokenFromAddress);

/** `refused` says that the token in hand has just been turned down. */
export async function askForToken(refused = true) {
  const form = $("token-dialog").querySelector("form");
  $("token-wrong").hidden = !(refused && sessionStorage.getItem("token"));
  $("forget-token").hidden = !sessionStorage.getItem("token");
  const given = await ask($("token-dialog"));
  if (given) sessionStorage.setItem("token", form.token.value.trim());
  form.reset();
  if (given) refresh();
  return given;
}

function showProblem(place, error) {
  place.hidden = !error;
  if (!error) return;
  const locked = error.status === 401;
  place.classList.toggle("error", !locked);
  const unlock = html("button", { class: "link" }, "Enter token");
  patch(place, locked ? [html("span", {}, "This needs a token. "), unlock] : [html("span", {}, `Not up to date: ${error.message}`)]);
  place.onclick = () => locked && askForToken();
}

/** Runs `work` again and again, never twice at once. Returns a function that runs it without delay. */
export function poll(work, intervalMs, problem) {
  let timer, busy, again;
  async function run() {
    if (busy) return void (again = true);
    clearTimeout(timer);
    [busy, again] = [true, false];
    try {
      if (!document.hidden) await work();
      if (problem) showProblem(problem, null);
    } catch (error) {
      if (problem) showProblem(problem, error);
    }
    busy = false;
    timer = setTimeout(run, again ? 0 : intervalMs());
  }
  refreshers.push(run);
  setTimeout(run);
  return run;
}

export const refresh = () => refreshers.forEach((run) => run());
document.addEventListener("visibilitychange", refresh);

const lines = (message, warnings) => [
  html("span", {}, inLocalTime(message)),
  ...warnings.map((text) => html("span", { class: "warning toned" }, `Warning: ${inLocalTime(text)}`)),
];

/** In an open dialog's own place for it, or else in a corner, where only good news fades by itself. */
export function tell(tone, message, warnings = [], dialog = null, offer = null) {
  if (dialog?.open) {
    const outcome = dialog.querySelector(".outcome");
    outcome.className = `outcome toned ${tone}`;
    outcome.replaceChildren(...lines(message, warnings));
    return tone === "critical" && outcome.scrollIntoView({ block: "nearest" });
  }
  const dismiss = html("button", { class: "link", "aria-label": "Dismiss" }, "✕");
  const notice = html("div", { class: tone }, html("div", {}, lines(message, warnings)), offer, dismiss);
  dismiss.onclick = () => notice.remove();
  if (tone === "good" && !offer) setTimeout(dismiss.onclick, NOTICE_MS);
  $("notices").replaceChildren(notice); // One at a time, since a stack would move when one of them fades.
}

/** A request that may take long. It asks for the token if need be. */
export async function authorised(method, route, options) {
  for (;;) {
    try {
      return await request(method, route, { ...options, timeout: SLOW_TIMEOUT_MS });
    } catch (error) {
      if (error.status !== 401) throw error;
      if (!(await askForToken())) throw new Error(`Nothing was ${method === "GET" ? "read" : "changed"}: no token was given.`);
    }
  }
}

/**
 * Resolves to the answer, or to null. A refusal is shown in `dialog`; on success that closes, unless it `stays`.
 * `offer` makes a button for the notice from the answer, and `mend` may turn a refusal into another try.
 */
export async function write(method, route, { dialog, stays, offer, mend, ...options } = {}) {
  try {
    const answer = await (await authorised(method, route, options)).json();
    if (!stays) dialog?.close();
    tell(answer.warnings.length ? "warning" : "good", answer.message, answer.warnings, dialog, offer?.(answer));
    releaseRows();
    refresh();
    return answer;
  } catch (error) {
    return mend?.(error) ?? (tell("critical", error.message, [], dialog), null);
  }
}

/** Resolves to whether the file was saved. */
export async function download(route, query, filename, dialog = null) {
  try {
    const href = URL.createObjectURL(await (await authorised("GET", route, { query })).blob());
    html("a", { href, download: filename }).click();
    URL.revokeObjectURL(href);
    return true;
  } catch (error) {
    tell("critical", error.message, [], dialog);
    return false;
  }
}

/** Handles a form, and ignores a second click while the first is under way. */
export function onSubmit(form, work) {
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (form.ariaBusy) return;
    form.ariaBusy = "true";
    try {
      await work(event.submitter?.value);
    } finally {
      form.ariaBusy = null;
    }
  };
}

export function confirmed(title, text, action, kind) {
  $("confirm-title").textContent = title;
  $("confirm-text").textContent = text;
  Object.assign($("confirm"), { textContent: action, className: kind });
  return ask($("confirm-dialog"));
}

export function open(dialog) {
  dialog.querySelector(".outcome").replaceChildren();
  dialog.showModal();
}
