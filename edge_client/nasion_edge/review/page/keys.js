"use strict";
const REASONS = ["muscle", "movement", "electrode", "sleep", "other"];
const turn = pages => goTo(view.from + pages * setting("page-length"));
const scrollRows = rows => { view.firstRow += rows; show(); };

function moveCursor(share) {
  const [from, to] = pageSpan(), cursor = clamp(view.cursor + share * (to - from), 0, recording.duration_s);
  goTo(cursor < from || cursor > to ? Math.floor(cursor - (to - from) / 2) : from, cursor);
}

function resizeTrends() {
  const canvas = byId("trends");
  [canvas.hidden, canvas.className] = canvas.hidden ? [false, ""] : canvas.className ? [true, ""] : [false, "large"];
  show();
}

function openSummary() {
  const wanted = {recording: recording.number, montage: byId("montage").value, filters: filters(), sensitivity: setting("sensitivity")};
  open(`/summary?token=${token}#${encodeURIComponent(JSON.stringify(wanted))}`);
}

// Each line of the help: how it names the keys, what they do, and each key's action.
const VERDICT_KEYS = [
  ["C", "Confirm the chosen item", {c: () => judge(true)}],
  ["R", "Reject it", {r: () => judge(false)}],
  ["1 to 5", `Reject it as ${REASONS.join(", ")}`, Object.fromEntries(REASONS.map((reason, at) => [at + 1, () => judge(false, reason)]))],
  ["S, E", "Move its start, or its end, to the cursor", {s: () => moveEdge(0), e: () => moveEdge(1)}],
  ["M", "Mark a missed event: at its start, then at its end", {m: markMissed}],
  ["V", "Mark this page as reviewed, and turn it", {v: markReviewed}],
  ["Shift V", "Mark the whole recording as reviewed", {V: markAllReviewed}],
  ["U", "Undo this tab's last verdict", {u: undo}],
  ["Delete", "Take back the chosen item's verdict", {Delete: deleteVerdict}],
];
const VIEW_KEYS = [
  ["N", "Next open item", {n: async () => say(await nextOpen() ? "" : "No other item is open.")}],
  ["J, K", "Next and previous item", {j: () => stepItem(1), k: () => stepItem(-1)}],
  ["Shift J, K", "Next and previous recording", {J: () => stepRecording(1), K: () => stepRecording(-1)}],
  ["Enter", "Back to the chosen item's start", {Enter: () => { const [start] = itemSpan(requireChosen()); goTo(Math.floor(start - .3 * setting("page-length")), start); }}],
  ["Shift Enter", "To its end", {"Shift+Enter": () => { const [, end] = itemSpan(requireChosen()); goTo(Math.floor(end - .6 * setting("page-length")), end); }}],
  ["Esc", "Choose nothing", {Escape: () => { say(""); choose(null); }}],
  ["← →", "Turn the page", {ArrowLeft: () => turn(-1), ArrowRight: () => turn(1)}],
  ["Shift ← →", "Move by a second", {"Shift+ArrowLeft": () => goTo(view.from - 1), "Shift+ArrowRight": () => goTo(view.from + 1)}],
  ["Home, End", "First and last page", {Home: () => goTo(0), End: () => goTo(recording.duration_s)}],
  [", and .", "Move the cursor; < and > by less", {",": () => moveCursor(-.05), ".": () => moveCursor(.05), "<": () => moveCursor(-.01), ">": () => moveCursor(.01)}],
  ["↑ ↓", "Larger and smaller traces", {ArrowUp: () => stepSetting("sensitivity", -1), ArrowDown: () => stepSetting("sensitivity", 1)}],
  ["+ −", "Shorter and longer pages", {"+": () => stepSetting("page-length", -1), "=": () => stepSetting("page-length", -1), "-": () => stepSetting("page-length", 1)}],
  ["PgUp, PgDn", "Other channels, if not all fit", {PageUp: () => scrollRows(-(drawn?.fitting ?? 0)), PageDown: () => scrollRows(drawn?.fitting ?? 0)}],
  ["G", "Next montage", {g: () => stepSetting("montage", 1, true)}],
  ["H, L, O", "Next high-pass, low-pass and notch filter", {h: () => stepSetting("high-pass", 1, true), l: () => stepSetting("low-pass", 1, true), o: () => stepSetting("notch", 1, true)}],
  ["T, Z", "The trends' size, and the time that they span", {t: resizeTrends, z: () => stepSetting("trend-span", 1, true)}],
  ["P", "The summary to print", {p: openSummary}],
  ["?", "These keys", {"?": () => byId("help").showModal()}],
];
const [verdictActions, viewActions] = [VERDICT_KEYS, VIEW_KEYS].map(lines => new Map(lines.flatMap(line => Object.entries(line[2]))));

async function press(key) {
  try { if (recording) await (verdictActions.get(key) ?? viewActions.get(key))(); } catch (error) { fail(error); }
}

// Shift counts, and Caps Lock does not.
function keyOf({key, shiftKey}) {
  if (/^[a-z]$/i.test(key)) return shiftKey ? key.toUpperCase() : key.toLowerCase();
  return shiftKey && key.length > 1 ? `Shift+${key}` : key;
}

document.onkeydown = event => {
  isTouched = true;
  const key = keyOf(event), {target} = event;
  if (target.matches("input") && ["Enter", "Escape"].includes(key)) return target.blur();
  const isTheControls = target.matches("input") || target.matches("select") && /Arrow(Up|Down)|Enter/.test(key) || target.matches("button, summary") && key === "Enter";
  if (isTheControls || byId("help").open || event.ctrlKey || event.metaKey || event.altKey) return;
  if (!verdictActions.has(key) && !viewActions.has(key)) return;
  event.preventDefault();
  // A held key must not judge what nobody has looked at.
  if (!(event.repeat && verdictActions.has(key))) press(key);
};
document.onpointerdown = () => { isTouched = true; };
document.onclick = event => { if (event.detail) event.target.closest("button")?.blur(); };
for (const button of document.querySelectorAll("[data-key]")) button.onclick = event => event.detail > 1 && verdictActions.has(button.dataset.key) || press(button.dataset.key);
for (const select of document.querySelectorAll("select")) select.onchange = () => { select.blur(); changeSetting(select.id); };
byId("reviewer").oninput = () => { view.reviewer = byId("reviewer").value; show(); };

function drag(start, end) {
  [stretch, marking] = [[start, end], null];
  say(`${clock(start)} to ${clock(end)}: M marks it as a missed event, and V as reviewed.`);
  show();
}

// A click on an item, or within a few pixels of one, chooses it.
function openMoment(seconds) {
  const reach = 3 * (trends.span[1] - trends.span[0]) / byId("trends").clientWidth, length = setting("page-length");
  const item = marking === null && state.items.find(each => ["alarm", "marked"].includes(each.kind) && overlap(itemSpan(each), [seconds - reach, seconds + reach]));
  stretch = null;
  if (item && itemSpan(item)[1] - itemSpan(item)[0] < 4 * reach) return choose(item);
  if (item && item.id !== view.chosen) [view.chosen, edited] = [item.id, null];
  goTo(Math.floor(seconds - length / 2), seconds);
}

onPointer(byId("trends"), seconds => trends && openMoment(seconds), drag);
onPointer(byId("traces"), seconds => { stretch = null; goTo(view.from, seconds); }, drag);
byId("trends").onmousemove = event => {
  if (!trends) return;
  const seconds = byId("trends").timeAt(event.offsetX), reach = byId("trends").timeAt(event.offsetX + 2) - seconds;
  const texts = recording.labels.filter(([onset, duration]) => overlap([onset, onset + duration], [seconds - reach, seconds + reach])).map(each => each[2]);
  byId("trends").title = [clock(seconds), ...new Set(texts)].slice(0, 8).join("\n");
};
byId("traces").onwheel = event => {
  if (!drawn || event.ctrlKey) return;
  event.preventDefault();
  const steps = Math.sign(event.deltaY);
  if (drawn.rows.length > drawn.fitting) scrollRows(4 * steps); else goTo(view.from + steps * Math.ceil(setting("page-length") / 10));
};
new ResizeObserver(show).observe(byId("traces"));
isDark.onchange = show;

byId("keys").append(...[...VERDICT_KEYS, ...VIEW_KEYS].map(([keys, text]) => make("div", {}, make("b", {}, keys), text)));
byId("legend").append(...[["open alarm", VERDICT_INKS.open], ["event", VERDICT_INKS.confirmed], ["rejected", VERDICT_INKS.rejected],
  ["reviewed", VERDICT_INKS.reviewed], ["good signal", "#a9d6b8"], ["some channels poor", "#f0c050"], ["most poor", "#6b4a1e"]]
  .flatMap(([text, ink]) => [make("span", {}, make("i", {class: "dot", style: `background: ${ink}`}), text), " "]));
poll();
