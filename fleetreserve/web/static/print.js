// Shows a statement and prints it. A plain link would not do, since it cannot carry the token.

import { SLOW_TIMEOUT_MS, request } from "./http.js";

const STYLE = /<style>(.*?)<\/style>/s;

try {
  const query = Object.fromEntries(new URLSearchParams(location.search));
  const text = await (await request("GET", "earnings/statement.html", { query, timeout: SLOW_TIMEOUT_MS })).text();
  // This page's policy refuses a style element, but not a sheet that a script has made.
  const sheet = new CSSStyleSheet();
  sheet.replaceSync(text.match(STYLE)?.[1] ?? "");
  const statement = new DOMParser().parseFromString(text.replace(STYLE, ""), "text/html");
  document.adoptedStyleSheets = [sheet];
  document.title = statement.title;
  document.body.replaceWith(statement.body);
  print();
} catch (error) {
  document.body.textContent = `The statement cannot be shown: ${error.message}`;
}
