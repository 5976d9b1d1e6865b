// A line chart over time in SVG. Pointing at it shows the values in the legend.

import { html, patch, svg } from "./dom.js";
import { clock, number, offsetMs } from "./format.js";

const LEFT = 50, RIGHT = 6, TOP = 8, BOTTOM = 20;
const TIME_STEPS_MS = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720].map((minutes) => minutes * 60e3);

function valueTicks(low, high, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (power * factor) <= most);
  const first = Math.ceil(low / step);
  const ticks = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
  return [ticks, Math.min(Math.max(-Math.floor(Math.log10(step) + 1e-9), 0), 3)];
}

function timeTicks(start, end, most) {
  const step = TIME_STEPS_MS.find((ms) => (end - start) / ms <= most) ?? TIME_STEPS_MS.at(-1);
  const offset = -offsetMs(end);
  const ticks = [];
  for (let time = Math.ceil((start - offset) / step) * step + offset; time <= end; time += step) ticks.push(time);
  return ticks;
}

/** The indices of each unbroken stretch, so that a gap in the record stays a gap. */
function stretches(values) {
  const found = [[]];
  values.forEach((value, index) => (value == null ? found.push([]) : found.at(-1).push(index)));
  return found.filter((stretch) => stretch.length);
}

function shapes({ values, lower, tone, band, dashed }, x, y) {
  const points = (column, indices) => indices.map((n) => `${x(n).toFixed(1)} ${y(column[n]).toFixed(1)}`).join("L");
  const lines = (column) => stretches(column).map((part) => `M${points(column, part)}h0`).join("");
  if (!band) {
    return [svg("path", { class: `line ${tone} ${dashed ? "dashed" : ""}`, d: lines(values) + lines(lower ?? []) })];
  }
  const outline = (part) => `M${points(values, part)}L${points(lower, part.toReversed())}Z`;
  return [svg("path", { class: `band ${tone}`, d: stretches(values).map(outline).join("") })];
}

/**
 * Returns a function that draws `{ time, series, centre, least, note }`. A series is a line of `values`, two lines
 * with `lower`, or with `band` the area between them; `label(index)` spells it. `least` is the smallest half-height.
 */
export function chart(figure) {
  const legend = html("figcaption", {});
  const picture = svg("svg", { "aria-hidden": "true" });
  const plot = html("div", { class: "plot" }, picture);
  figure.append(legend, plot);
  let data, pointer = null;

  function draw() {
    const { clientWidth: width, clientHeight: height } = plot;
    if (!data || !width) return patch(picture, []);
    const { series, centre, least } = data;
    const times = data.time.map(Date.parse), last = times.length - 1;
    const known = series.flatMap(({ values, lower }) => [...values, ...(lower ?? [])]).filter((value) => value != null);
    const [min, max] = [Math.min(centre - least, ...known), Math.max(centre + least, ...known)];
    const [low, high] = [min - (max - min) * 0.06, max + (max - min) * 0.06];
    const across = width - LEFT - RIGHT;
    const at = (time) => LEFT + (across * (time - times[0])) / (times[last] - times[0]);
    const y = (value) => TOP + ((height - TOP - BOTTOM) * (high - value)) / (high - low);
    const rule = (value, kind) => svg("path", { class: kind, d: `M${LEFT} ${Math.round(y(value)) + 0.5}h${across}` });
    const [ticks, digits] = valueTicks(low, high, Math.max(height / 30, 4));
    const index = pointer === null ? null : Math.min(Math.max(Math.round(((pointer - LEFT) / across) * last), 0), last);
    patch(picture, [
      ...ticks.flatMap((value) => [
        rule(value, "grid"),
        svg("text", { x: LEFT - 7, y: y(value) + 4, "text-anchor": "end" }, number(value, digits)),
      ]),
      ...timeTicks(times[0], times[last], across / 70)
        .filter((time) => at(time) < width - 16)
        .map((time) => svg("text", { x: at(time), y: height - 4, "text-anchor": "middle" }, clock(time))),
      rule(centre, "centre"),
      ...series.flatMap((one) => shapes(one, (n) => at(times[n]), y)),
      ...(index === null ? [] : [svg("path", { class: "cursor", d: `M${at(times[index])} ${TOP}V${height - BOTTOM}` })]),
    ]);
    const entry = ({ name, tone, label }) =>
      html("span", { class: tone }, html("i", {}), name, index !== null && `: ${label(index)}`);
    const named = series.filter(({ name }) => name);
    patch(legend, [...named.map(entry), html("span", {}, index === null ? data.note : clock(times[index], true))]);
  }

  picture.onpointermove = (event) => {
    pointer = event.clientX - picture.getBoundingClientRect().left;
    draw();
  };
  picture.onpointerleave = () => {
    pointer = null;
    draw();
  };
  new ResizeObserver(() => requestAnimationFrame(draw)).observe(plot);
  return (next) => {
    data = next;
    draw();
  };
}
