// Chargers scripted on ocpp-rpc in strict mode, each with a car that follows its profile at once.
//
//   node chargers.js ws://127.0.0.1:9000 '[{"id": "cp1", "version": "ocpp2.1", "password": "...", "soc": 0.5}]'
//
// Optional keys: unit ("W" or "A"), dynamic (false refuses Dynamic profiles), targetSoc.
// Prints a JSON line for each change of power, {id, power_w, by}, and for each fault, {id, error}.
// Ends when the central system has closed every connection, or when standard input closes.
const { RPCClient, createRPCError } = require("ocpp-rpc");
const strict = require("./strict");

const RATED_W = 11000;
const WATTS_PER_AMP = 690;
const SAMPLE_MS = 250;
const ACCEPTED = { status: "Accepted" };
const report = (line) => console.log(JSON.stringify(line));
const now = () => new Date().toISOString();

async function run(endpoint, { id, version, password, soc, unit = "W", dynamic = true, targetSoc = 0.3 }) {
  const old = version === "ocpp1.6";
  const client = new RPCClient({ endpoint, identity: id, password, protocols: [version], reconnect: false, ...strict });
  const profiles = new Map();
  const settings = {
    ChargingScheduleAllowedChargingRateUnit: unit === "A" ? "Current" : "Power",
    RateUnit: unit,
    Enabled: "true",
    SupportedOperationModes: "ChargingOnly,CentralSetpoint",
  };
  let powerW = 0;
  let transactionId = old ? undefined : `${id}-1`;
  let seqNo = 0;

  function follow(by) {
    const live = [...profiles.values()].filter((profile) => Date.now() < profile.endsMs);
    const top = live.find((profile) => profile.purpose === "TxProfile") ?? live[0];
    const wanted = top ? (top.period.setpoint ?? top.period.limit) * top.scale : RATED_W;
    if (wanted !== powerW) report({ id, power_w: (powerW = wanted), by });
  }

  function handle(action, handler) {
    client.handle(action, ({ params }) => {
      const result = handler(params);
      follow(action);
      return result;
    });
  }

  handle("SetChargingProfile", (params) => {
    const profile = params.csChargingProfiles ?? params.chargingProfile;
    const schedule = old ? profile.chargingSchedule : profile.chargingSchedule[0];
    const purpose = profile.chargingProfilePurpose;
    if (profile.chargingProfileKind === "Dynamic" && !dynamic) return { status: "Rejected" };
    if (schedule.chargingRateUnit !== unit) return { status: "Rejected" };
    if (purpose === "TxProfile" && profile.transactionId !== transactionId) return { status: "Rejected" };
    const lifeMs = (schedule.duration ?? Infinity) * 1000;
    profiles.set(profile.chargingProfileId ?? profile.id, {
      purpose,
      lifeMs,
      endsMs: (schedule.startSchedule ? Date.parse(schedule.startSchedule) : Date.now()) + lifeMs,
      period: schedule.chargingSchedulePeriod[0],
      scale: unit === "A" ? WATTS_PER_AMP : 1,
    });
    return ACCEPTED;
  });
  handle("UpdateDynamicSchedule", ({ chargingProfileId, scheduleUpdate }) => {
    const profile = profiles.get(chargingProfileId);
    if (!profile) return { status: "Rejected" };
    Object.assign(profile.period, scheduleUpdate);
    profile.endsMs = Date.now() + profile.lifeMs;
    return ACCEPTED;
  });
  handle("ClearChargingProfile", (params) =>
    profiles.delete(params.id ?? params.chargingProfileId) ? ACCEPTED : { status: "Unknown" },
  );
  client.handle("GetConfiguration", ({ params }) => ({
    configurationKey: params.key.filter((key) => settings[key]).map((key) => ({ key, readonly: true, value: settings[key] })),
  }));
  client.handle("GetVariables", ({ params }) => ({
    getVariableResult: params.getVariableData.map((item) => {
      const attributeValue = settings[item.variable.name];
      return { ...item, attributeValue, attributeStatus: attributeValue ? "Accepted" : "UnknownVariable" };
    }),
  }));
  client.handle("ChangeConfiguration", () => ACCEPTED);
  client.handle("SetVariables", ({ params }) => ({
    setVariableResult: params.setVariableData.map(({ component, variable }) => ({ component, variable, attributeStatus: "Accepted" })),
  }));
  client.handle("NotifyAllowedEnergyTransfer", () => ACCEPTED);
  client.handle(() => {
    throw createRPCError("NotImplemented");
  });
  client.on("strictValidationFailure", ({ method, error }) => report({ id, error: `${method}: ${error.message}` }));
  client.on("badMessage", ({ error }) => report({ id, error: error.message }));

  function meterValue() {
    const values = { "Power.Active.Import": Math.max(powerW, 0), "Power.Active.Export": Math.max(-powerW, 0), SoC: soc * 100 };
    const sampledValue = Object.entries(values).map(([measurand, value]) => ({ measurand, value: old ? String(value) : value }));
    return [{ timestamp: now(), sampledValue }];
  }

  const event = (eventType, triggerReason, rest) =>
    client.call("TransactionEvent", { eventType, triggerReason, timestamp: now(), seqNo: seqNo++, transactionInfo: { transactionId }, ...rest });

  await client.connect();
  if (old) {
    await client.call("BootNotification", { chargePointVendor: "ocpp-rpc", chargePointModel: "script" });
    await client.call("StatusNotification", { connectorId: 1, errorCode: "NoError", status: "Preparing" });
    await client.call("Authorize", { idTag: "TAG" });
    ({ transactionId } = await client.call("StartTransaction", { connectorId: 1, idTag: "TAG", meterStart: 0, timestamp: now() }));
  } else {
    const idToken = { idToken: "TAG", type: "ISO14443" };
    await client.call("BootNotification", { reason: "PowerUp", chargingStation: { vendorName: "ocpp-rpc", model: "script" } });
    await client.call("StatusNotification", { timestamp: now(), evseId: 1, connectorId: 1, connectorStatus: "Occupied" });
    await client.call("Authorize", { idToken });
    await event("Started", "Authorized", { evse: { id: 1, connectorId: 1 }, idToken, meterValue: meterValue() });
  }
  if (version === "ocpp2.1") {
    const v2xChargingParameters = { maxChargePower: RATED_W, maxDischargePower: RATED_W, targetSoC: Math.round(targetSoc * 100) };
    await client.call("NotifyEVChargingNeeds", { evseId: 1, chargingNeeds: { requestedEnergyTransfer: "DC_BPT", v2xChargingParameters } });
  }
  await client.call("Heartbeat", {});

  while (client.state === RPCClient.OPEN) {
    follow("expiry");
    const sent = old
      ? client.call("MeterValues", { connectorId: 1, transactionId, meterValue: meterValue() })
      : event("Updated", "MeterValuePeriodic", { meterValue: meterValue() });
    await sent.catch((error) => {
      if (error.rpcErrorCode) throw error;
    });
    await new Promise((resolve) => setTimeout(resolve, SAMPLE_MS));
  }
}

process.stdin.on("end", () => process.exit()).resume();
const [endpoint, chargers] = process.argv.slice(2);
const runs = JSON.parse(chargers).map((charger) =>
  run(endpoint, charger).catch((error) => report({ id: charger.id, error: error.message })),
);
Promise.all(runs).then(() => process.stdin.destroy());
