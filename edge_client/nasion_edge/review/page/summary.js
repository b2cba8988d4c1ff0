"use strict";
const PRINT_DENSITY = 2, PAGE_S = 10, BEFORE_S = 2;
const wanted = JSON.parse(decodeURIComponent(location.hash.slice(1)) || '{"recording": 0}'), path = `/recordings/${wanted.recording}`;
const hertz = value => value ? `${value} Hz` : "off";

function warn(text) {
  Object.assign(byId("problem"), {textContent: text, hidden: false});
}

function showFacts(work, recording, state, rows) {
  const count = test => rows.filter(test).length;
  const tally = [`${count(each => each.verdict?.kind === "confirmed")} confirmed`, `${count(each => each.verdict?.kind === "missed")} missed by the model`,
    `${count(each => each.verdict?.kind === "rejected")} rejected`, counted(count(each => !each.verdict), "open alarm")];
  document.title = `Review of ${recording.name}`;
  byId("name").textContent = `EEG review: ${recording.subject}`;
  byId("facts").append(...[
    ["Recording", `${recording.name} · ${factsOf(recording)}`],
    ["Verdicts", `${tally.join(", ")}. ${lasting(reviewedSeconds(state))} reviewed; nothing is said of any other time.`],
    ["Model", `${work.model}. It looks for: ${work.rule.label}.`],
    ["Nasion is research software, and not a medical device", `This summary was made on ${new Date().toLocaleString("sv").slice(0, 16)}.`],
  ].map(([name, text], at) => make("p", {}, make("b", {}, name + (at < 3 ? ": " : ". ")), text)));
  if (state.progress < 1) warn(`Only ${Math.floor(100 * state.progress)}% was analysed when this summary was made.`);
  if (state.problem) warn(state.problem);
}

async function addEvent(work, recording, state, {item, verdict}, number) {
  const clock = clockOf(recording), canvas = make("canvas", {role: "img", "aria-label": "EEG"});
  const {montage = recording.montages[0], filters = {high_pass_hz: 1, low_pass_hz: 70}, sensitivity = 10} = wanted;
  byId("events").append(make("section", {}, make("header", {}, make("div", {},
    make("h2", {}, `Event ${number}: ${work.rule.label} at ${clock(verdict.start_s)}, ${lasting(verdict.end_s - verdict.start_s)}`),
    make("p", {}, `${recording.name}, ${clock.day(verdict.start_s)}. ${verdict.kind === "missed" ? "Missed by the model, and marked" : "Confirmed"} by ${signature(verdict)}.`),
    make("p", {class: "faint"}, `Montage: ${montage}. High-pass ${hertz(filters.high_pass_hz)}, low-pass ${hertz(filters.low_pass_hz)}, `
      + `notch ${hertz(filters.notch_hz)}. Negative is up. Model: ${work.model}. Not a medical device.`)),
  item?.evidence ? evidenceView(item.evidence) : ""), canvas));
  const from_s = Math.max(0, Math.floor(verdict.start_s - BEFORE_S)), to_s = from_s + PAGE_S;
  const page = await ask(`${path}/traces`, {from_s, to_s, columns: PRINT_DENSITY * canvas.clientWidth, montage, filters});
  drawPage(paper(canvas, from_s, to_s, PRINT_DENSITY), recording, marksOf(state), rowsOf(page), sensitivity, item?.evidence);
}

async function summarise() {
  const [work, recording, state] = await Promise.all([ask("/work"), ask(path), ask(`${path}/state`)]), clock = clockOf(recording);
  const judged = Object.entries(state.verdicts).filter(([, verdict]) => verdict.kind !== "reviewed")
    .map(([number, verdict]) => ({verdict, item: state.items.find(each => each.verdict === Number(number))}));
  const open = state.items.filter(each => each.kind === "alarm" && each.verdict === null).map(item => ({item}));
  const rows = [...judged, ...open].sort((a, b) => (a.verdict ?? a.item).start_s - (b.verdict ?? b.item).start_s);
  showFacts(work, recording, state, rows);
  const trends = await ask(`${path}/trends`, {from_s: 0, to_s: recording.duration_s, columns: byId("trends").clientWidth - MARGIN});
  drawTrends(paper(byId("trends"), 0, recording.duration_s, PRINT_DENSITY), recording, state, decodedTrends(trends), work.rule);
  byId("verdicts").append(...rows.map(({item, verdict}) => {
    const [start, end] = spanOf(verdict ?? item);
    const cells = [`${clock.day(start)} ${clock(start)}`, lasting(end - start), item?.kind ?? "marked", item?.confidence?.toFixed(2) ?? "–",
      verdict ? verdictWords(verdict) : "open", verdict ? signature(verdict) : "–"];
    return make("tr", {}, ...cells.map(text => make("td", {}, isEvent(verdict) ? make("b", {}, text) : text)));
  }));
  for (const [at, row] of rows.filter(each => isEvent(each.verdict)).entries()) await addEvent(work, recording, state, row, at + 1);
  Object.assign(byId("print"), {hidden: false, onclick: () => print()});
}

summarise().catch(error => warn(`This summary is not complete. ${error instanceof Refusal ? error.message : "Nasion did not answer."}`));
