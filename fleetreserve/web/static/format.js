// Numbers and times as the page spells them. Times are in the service's zone, wherever the browser is.

const DAY_MS = 86400e3;
const formats = [0, 1, 2, 3].map(
  (digits) =>
    new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" }),
);

export const number = (value, digits = 0) => (value == null ? "–" : formats[digits].format(value).replace("-", "−"));
export const kw = (value) => number(value, Math.abs(value) < 1000 ? 1 : 0);
export const size = (value) => number(value, value % 1 && value < 100 ? 1 : 0);
export const euros = (value) => number(value, 2);
export const percent = (share) => (share == null ? "–" : `${Math.round(share * 100)}%`);
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

const wallClockIn = (timeZone) =>
  new Intl.DateTimeFormat("en-GB", {
    timeZone,
    hourCycle: "h23",
    ...Object.fromEntries(["year", "month", "day", "hour", "minute", "second"].map((part) => [part, "numeric"])),
  });
let wallClock = wallClockIn(undefined);

/** Returns the name of the zone in use, which is the browser's if the service's is not known here. */
export function useZone(name) {
  try {
    wallClock = wallClockIn(name ?? undefined);
    return name ?? wallClock.resolvedOptions().timeZone;
  } catch {
    return useZone(null);
  }
}

/** How far the zone's clocks are ahead of UTC at that time. */
export function offsetMs(time) {
  const date = new Date(time);
  const at = Object.fromEntries(wallClock.formatToParts(date).map(({ type, value }) => [type, Number(value)]));
  return Date.UTC(at.year, at.month - 1, at.day, at.hour, at.minute, at.second, date.getUTCMilliseconds()) - date;
}

/** What the zone's clocks read, as "2030-01-31T08:00:00". */
const wall = (time) => new Date(+new Date(time) + offsetMs(time)).toISOString().slice(0, 19);

/** The reverse. Of an hour that occurs twice it is the first, and one that is skipped moves on by an hour. */
export function timeOf(reading) {
  const asUtc = Date.parse(`${reading}Z`);
  const [before, after] = [-DAY_MS, DAY_MS].map((shift) => asUtc - offsetMs(asUtc + shift));
  return [before, after].find((time) => time + offsetMs(time) === asUtc) ?? before;
}

export const clock = (time, seconds = false) => wall(time).slice(11, seconds ? 19 : 16);
export const dayOf = (time) => wall(time).slice(0, 10);
export const daysLater = (day, days) => new Date(Date.parse(day) + days * DAY_MS).toISOString().slice(0, 10);
export const dayName = (day, parts = { weekday: "short", day: "numeric", month: "short" }) =>
  new Date(day).toLocaleDateString("en-GB", { ...parts, timeZone: "UTC" });

/** With the day, unless that is the day of `now`. */
export function when(time, now, seconds = false) {
  if (dayOf(time) === dayOf(now)) return clock(time, seconds);
  const parts = Math.abs(new Date(time) - now) < 6 * DAY_MS ? { weekday: "short" } : { day: "numeric", month: "short" };
  return `${dayName(dayOf(time), parts)} ${clock(time, seconds)}`;
}

/** The service's sentences give their times in UTC. */
export const inLocalTime = (text) =>
  text.replace(/\b\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z/g, (time) =>
    Date.parse(time) > 0 ? `${dayName(dayOf(time), { day: "numeric", month: "short" })} ${clock(time)}` : time,
  );

/** Fills a datetime-local input. */
export function setTime(input, time) {
  input.dataset.exact = time ? new Date(time).toISOString() : "";
  input.value = input.dataset.shown = time ? wall(time).slice(0, 16) : "";
}

/** An untouched input keeps its exact time, which matters in the hour that a clock change repeats. */
export const getTime = (input) =>
  input.value === input.dataset.shown ? input.dataset.exact : new Date(timeOf(input.value)).toISOString();
