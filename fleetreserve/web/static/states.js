// What each state of a connector means to an operator: tone, name, and why it is not taking part.

export const STATES = {
  active: ["good", "Taking part", ""],
  needs_charge: ["blue", "Needs charge", "must charge for its trip"],
  no_room: ["plain", "No room", "it is full, or battery or site limits leave no range"],
  charge_now: ["blue", "Charge now", "set by an operator"],
  unplugged: ["plain", "Unplugged", ""],
  out_of_service: ["warning", "Out of service", "set by an operator"],
  stopped: ["critical", "Stopped", "emergency stop"],
  silent: ["warning", "Silent", "sends no measurements"],
  not_following: ["critical", "Not following", "power does not match its setpoints"],
  faulted: ["critical", "Faulted", "the charger reports a fault"],
  offline: ["critical", "Offline", "no connection"],
};

export function reason({ state, soc_trusted }) {
  return state === "active" && !soc_trusted ? "charging only: SOC is estimated" : STATES[state][2];
}

export const nameOf = ({ id, connector }) => (connector === 1 ? id : `${id} / ${connector}`);
