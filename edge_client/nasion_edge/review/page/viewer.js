"use strict";
// What is on the screen, and fetching and drawing it.
const CHOICES = {
  "page-length": {values: [2, 5, 10, 15, 20, 30, 60, 120, 300], usual: 10, text: each => each < 100 ? `${each} s` : `${each / 60} min`},
  sensitivity: {values: SENSITIVITIES, usual: innerHeight < 720 ? 20 : innerHeight < 880 ? 15 : 10, text: each => `${each} µV/mm`},
  "high-pass": {values: [0, .1, .3, .5, 1, 1.6, 3, 5], usual: 1, text: each => each ? `${each} Hz` : "off"},
  "low-pass": {values: [15, 30, 35, 50, 70, 100, 0], usual: 70, text: each => each ? `${each} Hz` : "off"},
  notch: {values: [0, 50, 60], usual: 0, text: each => each ? `${each} Hz` : "off"},
  "trend-span": {values: [0, 28800, 7200, 1800, 300], usual: 0, text: each => !each ? "all" : each < 3600 ? `${each / 60} min` : `${each / 3600} h`},
};
const PAGES_KEPT = 8, NARROWEST_ROW = 20, ALWAYS_FITTING = 24, POLL_MS = 1000;

// Kept through a reload, and apart from any other tab.
const kept = JSON.parse(sessionStorage.getItem(token) ?? "{}");
const view = {recording: null, from: 0, cursor: 0, chosen: null, firstRow: 0, montage: null, settings: {}, saved: [], ...kept};
// `edited` is the chosen item's span before its verdict, `stretch` was dragged, and a missed event begins at `marking`.
let edited = null, stretch = null, marking = null;
let work = null, recording = null, state = null, trends = null, drawn = null, clock = null;
let isTouched = "recording" in kept, isFetching = false, isFetchingTrends = false, latestOpening = 0;
const pages = new Map(), isDark = matchMedia("(prefers-color-scheme: dark)");

const setting = id => Number(byId(id).value);
const pageSpan = () => [view.from, view.from + setting("page-length")];
const chosenItem = () => state?.items.find(each => each.id === view.chosen);
const verdictOf = item => state.verdicts[item?.verdict];
const itemSpan = item => item.id === view.chosen && edited || spanOf(verdictOf(item) ?? item);
const isOnScreen = () => drawn?.key === pageKey(view.from);
const filters = () => ({high_pass_hz: setting("high-pass") || null, low_pass_hz: setting("low-pass") || null, notch_hz: setting("notch") || null});

function say(text, isRefused = false) {
  Object.assign(byId("said"), {textContent: text, className: isRefused ? "refused" : ""});
}

function fail(error) {
  if (error instanceof Refusal) say(error.message, true);
  else if (error instanceof DOMException || /fetch|load failed/i.test(error.message)) byId("lost").hidden = false;
  else throw error;
}

function pageKey(from) {
  const page = {from_s: from, to_s: from + setting("page-length"), columns: clamp(byId("traces").clientWidth - MARGIN, 1, 8192)};
  return JSON.stringify([recording.number, {...page, montage: byId("montage").value, filters: filters()}]);
}

function pageAt(key) {
  const [number, asked] = JSON.parse(key);
  if (!pages.has(key)) {
    pages.set(key, ask(`/recordings/${number}/traces`, asked).then(rowsOf));
    pages.get(key).catch(() => pages.delete(key));
  }
  if (pages.size > PAGES_KEPT) pages.delete(pages.keys().find(each => each !== key));
  return pages.get(key);
}

// One request at a time, so that a held key leaves no queue behind.
async function fetchPage() {
  if (isFetching) return;
  isFetching = true;
  try {
    while (!isOnScreen()) {
      const key = pageKey(view.from), span = pageSpan(), of = recording, rows = await pageAt(key);
      if (of !== recording) continue;
      drawn = {key, span, rows};
      showTraces();
    }
    if (pageSpan()[1] < recording.duration_s) pageAt(pageKey(pageSpan()[1]));
  } catch (error) { fail(error); } finally { isFetching = false; }
}

// A part of the recording stays put until the page leaves it.
function trendSpan() {
  const length = setting("trend-span"), whole = recording.duration_s;
  if (!length || length >= whole) return [0, whole];
  const [from, to] = trends?.span ?? [];
  if (Math.abs(to - from - length) < 1e-3 && from <= view.from && view.from < to) return trends.span;
  const start = clamp(view.from - length / 2, 0, whole - length);
  return [start, start + length];
}

async function fetchTrends() {
  const keyNow = () => JSON.stringify([recording.number, trendSpan(), clamp(byId("traces").clientWidth - MARGIN, 1, 8192)]);
  if (isFetchingTrends) return;
  isFetchingTrends = true;
  try {
    while (trends?.key !== keyNow() || trends.progress < state.progress && !trends.isFresh) {
      const key = keyNow(), [number, span, columns] = JSON.parse(key);
      const found = await ask(`/recordings/${number}/trends`, {from_s: span[0], to_s: span[1], columns});
      if (number !== recording.number) continue;
      trends = {...decodedTrends(found), key, span, isFresh: true};
      showTrends();
    }
  } catch (error) { fail(error); } finally { isFetchingTrends = false; }
}

function showTraces() {
  const sheet = paper(byId("traces"), ...drawn?.span ?? pageSpan());
  if (!drawn) return;
  const item = chosenItem(), accent = sheet.colour("accent"), fitting = Math.floor(sheet.height / NARROWEST_ROW) - 1;
  drawn.fitting = drawn.rows.length <= ALWAYS_FITTING ? drawn.rows.length : Math.max(1, fitting);
  view.firstRow = clamp(view.firstRow, 0, Math.max(0, drawn.rows.length - drawn.fitting));
  const rows = drawn.rows.slice(view.firstRow, view.firstRow + drawn.fitting);
  const marks = marksOf(state).map(mark => edited && mark.id === view.chosen ? {...mark, start_s: edited[0], end_s: edited[1]} : mark);
  const isNear = item && overlap(itemSpan(item), drawn.span);
  const pending = marking === null ? stretch : [marking, view.cursor].sort((a, b) => a - b);
  if (pending) sheet.shade(`${accent}26`, ...pending);
  drawPage(sheet, recording, marks, rows, setting("sensitivity"), isNear ? item.evidence : null);
  for (const edge of item ? itemSpan(item) : []) sheet.upright(VERDICT_INKS[verdictOf(item)?.kind ?? "open"], edge, {thickness: 2});
  sheet.upright(accent, view.cursor, {dashes: [6, 3]});
  if (rows.length < drawn.rows.length)
    sheet.write(`${view.firstRow + 1}–${view.firstRow + rows.length} of ${drawn.rows.length} ⇅`, 4, 11, "left", accent, MARGIN - 8);
  byId("now").textContent = clock(drawn.span[0]);
  byId("now").title = clock.day(drawn.span[0]);
}

// The page and the stretch lie over the canvas, so that a page turn need not draw it again.
function showTrends() {
  const canvas = byId("trends"), [from, to] = trends?.span ?? [0, 1];
  const key = JSON.stringify([canvas.clientWidth, canvas.clientHeight, trends?.key, trends?.progress, marksOf(state).map(each => [each.kind, ...spanOf(each)]), isDark.matches]);
  if (canvas.drawn !== key && !canvas.hidden) {
    const sheet = paper(canvas, from, to);
    if (trends) drawTrends(sheet, recording, state, trends, work.rule);
  }
  canvas.drawn = key;
  for (const [id, span] of [["page-box", pageSpan()], ["stretch-box", stretch]]) {
    byId(id).hidden = !trends || !span || canvas.hidden;
    const [left, right] = (span ?? []).map(seconds => MARGIN + (canvas.clientWidth - MARGIN) * clamp((seconds - from) / (to - from), 0, 1));
    Object.assign(byId(id).style, {left: `${(left + right) / 2}px`, width: `${right - left}px`});
  }
}

function show() {
  if (!recording) return;
  sessionStorage.setItem(token, JSON.stringify(view));
  const problems = [state.problem, ...recording.notes];
  fill("problems", problems, () => problems.flatMap((text, at) => text ? [make("p", {class: at ? "banner note" : "banner"}, text)] : []));
  byId("facts").textContent = `${factsOf(recording)} · ${lasting(reviewedSeconds(state))} reviewed`;
  byId("analysing").hidden = state.progress === 1;
  byId("progress").value = state.progress;
  byId("percent").textContent = `${Math.floor(100 * state.progress)}% analysed`;
  showWorkList();
  showChosen();
  if (isOnScreen() || !drawn) showTraces();
  showTrends();
  fetchPage();
  fetchTrends();
}

// The cursor keeps its place on the screen, unless it is given.
function goTo(from, cursor = null) {
  const length = setting("page-length"), before = view.from;
  view.from = clamp(from, 0, Math.max(0, Math.ceil(recording.duration_s - length)));
  view.cursor = clamp(cursor ?? view.cursor + view.from - before, view.from, Math.min(view.from + length, recording.duration_s));
  show();
}

function choose(item) {
  [view.chosen, edited, stretch, marking] = [item?.id ?? null, null, null, null];
  if (!item) return show();
  const [start, end] = itemSpan(item), spare = setting("page-length") - (end - start);
  goTo(spare >= 0 ? start - spare / 2 : Math.floor(start - .3 * setting("page-length")), start);
}

async function openRecording(number) {
  if (number === recording?.number) return true;
  const opening = ++latestOpening;
  const found = await Promise.all([ask(`/recordings/${number}`), ask(`/recordings/${number}/state`)]);
  if (opening !== latestOpening) return false;
  [recording, state] = found;
  [trends, drawn, edited, stretch, marking, clock] = [null, null, null, null, null, clockOf(recording)];
  if (view.recording !== number) Object.assign(view, {recording: number, from: 0, cursor: 0, chosen: null, firstRow: 0});
  byId("montage").replaceChildren(...recording.montages.map(name => make("option", {}, name)));
  if (recording.montages.includes(view.montage)) byId("montage").value = view.montage;
  byId("name").textContent = byId("name").title = recording.name;
  show();
  return true;
}

// An answer that a later verdict has overtaken is dropped.
function takeState(number, found) {
  if (number !== recording.number || found.seen < state.seen && found.seen) return;
  if (state.progress < 1 && found.progress === 1) pages.clear();
  state = found;
  if (trends) trends.isFresh = false;
}

async function poll() {
  try {
    work = await ask("/work");
    byId("model").textContent = `Model: ${work.model}`;
    if (!recording) byId("reviewer").value = view.reviewer ?? work.reviewer;
    const first = rankedRecordings()[0];
    if (!recording) await openRecording(view.recording ?? first.number);
    else {
      const {number} = recording;
      takeState(number, await ask(`/recordings/${number}/state`));
    }
    byId("lost").hidden = true;
    // Until the reader does something, the page goes to the likeliest alarm that has been found.
    if (!isTouched && first.alarms && await openRecording(first.number)) {
      const likeliest = state.items.find(isOpen);
      if (!chosenItem() && likeliest) { isTouched = true; choose(likeliest); }
    }
    show();
  } catch (error) {
    fail(error);
    if (work && !recording) showWorkList();
  } finally { setTimeout(poll, state?.progress < 1 ? POLL_MS / 2 : POLL_MS); }
}

function changeSetting(id) {
  if (id === "montage") view.montage = byId(id).value; else view.settings[id] = setting(id);
  if (id === "page-length") goTo(Math.floor(view.cursor - setting(id) / 2), view.cursor); else show();
}

function stepSetting(id, steps, wraps = false) {
  const select = byId(id), wanted = select.selectedIndex + steps;
  select.selectedIndex = wraps ? wanted % select.length : clamp(wanted, 0, select.length - 1);
  changeSetting(id);
}

for (const [id, {values, usual, text}] of Object.entries(CHOICES)) {
  byId(id).append(...values.map(value => make("option", {value}, text(value))));
  byId(id).value = view.settings[id] ?? usual;
}
