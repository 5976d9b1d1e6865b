// A billing backend on ocpp-rpc in strict mode, for 1.6, 2.0.1 and 2.1.
//
//   node backend.js PORT PASSWORD LEDGER [ALIGNED_S]
//
// Each call is appended to the file LEDGER before it is answered, so the ledger outlives a kill. Only the tag BLOCKED is
// refused. A line {ask, id, action, params} on standard input calls a station, and is answered by {ask, answer}.
// With ALIGNED_S, each station that boots is asked for clock-aligned values at that interval.
const fs = require("node:fs");
const http = require("node:http");
const readline = require("node:readline");
const { RPCServer, createRPCError } = require("ocpp-rpc");
const { now, report } = require("./station");
const strict = require("./strict");

const [port, password, ledger, alignedS] = process.argv.slice(2);
const enter = (entry) => fs.appendFileSync(ledger, `${JSON.stringify({ time: Date.now() / 1000, ...entry })}\n`);
const verdict = (tag) => ({ status: tag === "BLOCKED" ? "Blocked" : "Accepted" });
// Like a plain backend, it takes a repeated StartTransaction for a new one.
let transactionId = 7000 + fs.readFileSync(ledger, "utf8").split('"StartTransaction"').length;

const answers = {
  BootNotification: () => ({ status: "Accepted", currentTime: now(), interval: 300 }),
  Heartbeat: () => ({ currentTime: now() }),
  Authorize: ({ idTag, idToken }) => (idToken ? { idTokenInfo: verdict(idToken.idToken) } : { idTagInfo: verdict(idTag) }),
  StartTransaction: ({ idTag }) => ({ transactionId: transactionId++, idTagInfo: verdict(idTag) }),
  TransactionEvent: ({ idToken }) => (idToken ? { idTokenInfo: verdict(idToken.idToken) } : {}),
  DataTransfer: ({ data }) => ({ status: "Accepted", data }),
  ...Object.fromEntries(["StopTransaction", "MeterValues", "StatusNotification"].map((action) => [action, () => ({})])),
};

function askForAlignedValues(client) {
  const variable = { component: { name: "AlignedDataCtrlr" }, variable: { name: "Interval" }, attributeValue: alignedS };
  const asked =
    client.protocol === "ocpp1.6"
      ? client.call("ChangeConfiguration", { key: "ClockAlignedDataInterval", value: alignedS })
      : client.call("SetVariables", { setVariableData: [variable] });
  asked.catch(() => {});
}

const clients = new Map();
const server = new RPCServer({ protocols: ["ocpp2.1", "ocpp2.0.1", "ocpp1.6"], ...strict });
server.auth((accept, reject, handshake) =>
  handshake.endpoint === "/billing" && handshake.password?.toString() === password ? accept() : reject(401),
);
server.on("client", (client) => {
  const id = client.identity;
  clients.set(id, client);
  enter({ id, action: "connected", params: { version: client.protocol } });
  client.on("strictValidationFailure", ({ method, error }) => enter({ id, action: "fault", params: `${method}: ${error.message}` }));
  client.on("badMessage", ({ error }) => enter({ id, action: "fault", params: error.message }));
  client.handle(({ method, params }) => {
    if (!answers[method]) throw createRPCError("NotImplemented");
    const answer = answers[method](params);
    enter({ id, action: method, params, answer });
    if (alignedS && method === "BootNotification") setTimeout(askForAlignedValues, 100, client);
    return answer;
  });
});
http.createServer().on("upgrade", server.handleUpgrade).listen(Number(port), "127.0.0.1", () => report({ listening: true }));

const lines = readline.createInterface({ input: process.stdin }).on("close", () => process.exit());
lines.on("line", async (line) => {
  const { ask, id, action, params } = JSON.parse(line);
  const answer = await clients.get(id).call(action, params).catch((error) => ({ errorCode: error.rpcErrorCode ?? error.message }));
  report({ ask, answer });
});
