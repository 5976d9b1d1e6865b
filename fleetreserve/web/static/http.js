// Requests to the service, with the token that this tab holds.

const READ_TIMEOUT_MS = 10_000;
export const SLOW_TIMEOUT_MS = 120_000;
const API = new URL("../api/v1/", import.meta.url);

export const searchOf = (query) => new URLSearchParams(Object.entries(query).filter(([, value]) => value != null));

export async function request(method, route, { query = {}, body, timeout = READ_TIMEOUT_MS } = {}) {
  const token = sessionStorage.getItem("token");
  const bytes = String.fromCharCode(...new TextEncoder().encode(token ?? ""));
  let response;
  try {
    response = await fetch(`${API}${route}?${searchOf(query)}`, {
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

export const read = async (route, query, timeout) => (await request("GET", route, { query, timeout })).json();

/** One page of a list, and how many items there are in all. */
export async function readPage(route, query, timeout) {
  const response = await request("GET", route, { query, timeout });
  return [await response.json(), Number(response.headers.get("X-Total-Count"))];
}
