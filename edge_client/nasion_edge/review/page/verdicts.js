"use strict";
// The page shows a verdict only once the server has answered that it is on the disk.
let isSaving = false;

function insist(condition, otherwise) {
  if (!condition) throw new Refusal(otherwise);
}

async function save(kind, [start_s, end_s], more = {}) {
  insist(!isSaving, "Not saved: the last verdict was still being written.");
  const {number} = recording;
  let found;
  isSaving = true;
  try {
    found = await ask(`/recordings/${number}/verdicts`, {kind, start_s, end_s, by: byId("reviewer").value, seen: state.seen, ...more});
  } catch (error) {
    throw new Refusal(error instanceof Refusal ? `Not saved. ${error.message}` : "Nasion did not answer, so this may not have been saved.");
  } finally { isSaving = false; }
  takeState(number, found);
  edited = stretch = marking = null;
  const verdict = found.verdicts[found.added];
  if (verdict) {
    view.saved.push([number, found.added]);
    const isOverruled = !isEvent(verdict) && recording.labelled_events.some(span => overlap(span, spanOf(verdict)));
    say(`Saved: ${verdictWords(verdict)}, ${clock(verdict.start_s)} to ${clock(verdict.end_s)}.`
      + (isOverruled ? ` The recording's own ${work.rule.label} label there stays in force.` : ""));
  }
  show();
  return found.added;
}

const requireSeen = () => insist(isOnScreen(), "Not saved: this page was not on the screen yet.");
const itemWith = number => state.items.find(each => each.verdict === number);

function requireChosen() {
  insist(chosenItem(), "Choose an item first, with N or in the work list. M marks a new event.");
  return chosenItem();
}

// No alarm is left behind for the sake of a near miss.
async function moveOn(after) {
  const isOpenAlarm = item => item.kind === "alarm" && isOpen(item), later = state.items.slice(state.items.findIndex(each => each.id === after));
  if (state.items.some(isOpenAlarm) && !later.some(isOpenAlarm)) choose(state.items.find(isOpenAlarm));
  else if (!await nextOpen(after) && work.recordings.every(each => each.progress === 1)) byId("said").append(" Nothing is left to review.");
}

async function judge(isConfirmed, reason = null) {
  const item = requireChosen(), span = itemSpan(item), [from, to] = pageSpan(), old = verdictOf(item);
  requireSeen();
  insist(overlap(span, [from - 60, to + 60]), "The chosen item is far from this page. Enter goes back to it.");
  const kind = isConfirmed ? (item.kind === "alarm" || old?.kind === "confirmed" ? "confirmed" : "missed")
    : item.kind === "random" && !reason ? "reviewed" : "rejected";
  // A reviewed stretch may reach far beyond the item, and stays as it is.
  await (old?.kind === "reviewed" ? save(kind, edited ?? spanOf(item), {reason}) : save(kind, span, {reason, replaces: item.verdict}));
  if (!old) await moveOn(item.id);
}

async function moveEdge(edge) {
  const item = requireChosen(), span = itemSpan(item).with(edge, view.cursor), old = verdictOf(item);
  insist(span[0] < span[1], "The start must lie before the end. Move the cursor with , and . or click.");
  if (old && old.kind !== "reviewed") {
    const added = await save(old.kind, span, {reason: old.reason, replaces: item.verdict});
    if (verdictOf(chosenItem()) !== state.verdicts[added]) view.chosen = itemWith(added)?.id;
  } else {
    edited = span;
    say(`${clock(span[0])} to ${clock(span[1])} is saved once you confirm or reject.`);
  }
  show();
}

async function markMissed() {
  if (!stretch && marking === null) {
    [marking, view.chosen, edited] = [view.cursor, null, null];
    say(`The event starts at ${clock(marking)}. Move the cursor to its end and press M again, or Esc.`);
  } else {
    const added = await save("missed", stretch ?? [marking, view.cursor].sort((a, b) => a - b));
    view.chosen = itemWith(added)?.id;
  }
  show();
}

async function markReviewed() {
  requireSeen();
  if (stretch) return save("reviewed", stretch);
  const span = pageSpan(), item = chosenItem(), wasOpen = item && isOpen(item);
  await save("reviewed", span);
  if (wasOpen && !isOpen(chosenItem())) await moveOn(item.id); else goTo(span[1]);
}

async function markAllReviewed() {
  insist(state.progress === 1, "Wait until the whole recording is analysed.");
  if (confirm(`Is all of ${recording.name} free of events, but for those that are marked? Training will take it so.`))
    await save("reviewed", [0, recording.duration_s]);
}

async function takeBack(number) {
  const verdict = state.verdicts[number];
  insist(verdict, "That verdict has been changed or undone since.");
  const id = itemWith(number)?.id;
  await save("undone", spanOf(verdict), {replaces: number});
  const item = itemWith(verdict.replaces) ?? state.items.find(each => each.id === id);
  if (item) choose(item); else goTo(verdict.start_s);
  say(`Undone: ${verdictWords(verdict)}, ${clock(verdict.start_s)} to ${clock(verdict.end_s)}.`);
}

async function undo() {
  insist(view.saved.length, "This tab has nothing to undo. Delete takes back the chosen item's verdict.");
  const [number, added] = view.saved.at(-1);
  if (!await openRecording(number)) return;
  if (!state.verdicts[added]) view.saved.pop();
  await takeBack(added);
  view.saved.pop();
  show();
}

async function deleteVerdict() {
  const atCursor = Object.keys(state.verdicts).findLast(number => overlap(spanOf(state.verdicts[number]), [view.cursor, view.cursor + .01]));
  const number = chosenItem()?.verdict ?? atCursor;
  insist(number !== undefined, "Choose an item that has a verdict, or put the cursor in a reviewed stretch.");
  await takeBack(Number(number));
  view.saved = view.saved.filter(([of, added]) => of !== recording.number || added !== Number(number));
  show();
}
