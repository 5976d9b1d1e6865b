// Stations that send what standard input says, and keep each message until it is answered, as real ones do.
//
//   node queueing.js '[{"id": "cp1", "url": "ws://127.0.0.1:9000", "version": "ocpp1.6", "password": "..."}]'
//
// A line {ask, id, action, params} is answered by {ask, answer}. The station adds its transaction id and sequence
// number, and sends periodic samples at the interval that it has been set to. Without an action, the answer is its state.
const readline = require("node:readline");
const { RPCClient } = require("ocpp-rpc");
const { Station, now, report, sleep } = require("./station");

const RETRY_MS = 200;

class Queueing extends Station {
  constructor(options) {
    super(options.url, options);
    Object.assign(this, { queue: Promise.resolve(), waiting: 0, connections: 0, transactions: 0, seqNo: 0 });
    this.settings[this.intervalName] = "60";
    this.stayConnected();
    this.sample();
  }

  get intervalName() {
    return this.old ? "MeterValueSampleInterval" : "TxUpdatedInterval";
  }

  async stayConnected() {
    for (;; await sleep(RETRY_MS)) {
      if (this.client.state !== RPCClient.CLOSED) continue;
      await this.client.connect().then(() => this.connections++, () => {});
    }
  }

  async sample() {
    for (let lastMs = 0; ; await sleep(50)) {
      this.follow("expiry");
      const intervalS = Number(this.settings[this.intervalName]);
      if (this.waiting || this.transactionId === undefined || !intervalS || Date.now() < lastMs + 1000 * intervalS) continue;
      lastMs = Date.now();
      const meterValue = this.meterValue();
      for (const value of meterValue[0].sampledValue) value.context = "Sample.Periodic";
      const event = { eventType: "Updated", triggerReason: "MeterValuePeriodic", timestamp: now(), meterValue };
      this.send(...(this.old ? ["MeterValues", { connectorId: 1, meterValue }] : ["TransactionEvent", event]));
    }
  }

  send(action, params) {
    this.waiting++;
    return (this.queue = this.queue.then(() => this.deliver(action, params)).finally(() => this.waiting--));
  }

  async deliver(action, params) {
    if (params.eventType === "Started") Object.assign(this, { transactionId: `tx-${++this.transactions}`, seqNo: 0 });
    const { transactionId } = this;
    if (action === "TransactionEvent") {
      params = { ...params, seqNo: this.seqNo++, transactionInfo: { ...params.transactionInfo, transactionId } };
    } else if (this.old && ["MeterValues", "StopTransaction"].includes(action)) {
      params = { ...params, transactionId };
    }
    if (action === "StopTransaction" || params.eventType === "Ended") this.endTransaction();
    const answer = await this.untilAnswered(action, params);
    if (action === "StartTransaction") this.transactionId = answer.transactionId;
    return answer;
  }

  endTransaction() {
    this.transactionId = undefined;
    this.onClearChargingProfile({ chargingProfilePurpose: "TxProfile" });
  }

  async untilAnswered(action, params) {
    for (;; await sleep(20)) {
      if (this.client.state !== RPCClient.OPEN) continue;
      try {
        return await this.client.call(action, params);
      } catch (error) {
        if (error.rpcErrorCode) return { errorCode: error.rpcErrorCode };
      }
    }
  }

  state() {
    const { settings, connections, profiles } = this;
    return { settings, connections, online: this.client.state === RPCClient.OPEN, purposes: [...profiles.values()].map((profile) => profile.purpose) };
  }
}

const stations = new Map(JSON.parse(process.argv[2]).map((options) => [options.id, new Queueing(options)]));
const lines = readline.createInterface({ input: process.stdin }).on("close", () => process.exit());
lines.on("line", async (line) => {
  const { ask, id, action, params } = JSON.parse(line);
  report({ ask, answer: action ? await stations.get(id).send(action, params) : stations.get(id).state() });
});
