// A station on ocpp-rpc in strict mode, with a car that follows the profiles at once. Its user says what it sends.
//
// Prints a JSON line for each change of power, {id, power_w, by}, and for each fault, {id, error}.
const { RPCClient, createRPCError } = require("ocpp-rpc");
const strict = require("./strict");

const RATED_W = 11000;
const WATTS_PER_AMP = 690;
const ACCEPTED = { status: "Accepted" };
const report = (line) => console.log(JSON.stringify(line));
const now = () => new Date().toISOString();
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

class Station {
  constructor(endpoint, { id, version, password, soc = 0.5, unit = "W", dynamic = true }) {
    Object.assign(this, { id, soc, unit, dynamic, old: version === "ocpp1.6", powerW: 0, profiles: new Map() });
    this.client = new RPCClient({ endpoint, identity: id, password, protocols: [version], reconnect: false, ...strict });
    this.settings = {
      ChargingScheduleAllowedChargingRateUnit: unit === "A" ? "Current" : "Power",
      RateUnit: unit,
      Enabled: "true",
      SupportedOperationModes: "ChargingOnly,CentralSetpoint",
    };
    const actions = ["SetChargingProfile", "UpdateDynamicSchedule", "ClearChargingProfile", "DataTransfer"];
    actions.push("GetConfiguration", "GetVariables", "ChangeConfiguration", "SetVariables");
    for (const action of actions) {
      this.client.handle(action, async ({ params }) => {
        await new Promise(setImmediate); // A reply that came just before, with a transaction's id, takes effect first.
        const result = this[`on${action}`](params);
        this.follow(action);
        return result;
      });
    }
    this.client.handle("NotifyAllowedEnergyTransfer", () => ACCEPTED);
    this.client.handle(() => {
      throw createRPCError("NotImplemented");
    });
    this.client.on("strictValidationFailure", ({ method, error }) => report({ id, error: `${method}: ${error.message}` }));
    this.client.on("badMessage", ({ error }) => report({ id, error: error.message }));
  }

  follow(by) {
    const live = [...this.profiles.values()].filter((profile) => Date.now() < profile.endsMs);
    const top = (purpose) => live.filter((profile) => purpose.test(profile.purpose)).sort((a, b) => b.level - a.level)[0];
    const watts = (profile) => (profile ? (profile.period.setpoint ?? profile.period.limit) * profile.scale : RATED_W);
    const allowed = Math.min(watts(top(/^TxProfile/) ?? top(/^TxDefault/)), watts(top(/MaxProfile/)));
    const wanted = this.transactionId === undefined ? 0 : allowed;
    if (wanted !== this.powerW) report({ id: this.id, power_w: (this.powerW = wanted), by });
  }

  meterValue() {
    const { powerW, soc, old } = this;
    const values = { "Power.Active.Import": Math.max(powerW, 0), "Power.Active.Export": Math.max(-powerW, 0), SoC: soc * 100 };
    const sampledValue = Object.entries(values).map(([measurand, value]) => ({ measurand, value: old ? String(value) : value }));
    return [{ timestamp: now(), sampledValue }];
  }

  onSetChargingProfile(params) {
    const profile = params.csChargingProfiles ?? params.chargingProfile;
    const schedule = this.old ? profile.chargingSchedule : profile.chargingSchedule[0];
    const purpose = profile.chargingProfilePurpose;
    if (profile.chargingProfileKind === "Dynamic" && !this.dynamic) return { status: "Rejected" };
    if (schedule.chargingRateUnit !== this.unit) return { status: "Rejected" };
    if (purpose === "TxProfile" && profile.transactionId !== this.transactionId) return { status: "Rejected" };
    const lifeMs = (schedule.duration ?? Infinity) * 1000;
    this.profiles.set(profile.chargingProfileId ?? profile.id, {
      purpose,
      level: profile.stackLevel,
      lifeMs,
      endsMs: (schedule.startSchedule ? Date.parse(schedule.startSchedule) : Date.now()) + lifeMs,
      period: schedule.chargingSchedulePeriod[0],
      scale: this.unit === "A" ? WATTS_PER_AMP : 1,
    });
    return ACCEPTED;
  }

  onUpdateDynamicSchedule({ chargingProfileId, scheduleUpdate }) {
    const profile = this.profiles.get(chargingProfileId);
    if (!profile) return { status: "Rejected" };
    Object.assign(profile.period, scheduleUpdate);
    profile.endsMs = Date.now() + profile.lifeMs;
    return ACCEPTED;
  }

  onClearChargingProfile(params) {
    const wantedId = params.id ?? params.chargingProfileId;
    const { chargingProfilePurpose, stackLevel } = params.chargingProfileCriteria ?? params;
    const fits = (wanted, value) => wanted === undefined || wanted === value;
    const cleared = [...this.profiles].filter(([id, { purpose, level }]) =>
      wantedId === undefined ? fits(chargingProfilePurpose, purpose) && fits(stackLevel, level) : id === wantedId,
    );
    for (const [id] of cleared) this.profiles.delete(id);
    return cleared.length ? ACCEPTED : { status: "Unknown" };
  }

  onDataTransfer({ data }) {
    return { ...ACCEPTED, data };
  }

  onGetConfiguration({ key = Object.keys(this.settings) }) {
    const known = key.filter((name) => this.settings[name]);
    return { configurationKey: known.map((name) => ({ key: name, readonly: false, value: this.settings[name] })) };
  }

  onGetVariables({ getVariableData }) {
    const getVariableResult = getVariableData.map((item) => {
      const attributeValue = this.settings[item.variable.name];
      return { ...item, attributeValue, attributeStatus: attributeValue ? "Accepted" : "UnknownVariable" };
    });
    return { getVariableResult };
  }

  onChangeConfiguration({ key, value }) {
    this.settings[key] = value;
    return ACCEPTED;
  }

  onSetVariables({ setVariableData }) {
    const setVariableResult = setVariableData.map(({ component, variable, attributeValue }) => {
      this.settings[variable.name] = attributeValue;
      return { component, variable, attributeStatus: "Accepted" };
    });
    return { setVariableResult };
  }
}

module.exports = { Station, RATED_W, now, report, sleep };
