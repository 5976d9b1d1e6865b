// A driver's page. The secret is in the address after the #, which a browser sends to nobody.

const CAR_EVERY_MS = 3000, EARNINGS_EVERY_MS = 60000, NOTICE_MS = 5000, TIMEOUT_MS = 15000;
const DAY_MS = 86400000, DAYS_OFFERED = 14;
const secret = location.hash.slice(1).replace(/[^\w-]/g, "");
const byId = (id) => document.getElementById(id);
const percent = (share) => `${Math.round(share * 100)}%`;
const euros = (amount) => amount === null ? "–" : amount.toLocaleString("en", { style: "currency", currency: "EUR" });

let car = null, shownDeparture = null, closed = false, editing = false, writing = 0, writes = 0, noticeTimer;

function notify(text, failed = false) {
  byId("notice").textContent = text;
  byId("notice").classList.toggle("failed", failed);
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => { byId("notice").textContent = ""; }, NOTICE_MS);
}

async function ask(method, route, body) {
  let response, answer;
  try {
    response = await fetch(route, {
      method, body: body && JSON.stringify(body), cache: "no-store", credentials: "omit",
      headers: { Authorization: `Bearer ${secret}` }, signal: AbortSignal.timeout?.(TIMEOUT_MS),
    });
    answer = await response.json();
  } catch {
    throw new Error(method === "GET" ? "No connection." : "No connection, so your change may not have arrived.");
  }
  if (response.status === 401) close(answer.detail);
  if (!response.ok) throw new Error(answer.detail);
  return answer;
}

function close(why) {
  closed = true;
  document.querySelector("main").hidden = true;
  byId("title").textContent = "My car";
  byId("owner").textContent = "";
  byId("closed").textContent = why;
  byId("closed").hidden = false;
}

// Times come in the car park's zone and are shown as they come, wherever the phone is.
function dayName(date) {
  const ahead = (Date.parse(date) - Date.parse(car.time.slice(0, 10))) / DAY_MS;
  const options = { weekday: "short", day: "numeric", month: "short", timeZone: "UTC" };
  return ["today", "tomorrow"][ahead] ?? new Date(date).toLocaleDateString("en-GB", options);
}
const when = (time) => `${time.slice(11, 16)} ${dayName(time.slice(0, 10))}`;

function stateText() {
  if (car.state !== "plugged") return car.state === "unplugged" ? "Not plugged in" : "No contact";
  if (car.power_kw === null) return "Plugged in";
  if (Math.abs(car.power_kw) < 0.2) return "Resting";
  return `${car.power_kw > 0 ? "Charging" : "Giving"} ${Math.abs(car.power_kw)} kW`;
}

function levelNote() {
  if (car.state === "unplugged") return "What you set here applies when you next plug in.";
  if (car.state !== "plugged") return "The charger is out of touch. What you set applies when it is back.";
  const energy = `${Math.abs(car.charged_kwh)} kWh ${car.charged_kwh < 0 ? "given" : "charged"} since plug-in.`;
  if (car.soc === null) return `Your car does not report its charge level. ${energy}`;
  return car.soc_is_estimate ? `This level is an estimate. ${energy}` : energy;
}

function readyText() {
  const target = car.target_soc === null ? "" : ` with ${percent(car.target_soc)}`, at = car.ready_at && when(car.ready_at);
  switch (car.ready) {
    case "now": return "Ready now.";
    case "by": return `Ready by ${at}${car.soc === null ? "" : target}.`;
    case "about": return `Ready at about ${at}${target}.`;
    case "late": return `It may not be ready in time.${at ? ` It needs until about ${at}.` : ""}`;
    case "waits": return `Charging goes on at ${at}. Say when you leave if you need it sooner.`;
    case "halted": return "This charger cannot charge at present. Ask the operator.";
    case "unknown": return "It charges as fast as it can. When it will be full is unknown.";
    default: return car.departure ? `Next departure: ${when(car.departure)}${target}.` : "No departure is planned.";
  }
}

function planText() {
  if (car.overruled) return "The operator has set needs for this stay, and they come before yours.";
  if (car.trip?.departure) {
    const isLater = car.departure && Date.parse(car.departure) < Date.parse(car.trip.departure);
    const rest = isLater ? "Until then your usual plan applies." : "Then your usual plan applies again.";
    return `This once, you leave at ${when(car.trip.departure)}. ${rest}`;
  }
  return car.week ? `Your usual plan: ${car.week}` : "You have no weekly plan. The operator can enter one.";
}

function offer(select, options, chosen) {
  const values = options.map(String).join();
  // Options that are replaced would close a list that is open.
  if (select.dataset.values !== values) select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  select.dataset.values = values;
  select.value = chosen;
}

// The date that the form's day and time stand for.
function chosenDate() {
  const today = car.time.slice(0, 10), tomorrow = new Date(Date.parse(today) + DAY_MS).toISOString().slice(0, 10);
  return byId("day").value || (byId("departure").value > car.time.slice(11, 16) ? today : tomorrow);
}

function showUsualTarget() {
  const time = byId("departure").value, date = isDepartureAsShown() && shownDeparture ? shownDeparture.slice(0, 10) : chosenDate();
  const weekday = (new Date(date).getUTCDay() + 6) % 7, exact = `${weekday} ${time}`;
  const soc = car.usual_targets[exact in car.usual_targets ? exact : weekday];
  const text = soc === null ? "as usual" : `usual ${percent(soc)}`, option = byId("target").options[0];
  if (option.text !== text) option.text = text;
}

const isDepartureAsShown = () => ["departure", "day"].every((id) => byId(id).value === byId(id).dataset.shown);

function showForm() {
  shownDeparture = car.trip?.departure ?? car.departure;
  const today = Date.parse(car.time.slice(0, 10)), day = shownDeparture?.slice(0, 10) ?? "";
  const days = Array.from({ length: DAYS_OFFERED }, (_, n) => new Date(today + n * DAY_MS).toISOString().slice(0, 10));
  if (day > days.at(-1)) days.push(day);
  // Within a day, a new time most likely means the next such time, and not that date.
  const isNear = !day || Date.parse(shownDeparture) - Date.parse(car.time) < DAY_MS;
  offer(byId("day"), [["", "the next time"], ...days.map((date) => [date, dayName(date)])], isNear ? "" : day);
  const own = car.trip?.target_soc ?? "";
  const targets = [...new Set([0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, ...(own === "" ? [] : [own])])].sort();
  offer(byId("target"), [["", "as usual"], ...targets.map((soc) => [soc, percent(soc)])], own);
  byId("departure").value = shownDeparture?.slice(11, 16) ?? "";
  for (const id of ["departure", "day"]) byId(id).dataset.shown = byId(id).value;
  showUsualTarget();
}

// A departure that the driver has left alone stays what it is. One that has passed is not moved to the next day.
function chosenDeparture() {
  const day = byId("day").value, time = byId("departure").value;
  if (!isDepartureAsShown()) return day ? `${day}T${time}` : time || null;
  return Date.parse(shownDeparture) > Date.parse(car.time) ? shownDeparture : undefined;
}

function chargeNowText() {
  if (!car.trip?.charge_now) return "Charge now is off.";
  if (car.ready === "halted") return "Charge now is on, but this charger cannot charge at present.";
  if (car.ready === "now") return "Charge now is on, but your car is at its target already.";
  return `Your car charges ${car.state === "plugged" ? "now" : "as soon as it can"}.`;
}

function show() {
  if (closed) return;
  const known = car.soc !== null, now = Boolean(car.trip?.charge_now);
  byId("closed").hidden = true;
  document.querySelector("main").hidden = false;
  byId("title").textContent = car.vehicle || "My car";
  byId("owner").textContent = car.name;
  byId("level").textContent = known ? `${car.soc_is_estimate ? "≈ " : ""}${percent(car.soc)}` : "Unknown";
  byId("state").textContent = stateText();
  byId("filled").style.width = known ? percent(car.soc) : "0";
  byId("filled").classList.toggle("estimate", Boolean(car.soc_is_estimate));
  byId("mark").hidden = !known || car.target_soc === null;
  byId("mark").style.left = percent(car.target_soc ?? 0);
  byId("level-note").textContent = levelNote();
  byId("ready").textContent = readyText();
  byId("ready").classList.toggle("warning", ["late", "halted"].includes(car.ready));
  byId("charge-now").textContent = now ? "Charge now is on. Turn it off" : "Charge now";
  byId("charge-now").setAttribute("aria-pressed", now);
  byId("several").hidden = car.cars < 2;
  byId("several").textContent = `Your card is in use for ${car.cars} cars. This is the one plugged in last, and what you set here applies to all of them.`;
  byId("plan").textContent = planText();
  byId("usual").disabled = !car.trip;
  if (!writing) byId("discharge").checked = car.allow_discharge;
  if (!editing) showForm();
}

async function change(method, route, body, done) {
  writing++;
  try {
    car = await ask(method, route, body);
    editing &&= route !== "trip" || "charge_now" in (body ?? {});
    const text = typeof done === "function" ? done() : done;
    notify(car.saved ? text : `${text} It could not be stored yet, so check again later.`);
  } catch (error) {
    notify(error.message, true);
  }
  writing--;
  writes++;
  show();
}

async function readCar() {
  const writesBefore = writes;
  try {
    const latest = await ask("GET", "car");
    // An answer that a change has overtaken would undo it on the screen.
    if (!writing && writes === writesBefore) car = latest;
  } catch (error) {
    if (closed) return;
    if (!car) return Object.assign(byId("closed"), { textContent: `${error.message} Trying again…`, hidden: false });
    byId("state").textContent = "No connection";
    byId("level-note").textContent = `These figures are from ${car.time.slice(11, 16)}.`;
    return;
  }
  show();
}

async function readEarnings() {
  try {
    const earned = await ask("GET", "earnings");
    byId("earned").textContent = euros(earned.this_month_eur);
    byId("earned-before").textContent = euros(earned.last_month_eur);
    byId("earned-in-all").textContent = euros(earned.total_eur);
    byId("earned-note").textContent = earned.emulated ? "These come from a test with emulated chargers, and are not paid."
      : earned.provisional ? "The latest figures are provisional." : "";
  } catch (error) {
    byId("earned-note").textContent = error.message;
  }
}

async function keep(reading, everyMs) {
  for (let first = true; !closed; first = false) {
    if (first || !document.hidden) await reading();
    await new Promise((wake) => setTimeout(wake, everyMs));
  }
}

for (const kind of ["input", "focusin"]) byId("trip").addEventListener(kind, () => { editing = true; });
byId("trip").addEventListener("input", () => {
  byId("departure").required = Boolean(byId("day").value);
  showUsualTarget();
});
byId("trip").addEventListener("submit", (event) => {
  event.preventDefault();
  const target = byId("target").value, departure = chosenDeparture();
  const done = departure ? "Your departure is saved." : "Your target is saved.";
  change("PATCH", "trip", { departure, target_soc: target ? Number(target) : null }, done);
});
byId("usual").addEventListener("click", () => change("DELETE", "trip", undefined, "Your usual plan applies again."));
byId("charge-now").addEventListener("click", () => change("PATCH", "trip", { charge_now: !car.trip?.charge_now }, chargeNowText));
byId("discharge").addEventListener("change", ({ target: { checked: allow } }) => {
  change("PUT", "discharge", { allow }, allow ? "Your car may give power." : "Your car will not be discharged.");
});
addEventListener("hashchange", () => location.reload());
document.addEventListener("visibilitychange", () => document.hidden || closed || readCar());
keep(readCar, CAR_EVERY_MS);
keep(readEarnings, EARNINGS_EVERY_MS);
