// The declared baselines: the present one and the next few.

import { html } from "./dom.js";
import { clock, kw, when } from "./format.js";
import { read } from "./http.js";
import { now, status } from "./overview.js";
import { cell, steadyRows } from "./rows.js";
import { pollIn } from "./views.js";

const show = steadyRows("baselines", {
  size: 6,
  key: ({ start }) => start,
  empty: "Nothing is declared yet.",
  cells: ({ start, end, baseline_kw, declared_at, late }) => [
    cell(`${when(start, now())}–${clock(end)}`),
    cell(kw(baseline_kw), "number"),
    html("td", {}, `${when(declared_at, now(), true)} `, late && html("span", { class: "pill warning" }, "Late")),
  ],
});

pollIn("now", async () => status.baseline === "declared" && show(await read("baselines")), () => 5000, "baselines-problem");
