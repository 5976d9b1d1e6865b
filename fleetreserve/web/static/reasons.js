// Why a connector gives less than it should, and what has been learnt of it, in an operator's words.

import { sentence } from "./format.js";

const NAMES = {
  none: "Gives all",
  waiting_for_start: "Waiting for a start",
  needs_reboot: "Needs a reboot",
  backlog: "Sends old values",
  car_asleep: "Car is asleep",
  car_full: "Car is full",
  backend_limit: "Limited by the backend",
  site_limit: "Limited by the site",
  least_time: "Least on or off time",
  no_pause: "Cannot be paused",
};

const spaced = (label) => sentence(label.replaceAll("_", " "));
export const reasonName = (reason) => NAMES[reason] ?? spaced(reason);

const LEARNT = {
  profile: "Model profile",
  form: "Commanded with",
  unit: "Unit of limits",
  kind: "Profile kind",
  purpose: "Profile purpose",
  clears_first: "Old profile is cleared first",
  whole_amps: "Whole amps only",
  current: "Kind of current",
  rate_limit_s: "Time between commands",
  clock_ahead_s: "Its clock is ahead by",
  polled: "Asked for each sample",
  sample_s: "Time between samples",
  power_scale: "Readings multiplied by",
  unsigned_discharge: "Discharge reads as charging",
  pause_ends_transaction: "A pause ends the transaction",
  sleeps_in_a_pause: "Car sleeps in a pause",
  release_delay_s: "Delay to lower power",
  charge_delay_s: "Delay to charge more",
  discharge_delay_s: "Delay to discharge more",
  release_ramp_kw_per_s: "Ramp to lower power",
  charge_ramp_kw_per_s: "Ramp to charge more",
  discharge_ramp_kw_per_s: "Ramp to discharge more",
};
const UNITS = [["_kw_per_s", " kW/s"], ["_kw", " kW"], ["_s", " s"], ["", ""]];

/** Pairs of a name and a value. A key that is not listed here is spelt out, so nothing is hidden. */
export function learntFacts(learnt) {
  return Object.entries(learnt).map(([key, value]) => {
    const [suffix, unit] = UNITS.find(([ending]) => key.endsWith(ending));
    const name = Object.hasOwn(LEARNT, key) ? LEARNT[key] : spaced(key.slice(0, key.length - suffix.length));
    if (typeof value === "boolean") return [name, value ? "yes" : "no"];
    return [name, typeof value === "number" ? `${Number(value.toFixed(3))}${unit}` : value];
  });
}
