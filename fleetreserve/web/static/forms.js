// Forms that edit a record: what they start with, and what the user has changed.

/** Empties the form, and fills the inputs that are named in `values`. */
export function fill(form, values) {
  for (const input of form.querySelectorAll("[name]")) {
    if (input.type === "checkbox") input.defaultChecked = Boolean(values[input.name]);
    else input.defaultValue = values[input.name] ?? "";
  }
  form.reset();
}

/** By name, so that what was left alone is not sent back over someone else's change. */
export function edited(form) {
  const inputs = [...form.querySelectorAll("[name]")].filter((input) => input.type !== "file");
  const changed = inputs.filter((input) => (input.type === "checkbox" ? input.checked !== input.defaultChecked : input.value !== input.defaultValue));
  return Object.fromEntries(changed.map((input) => [input.name, input.type === "checkbox" ? input.checked : input.value.trim()]));
}

/** A charger's keys, of which those without a field of their own are typed as lines of "key = value". */
export function chargerSettings({ more = "", ...fields }) {
  const pair = (line) => [line.split("=")[0].trim(), line.slice(line.indexOf("=") + 1).trim().replace(/^"(.*)"$/, "$1")];
  return { ...Object.fromEntries(more.split("\n").filter((line) => line.trim()).map(pair)), ...fields };
}
