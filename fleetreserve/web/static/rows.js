// Tables whose rows stay where they are while somebody may be about to click one, and their pagers.

import { $, html, patch } from "./dom.js";
import { number } from "./format.js";

// Rows close ranks only after this long without a sign of the user; longer if the pointer or the focus is on them.
const IDLE_MS = 5000;
const IDLE_ON_THEM_MS = 60_000;
let activeAt = -Infinity, generation = 0;

for (const kind of ["pointermove", "pointerdown", "keydown", "wheel", "touchmove"]) {
  addEventListener(kind, () => (activeAt = performance.now()), { capture: true, passive: true });
}

/** After a change of the user's own, which they expect to see. */
export const releaseRows = () => void generation++;

const isHeld = (body) =>
  performance.now() - activeAt < (body.matches(":hover, :has(:focus-visible)") ? IDLE_ON_THEM_MS : IDLE_MS);

/**
 * Returns a function that shows items in the table body `id`, which has room for `size` of them. While the rows are
 * held, one that is gone stays, faded, and a new one comes last. Another `scope`, such as a filter, starts afresh.
 * `pick` gets the item of a clicked row, and the value of the button that was hit.
 */
export function steadyRows(id, { size, key, cells, pick, empty }) {
  const body = $(id), frame = body.closest(".rows");
  let rows = new Map(), shownFor = null;
  frame.style.setProperty("--rows", size);
  body.onclick = ({ target }) => {
    const row = [...rows.values()].find(({ element }) => element.contains(target));
    if (row && !row.element.inert) pick?.(row.item, target.closest("button")?.value);
  };
  return (items, scope = null) => {
    const wanted = new Map(items.map((item) => [key(item), item])), asked = JSON.stringify([generation, scope]);
    const kept = asked === shownFor && isHeld(body) ? rows.keys() : [];
    const keys = [...new Set([...kept, ...wanted.keys()])].slice(0, size);
    const blank = () => ({ element: html("tr", pick ? { "data-row": "" } : {}) });
    rows = new Map(keys.map((name) => [name, rows.get(name) ?? blank()]));
    shownFor = asked;
    keys.forEach((name, index) => {
      const row = rows.get(name);
      row.element.inert = !wanted.has(name);
      if (wanted.has(name)) patch(row.element, cells((row.item = wanted.get(name))).filter(Boolean));
      if (body.children[index] !== row.element) body.insertBefore(row.element, body.children[index] ?? null);
    });
    while (body.children.length > keys.length) body.lastChild.remove();
    frame.dataset.empty = keys.length ? "" : (empty ?? "");
  };
}

/** A cell of one line. What does not fit can be read by pointing at it. */
export const cell = (text, kind = "") => html("td", { class: kind, title: text ?? "" }, text);

/** Fills the element `${prefix}pager`. `query` is the page to ask for, and `settle` takes the number of all items. */
export function pager(prefix, size, update) {
  const count = html("span", { id: `${prefix}count`, class: "muted" });
  const [previous, next] = ["Previous", "Next"].map((text) => html("button", { id: prefix + text.toLowerCase() }, text));
  let offset = 0;
  const turnTo = (first) => {
    offset = Math.max(first, 0);
    update();
  };
  $(`${prefix}pager`).append(count, previous, next);
  previous.disabled = next.disabled = true;
  previous.onclick = () => turnTo(offset - size);
  next.onclick = () => turnTo(offset + size);
  return {
    query: () => ({ offset, limit: size }),
    restart: () => turnTo(0),
    settle(total) {
      if (offset && offset >= total) return turnTo(Math.floor((total - 1) / size) * size);
      count.textContent = total ? `${number(offset + 1)}–${number(Math.min(offset + size, total))} of ${number(total)}` : "";
      previous.disabled = offset === 0;
      next.disabled = offset + size >= total;
    },
  };
}
