// Options that put ocpp-rpc in strict mode for all three versions.
const { createValidator } = require("ocpp-rpc");

// As shipped, the 2.1 schemas have ids that the library's own validator does not look for.
const schemas = require("ocpp-rpc/lib/schemas/ocpp2_1.json").map((schema) => ({
  ...schema,
  $id: schema.$id.replace(/Request$/, ".req").replace(/Response$/, ".conf"),
}));

// Ajv remarks on the style of the official schemas each time it compiles one.
const { warn } = console;
console.warn = (text, ...rest) => String(text).endsWith("(strictTypes)") || warn(text, ...rest);

module.exports = { strictMode: true, strictModeValidators: [createValidator("ocpp2.1", schemas)] };
