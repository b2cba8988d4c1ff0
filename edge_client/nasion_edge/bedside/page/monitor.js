"use strict";
const COLOURS = ["#2a78c5", "#2b9d52", "#a86400", "#8a55c7", "#1a9aa0"], ALARM = "#c5342a";
const PAGE_S = 10, DAY_S = 86400;
let chosen = 0, until = null, bed = null, span = null, latestRequest = 0, answeredAt = Date.now(), timer;

const clock = seconds => new Date((bed.started + seconds) * 1000).toTimeString().slice(0, 8);
const mood = each => each.alarm ? "alarm" : each.state !== "running" || each.problems.length ? "unwell" : "";

function reading(each) {
  if (!each.probabilities) return each.state;
  const likeliest = Object.entries(each.probabilities).sort((a, b) => b[1] - a[1])[0][0];
  const label = each.label ?? likeliest;
  return `${each.alarm ? "ALARM" : each.state}: ${label} ${each.probabilities[label].toFixed(2)}`;
}

function showBeds(beds) {
  fill("beds", beds.map(each => each.name), () => beds.map((each, number) => make("button",
    {onclick: () => { chosen = number; byId("bed").hidden = true; bed = null; lookAt(null); }},
    make("b", {}, each.name), make("span", {}), make("span", {}))));
  beds.forEach((each, number) => {
    const tile = byId("beds").children[number];
    tile.className = mood(each);
    tile.setAttribute("aria-pressed", number === chosen);
    tile.children[1].textContent = reading(each);
    tile.children[2].textContent = each.unreviewed ? `${each.unreviewed} to review` : "\u00a0";
  });
  byId("beds").style.display = beds.length > 1 ? "" : "none";
  const alarmed = beds.filter(each => each.alarm).map(each => each.name);
  document.title = alarmed.length ? `ALARM ${alarmed.join(", ")}` : "Nasion monitor";
}

function bedPaper(id, from, to) {
  const sheet = paper(byId(id), from, to);
  for (const each of bed.incidents) sheet.shade(each.verdict === "rejected" ? "#8882" : `${ALARM}18`, each.start_s, each.end_s);
  if (span) sheet.shade("#2a78c533", ...span);
  if (bed.started) sheet.axis(seconds => clock(seconds + .001), bed.started);
  return sheet;
}

function drawEeg() {
  const eeg = bed.eeg, [from, to] = eeg?.span_s ?? [0, PAGE_S], sheet = bedPaper("eeg", from, to);
  const when = until !== null ? "looking back" : bed.probabilities || bed.state === "poor signal" ? "live" : "not live";
  byId("eeg-title").textContent = eeg ? `EEG, ${eeg.band_hz.join(" to ")} Hz, negative up: ${when}` : "EEG";
  if (!eeg) return;
  const parts = eeg.parts.map(([end, text]) =>
    [end, Float32Array.from(new Int16Array(bytesOf(text).buffer), steps => steps === eeg.absent ? NaN : steps / eeg.steps_per_uv)]);
  const rows = eeg.rows.map((name, row) => ({name, side: eeg.sides[row], parts: parts.map(([end, values]) => {
    const count = values.length / eeg.rows.length;
    return {start_s: end - count / eeg.rate_hz, step_s: 1 / eeg.rate_hz, values: values.subarray(row * count, (row + 1) * count)};
  })}));
  drawTraces(sheet, rows, byId("sensitivity").value, bed.alarm || until !== null ? bed.evidence : null);
  if (!parts.length) sheet.write("The EEG of this time is not in memory.", sheet.x((from + to) / 2), sheet.height / 2, "center");
}

function traceSpan() {
  const length = Math.min(bed.remembered_s, Math.max(120, Math.ceil(bed.end_s / 60) * 60));
  return [Math.max(0, bed.end_s - length), Math.max(length, bed.end_s)];
}

function drawTrace() {
  const [from, to] = traceSpan(), {width, height, x, colour, stroke, write, shade} = bedPaper("trace", from, to);
  const y = value => 4 + (height - 8) * (1 - value), across = value => [[MARGIN, y(value)], [width, y(value)]];
  if (until !== null) shade("#8883", until - PAGE_S, until);
  for (const value of [0, 1]) { stroke("#8884", across(value)); write(value, MARGIN - 6, y(value) + 4, "right"); }
  if (bed.rule) {
    stroke(colour("faint"), across(bed.rule.start_above), {dashes: [4, 4]});
    write("alarm", MARGIN - 18, y(bed.rule.start_above) + 4, "right");
  }
  const classes = bed.rule ? [bed.rule.label] : Object.keys(bed.trace.find(each => each[1])?.[1] ?? {});
  classes.forEach((label, number) => {
    const ink = bed.rule ? ALARM : COLOURS[number % COLOURS.length];
    stroke(ink, bed.trace.flatMap(([end, found], at) => [
      ...(at && end - bed.trace[at - 1][0] > 1.5 * bed.eeg.step_s ? [null] : []),
      found && [x(end), y(found[label])]]), {thickness: 2});
    write(label, MARGIN - 6, y(0.45) + 12 * number, "right", ink);
  });
}

function drawElectrodes(dots) {
  const size = dots.length > 70 ? 4 : dots.length > 32 ? 7 : 11;
  const hasNeighbourBelow = (x, y) => dots.some(({at}) => at[1] > y && Math.hypot(at[0] - x, at[1] - y) < 32);
  fill("quality", dots, () => [head("Electrode quality", 14,
    ...dots.flatMap(({name, at: [cx, cy], colour, tip, isMarked}) => [
      make("circle", {cx, cy, r: size, fill: colour, stroke: "#8888"}, make("title", {}, `${name}: ${tip}`)),
      isMarked ? make("text", {x: cx, y: cy + size / 2, "font-size": 1.4 * size}, "×") : "",
      dots.length > 32 ? "" : make("text", {x: cx, y: cy + (hasNeighbourBelow(cx, cy) ? -15 : 22), "font-size": 10}, name)]))]);
}

function drawHeads() {
  const isLive = ["running", "poor signal"].includes(bed.state);
  const ends = bed.electrodes.map(each => JSON.stringify(each.place[1] ?? null));
  const isPair = (each, at) => each.place.length > 1 && ends.filter(end => end === ends[at]).length <= 4;
  const middle = ([a, b]) => a.map((value, axis) => value + b[axis]);
  drawElectrodes(bed.electrodes.filter(each => each.place.length).map((each, at) => ({
    name: each.name, at: onHead(isPair(each, at) ? middle(each.place) : each.place[0]), isMarked: each.poor,
    colour: !isLive ? "#8884" : each.poor ? "#f0a030" : "#2b9d52", tip: !isLive ? "unknown" : each.poor ? "poor" : "good"})));
  const poor = bed.electrodes.filter(each => each.poor).map(each => each.name);
  byId("quality-note").textContent = !isLive ? "Not known now." : poor.length ? `Poor, and left out: ${poor.join(", ")}` : "All are usable.";
  fill("evidence", bed.evidence, () => bed.evidence ? [evidenceView(bed.evidence)] : []);
  byId("evidence-note").textContent = !bed.evidence ? "None to show."
    : `The channels that speak most for ${bed.evidence.label}${until === null ? " now" : ", as the alarm went off"}.`;
}

function incidentRow(each) {
  const button = (text, onclick) => make("button", {onclick}, text);
  const judge = (text, verdict) => button(text, () => act({action: "review", number: each.number, verdict}));
  const choices = !each.is_over ? [] : each.verdict ? [judge("Undo", null)] : [judge("Confirm", "confirmed"), judge("Reject", "rejected")];
  const cells = [clock(each.start_s), each.is_over ? `${Math.round(each.end_s - each.start_s)} s` : "going on",
    each.label, each.is_over && each.confidence?.toFixed(2) || "–", each.verdict ?? "–"];
  return make("tr", {}, ...cells.map(text => make("td", {}, text)),
    make("td", {}, button("Show", () => lookAt(each.start_s + PAGE_S - 2)), ...choices));
}

function showBed(shown) {
  if (bed && shown.stay !== bed.stay) { until = null; choose(null); }
  bed = shown;
  byId("bed").hidden = false;
  byId("bed").className = until === null && !["running", "poor signal"].includes(bed.state) ? "old" : "";
  byId("name").textContent = bed.name;
  Object.assign(byId("state"), {textContent: reading(bed), className: mood(bed)});
  byId("facts").textContent = [bed.source, bed.started && `stay ${bed.stay} since ${new Date(bed.started * 1000).toLocaleString()}`,
    bed.model && `model: ${bed.model}`].filter(Boolean).join(" · ");
  fill("problems", bed.problems, () => bed.problems.map(text => make("p", {class: "banner"}, text)));
  byId("later").disabled = byId("now").disabled = until === null;
  drawEeg();
  drawTrace();
  drawHeads();
  byId("events").hidden = !bed.rule && !bed.incidents.length;
  byId("mark").textContent = `Mark a missed ${bed.rule?.label ?? "event"}`;
  byId("keeping").textContent = bed.is_recorded ? "Verdicts become labels for training."
    : bed.is_logged ? "Verdicts are logged. The EEG is not recorded, so they train nothing." : "Nothing is saved.";
  fill("incidents", [bed.stay, bed.incidents.map(each => [each.number, each.is_over, each.verdict])], () =>
    bed.incidents.length ? bed.incidents.map(incidentRow).reverse() : [make("tr", {}, make("td", {colspan: 6}, "None so far."))]);
}

function showLost(isLost) {
  byId("lost").hidden = !isLost;
  noteLoss(isLost);
  if (!isLost) return;
  byId("bed").hidden = true;
  fill("beds", null, () => []);
  document.title = "NOT CONNECTED";
}

async function refresh() {
  clearTimeout(timer);
  const request = ++latestRequest;
  try {
    const path = `/beds/${chosen}${until === null ? "" : `/${until.toFixed(2)}`}`;
    const found = await ask(path, null, 5000);
    if (request !== latestRequest) return;
    showBeds(found.beds);
    noteAlarms(found.beds);
    showBed(found.shown);
    answeredAt = Date.now();
    showLost(false);
  } catch (error) {
    if (request !== latestRequest) return;
    if (error instanceof Refusal) chosen = 0;
    showLost(true);
  }
  timer = setTimeout(refresh, 400);
}

function lookAt(seconds) {
  until = seconds === null || seconds >= bed.end_s ? null : Math.max(seconds, Math.min(PAGE_S, bed.end_s));
  refresh();
}

async function act(request) {
  const refusal = await ask(`/beds/${chosen}`, {stay: bed.stay, ...request}).then(() => "",
    error => error instanceof Refusal ? error.message : "Nasion did not answer, so this may not have been saved.");
  Object.assign(byId("refusal"), {textContent: refusal, hidden: !refusal});
  refresh();
  return !refusal;
}

function choose(seconds) {
  span = seconds;
  ["from", "to"].forEach((id, at) => { byId(id).value = span ? clock(span[at]) : ""; });
}

// The latest moment of the stay at which the clock showed this.
function typedTime(text) {
  const secondsOf = time => time.split(":").reduce((sum, part, at) => sum + part * 60 ** (2 - at), 0);
  const limit = bed.end_s + 60;
  return limit - (secondsOf(clock(limit)) - secondsOf(text) + DAY_S) % DAY_S;
}

const upToNow = seconds => Math.min(seconds, bed.end_s);
onPointer(byId("trace"), seconds => { choose(null); lookAt(upToNow(seconds) + PAGE_S / 2); },
  (...dragged) => { choose(dragged.map(upToNow)); drawTrace(); }, start => lookAt(upToNow(start) + PAGE_S / 2));
byId("sensitivity").append(...SENSITIVITIES.map(value => make("option", {value}, `${value} µV/mm`)));
byId("sensitivity").value = 30;
byId("missed").onsubmit = async event => {
  event.preventDefault();
  const [start_s, end_s] = ["from", "to"].map(id => typedTime(byId(id).value));
  if (await act({action: "missed", start_s, end_s})) choose(null);
};
byId("earlier").onclick = () => lookAt((until ?? bed.end_s) - PAGE_S);
byId("later").onclick = () => lookAt(until + PAGE_S);
byId("now").onclick = () => lookAt(null);
byId("new-patient").onclick = () => {
  if (confirm(`Is another patient in ${bed.name} now? The baseline starts anew, and these events leave the page.`))
    act({action: "new-patient"});
};
// A frozen program keeps its connection open, so silence counts as loss too.
setInterval(() => { if (Date.now() - answeredAt > 2000 && !document.hidden) showLost(true); }, 250);
document.onvisibilitychange = () => { if (!document.hidden) refresh(); };
refresh();
