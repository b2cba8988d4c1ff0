"use strict";
// What the review page and the summary both say and draw of a recording.
const VERDICT_INKS = {open: "#f09614", confirmed: "#c5342a", missed: "#c5342a", rejected: "#7d8590", reviewed: "#23834a"};
const LABEL_INK = "#8a55c7";
const floatsOf = base64 => new Float32Array(bytesOf(base64).buffer);
const counted = (count, what) => `${count} ${what}${count === 1 ? "" : "s"}`;
const isEvent = verdict => ["confirmed", "missed"].includes(verdict?.kind);
const overlap = ([start, end], [from, to]) => start < to && end > from;
const spanOf = each => [each.start_s, each.end_s];
const verdictWords = verdict => verdict.reason ? `${verdict.kind} (${verdict.reason})` : verdict.kind;
const signature = verdict => `${verdict.by}, ${verdict.at.slice(0, 16).replace("T", " ")}`;

function lasting(seconds) {
  if (seconds < 100) return `${+seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  const minutes = Math.round(seconds / 60);
  return seconds < 600 ? `${+(seconds / 60).toFixed(1)} min` : minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
}

// By the recorder's own clock, which has no time zone, or else from the recording's start.
function clockOf(recording) {
  const origin = recording.started ? Date.parse(`${recording.started}Z`) / 1000 : 0;
  const stamp = seconds => new Date(Math.round((origin + seconds) * 1000)).toISOString();
  const day = seconds => recording.started ? stamp(seconds).slice(0, 10) : `day ${1 + Math.floor(seconds / 86400)}`;
  return Object.assign(seconds => stamp(seconds).slice(11, 19), {origin, day});
}

const factsOf = recording => [recording.started ? recording.started.slice(0, 19).replace("T", " ") : "no start time",
  lasting(recording.duration_s), `${counted(recording.channels, "channel")} at ${+recording.rate_hz.toFixed(1)} Hz`].join(" · ");

function reviewedSeconds(state) {
  let reached = 0, sum = 0;
  for (const [start, end] of Object.values(state.verdicts).map(spanOf).sort((a, b) => a[0] - b[0])) {
    sum += Math.max(0, end - Math.max(start, reached));
    reached = Math.max(reached, end);
  }
  return sum;
}

// Open alarms and verdicts, with those that matter most last, so that they are drawn on top.
function marksOf(state) {
  const open = state.items.filter(each => each.kind === "alarm" && each.verdict === null).map(each => ({...each, kind: "open"}));
  const order = ["reviewed", "rejected", "open", "missed", "confirmed"];
  return [...open, ...Object.values(state.verdicts)].sort((a, b) => order.indexOf(a.kind) - order.indexOf(b.kind));
}

function rowsOf(page) {
  const points = floatsOf(page.points), count = points.length / page.rows.length;
  return page.rows.map((row, at) =>
    ({...row, parts: [{start_s: page.start_s, step_s: page.step_s, values: points.subarray(at * count, (at + 1) * count)}]}));
}

function drawPage(sheet, recording, marks, rows, uvPerMm, evidence) {
  const clock = clockOf(recording), {from, to, x} = sheet;
  for (const mark of marks.filter(each => overlap(spanOf(each), [from, to]))) {
    const ink = VERDICT_INKS[mark.kind];
    if (mark.kind !== "reviewed") sheet.shade(`${ink}12`, ...spanOf(mark));
    sheet.shade(ink, ...spanOf(mark), 0, 4);
  }
  sheet.axis(clock, clock.origin);
  let free = 0;
  for (const [onset, duration, text] of recording.labels.filter(([onset, duration]) => onset <= to && onset + duration >= from)) {
    sheet.upright(LABEL_INK, onset, {dashes: [3, 3]});
    if (duration) sheet.upright(LABEL_INK, onset + duration, {dashes: [3, 3]});
    const left = Math.max(free, x(Math.max(onset, from))) + 4, short = text.length > 60 ? `${text.slice(0, 60)}…` : text;
    if (left > x(Math.max(onset, from)) + 200) continue;
    sheet.write(short, left, 16, "left", LABEL_INK);
    free = left + sheet.pen.measureText(short).width + 6;
  }
  drawTraces(sheet, rows, uvPerMm, evidence);
}
