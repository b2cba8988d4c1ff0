"use strict";
// Patients, their recordings, and the open recording's items.
const HEADINGS = {alarm: "Alarms", "near miss": "Near misses", random: "Random stretches", marked: "Other verdicts"};
const NAMES = {alarm: "Alarm", "near miss": "Near miss", random: "Random stretch", marked: "Marked"};
const MOST_LISTED = 500;
const isOpen = item => item.verdict === null;

// The patient with the likeliest open alarm comes first, with all their recordings.
function rankedRecordings() {
  const ranked = work.recordings.toSorted((a, b) => a.rank[0] - b.rank[0] || a.rank[1] - b.rank[1] || !a.others - !b.others);
  return [...Map.groupBy(ranked, each => each.subject).values()].flat();
}

function itemRow(item) {
  const verdict = verdictOf(item), [start, end] = itemSpan(item);
  const ink = VERDICT_INKS[verdict?.kind ?? (item.kind === "alarm" ? "open" : "")] ?? "none";
  return make("button", {"aria-current": item.id === view.chosen, onclick: () => choose(item)},
    make("span", {class: "dot", style: `background: ${ink}`}), clock(start), make("span", {class: "faint"}, lasting(end - start)),
    make("span", {class: verdict ? "push cut faint" : "push"}, verdict ? verdict.reason ?? verdict.kind : item.confidence?.toFixed(2) ?? ""));
}

function recordingRow(each) {
  const left = each.progress < 1 ? (each.progress ? `${Math.floor(100 * each.progress)}%` : "waiting")
    : each.problem ? "problem" : each.alarms ? "" : each.others ? `${each.others} to check` : "done";
  const row = make("button", {title: each.problem ?? each.name, onclick: () => visit(each.number).catch(fail)},
    make("span", {class: "cut"}, each.name.split("/").at(-1)), make("span", {class: "push faint"}, left),
    each.alarms ? make("span", {class: "count", title: counted(each.alarms, "open alarm")}, each.alarms) : "");
  if (each.number !== recording?.number) return row;
  return make("div", {class: "opened"}, row, ...[...Map.groupBy(state.items, item => item.kind)]
    .flatMap(([kind, items]) => [make("h4", {class: "faint"}, HEADINGS[kind]), ...items.map(itemRow)]));
}

function showWorkList() {
  const own = work.recordings[recording?.number], open = state?.items.filter(isOpen);
  if (own) {
    own.alarms = open.filter(each => each.kind === "alarm").length;
    own.others = open.length - own.alarms;
  }
  const ranked = rankedRecordings(), waiting = ranked.filter(each => each.progress < 1).length;
  const alarms = ranked.reduce((sum, each) => sum + each.alarms, 0);
  byId("total").textContent = counted(alarms, "open alarm") + (waiting ? ` so far, ${waiting} to analyse` : ` in ${counted(ranked.length, "recording")}`);
  const listed = ranked.filter((each, at) => at < MOST_LISTED || each === own), unlisted = ranked.length - listed.length;
  fill("list", [listed, recording?.number, state?.items.map(each => [each.id, each.end_s, each.verdict]), view.chosen, edited], () => [
    ...[...Map.groupBy(listed, each => each.subject)].flatMap(([subject, theirs]) => [make("h3", {class: "cut"}, subject), ...theirs.map(recordingRow)]),
    unlisted ? make("h4", {class: "faint"}, `${unlisted} more follow as these are done.`) : "",
    work.notes.length ? make("details", {}, make("summary", {}, `${counted(work.notes.length, "note")} on this folder`),
      ...work.notes.map(text => make("p", {class: "faint"}, text))) : ""]);
  const place = JSON.stringify([view.recording, view.chosen, state?.seen]);
  if (byId("list").place !== place) (byId("list").querySelector("[aria-current=true]") ?? byId("list").querySelector(".opened > button"))?.scrollIntoView({block: "nearest"});
  byId("list").place = place;
}

function showChosen() {
  const item = chosenItem(), verdict = verdictOf(item);
  for (const button of byId("actions").children) button.disabled = !item && "cr1234se".includes(button.dataset.key);
  fill("chosen", [recording.number, item, verdict, edited], () => {
    if (!item) return [make("p", {class: "faint"}, "Press N for the next open item, or click the trends to open a moment.")];
    const [start, end] = itemSpan(item), isLabelled = recording.labelled_events.some(span => overlap(span, [start, end]));
    const facts = [lasting(end - start), item.confidence && `probability ${item.confidence.toFixed(2)}`, isLabelled && `labelled ${work.rule.label}`];
    return [make("h3", {}, `${NAMES[item.kind]} at ${clock(start)}`), make("p", {class: "faint"}, facts.filter(Boolean).join(" · ")),
      verdict ? make("p", {}, make("b", {}, verdictWords(verdict)), " ", make("span", {class: "faint"}, signature(verdict))) : "",
      item.evidence ? evidenceView(item.evidence) : ""];
  });
}

async function visit(number) {
  if (await openRecording(number)) choose(state.items.find(isOpen));
}

// In this recording first, and then in the one with the likeliest alarm.
async function nextOpen(after = view.chosen) {
  const at = state.items.findIndex(each => each.id === after);
  const later = state.items.slice(at + 1).find(isOpen), earlier = state.items.find(each => isOpen(each) && each.id !== after);
  const elsewhere = rankedRecordings().find(each => each.number !== recording.number && (each.alarms || each.others));
  if (later) choose(later);
  else if (elsewhere && earlier?.kind !== "alarm") await visit(elsewhere.number);
  else if (earlier) choose(earlier);
  return Boolean(later ?? elsewhere ?? earlier);
}

function stepItem(steps) {
  const at = state.items.findIndex(each => each.id === view.chosen);
  choose(state.items[clamp(at + steps, 0, state.items.length - 1)]);
}

async function stepRecording(steps) {
  const ranked = rankedRecordings(), at = ranked.findIndex(each => each.number === recording.number);
  await visit(ranked.at((at + steps) % ranked.length).number);
}
