// Talking to the service: the token, polling, and showing what came of a write.

import { $, ask, html } from "./dom.js";

const READ_TIMEOUT_MS = 10_000;
export const SLOW_TIMEOUT_MS = 120_000;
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

export async function request(method, route, { query = {}, body, timeout = READ_TIMEOUT_MS } = {}) {
  const token = sessionStorage.getItem("token");
  const bytes = String.fromCharCode(...new TextEncoder().encode(token ?? ""));
  const search = new URLSearchParams(Object.entries(query).filter(([, value]) => value != null));
  let response;
  try {
    response = await fetch(`api/v1/${route}?${search}`, {
      method,
      headers: { "X-Operator": "page", ...(token && { Authorization: `Bearer ${bytes}` }) },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(timeout),
    });
  } catch {
    throw new Error(`The service does not answer${method === "GET" ? "" : ", so the change may not have been made"}.`);
  }
  if (response.ok) return response;
  const { detail } = await response.json().catch(() => ({}));
  throw Object.assign(new Error(detail ?? `The service answered ${response.status}.`), { status: response.status });
}

export const read = async (route, query) => (await request("GET", route, { query })).json();

export async function askForToken() {
  const form = $("token-dialog").querySelector("form");
  $("token-wrong").hidden = !sessionStorage.getItem("token");
  const given = await ask($("token-dialog"));
  if (given) sessionStorage.setItem("token", form.token.value.trim());
  form.reset();
  return given;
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
      if (problem) problem.hidden = true;
    } catch (error) {
      if (problem) Object.assign(problem, { hidden: false, textContent: `Not up to date: ${error.message}` });
    }
    busy = false;
    timer = setTimeout(run, again ? 0 : intervalMs());
  }
  refreshers.push(run);
  queueMicrotask(run);
  return run;
}

export const refresh = () => refreshers.forEach((run) => run());
document.addEventListener("visibilitychange", refresh);

const lines = (message, warnings) => [
  html("span", {}, message),
  ...warnings.map((text) => html("span", { class: "warning toned" }, `Warning: ${text}`)),
];

/** In an open dialog's own place for it, or else in a corner, where only good news fades by itself. */
export function tell(tone, message, warnings = [], dialog = null) {
  if (dialog?.open) {
    const outcome = dialog.querySelector(".outcome");
    outcome.className = `outcome toned ${tone}`;
    return outcome.replaceChildren(...lines(message, warnings));
  }
  const dismiss = html("button", { class: "link", "aria-label": "Dismiss" }, "✕");
  const notice = html("div", { class: tone }, html("div", {}, lines(message, warnings)), dismiss);
  dismiss.onclick = () => notice.remove();
  if (tone === "good") setTimeout(dismiss.onclick, NOTICE_MS);
  $("notices").append(notice);
}

/** Asks for the token if need be. A refusal is shown in `dialog`; on success that closes, unless it `stays`. */
export async function write(method, route, { dialog, stays, ...options } = {}) {
  for (;;) {
    try {
      const response = await request(method, route, { ...options, timeout: SLOW_TIMEOUT_MS });
      const { message, warnings } = await response.json();
      if (!stays) dialog?.close();
      tell(warnings.length ? "warning" : "good", message, warnings, dialog);
      refresh();
      return true;
    } catch (error) {
      if (error.status === 401 && (await askForToken())) continue;
      tell("critical", error.status === 401 ? "Nothing was changed: no token was given." : error.message, [], dialog);
      return false;
    }
  }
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
