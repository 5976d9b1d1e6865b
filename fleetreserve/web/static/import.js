// Importing chargers from a spreadsheet.

import { onSubmit, tell, write } from "./api.js";
import { $ } from "./dom.js";
import { chargerSettings, edited } from "./forms.js";

const SENT_AS_IT_IS_BYTES = 2 ** 16;
const form = $("import-form");
const place = { open: true, querySelector: (part) => form.querySelector(part) };

async function encoded(file) {
  const packed = file.size > SENT_AS_IT_IS_BYTES ? file.stream().pipeThrough(new CompressionStream("gzip")) : file;
  const blob = await new Response(packed).blob(), reader = new FileReader();
  await new Promise((resolve, reject) => Object.assign(reader, { onload: resolve, onerror: reject }).readAsDataURL(blob));
  return reader.result.split("base64,")[1] ?? "";
}

onSubmit(form, async (action) => {
  const [file] = form.file.files, { sheet, ...defaults } = edited(form);
  tell("plain", "Reading the file…", [], place);
  const content = await encoded(file).catch(() => null);
  if (content === null) return tell("critical", "The file has changed since it was chosen. Choose it again.", [], place);
  const body = { filename: file.name, content, sheet, defaults: chargerSettings(defaults), dry_run: action !== "import" };
  await write("POST", "onboarding/import", { dialog: place, stays: true, body });
});
