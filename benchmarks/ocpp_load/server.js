// `node server.js COUNT`: servers.py for ocpp-rpc in strict mode. Needs `npm install` in tests/interop.
const assert = require("node:assert");
const readline = require("node:readline");
const { RPCServer } = require("../../tests/interop/node_modules/ocpp-rpc");
const strict = require("../../tests/interop/strict");

async function main(count) {
  const server = new RPCServer({ protocols: ["ocpp2.1"], pingIntervalMs: 3600_000, ...strict });
  const clients = [];
  server.on("client", (client) => {
    client.handle("TransactionEvent", () => {
      if (clients.push(client) === count) console.log("ready");
      return {};
    });
  });
  console.log(String((await server.listen(0, "127.0.0.1")).address().port));
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const began = process.cpuUsage();
    const request = { chargingProfileId: 101, scheduleUpdate: { setpoint: Number(line) } };
    const results = await Promise.all(clients.map((client) => client.call("UpdateDynamicSchedule", request)));
    assert(results.every((result) => result.status === "Accepted"));
    const { user, system } = process.cpuUsage(began);
    console.log(String((user + system) / 1e6));
  }
  process.exit();
}

main(Number(process.argv[2]));
