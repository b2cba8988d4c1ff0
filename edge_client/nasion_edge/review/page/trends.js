"use strict";
// The whole recording at a glance.
const BINS = 48, TOP_HZ = 24, DECIBELS = [-12, 28];
const HEAT = [[8, 10, 46], [30, 44, 140], [22, 122, 184], [42, 184, 150], [196, 220, 60], [250, 160, 36], [222, 52, 40], [255, 235, 235]];

function heat(share) {
  const place = clamp(share, 0, .9999) * (HEAT.length - 1), below = Math.floor(place);
  return HEAT[below].map((value, at) => value + (place - below) * (HEAT[below + 1][at] - value));
}
const HEATS = Array.from({length: 256}, (_, level) => [...heat(level / 255), 255]);

function decodedTrends(found) {
  const sides = found.sides.map(side => {
    const decibels = floatsOf(side.decibels), columns = decibels.length / BINS, image = new ImageData(columns, BINS);
    decibels.forEach((value, at) => Number.isNaN(value) || image.data.set(
      HEATS[clamp(Math.round(255 * (value - DECIBELS[0]) / (DECIBELS[1] - DECIBELS[0])), 0, 255)],
      4 * ((BINS - 1 - at % BINS) * columns + Math.floor(at / BINS))));
    const picture = new OffscreenCanvas(columns, BINS);
    picture.getContext("2d").putImageData(image, 0, 0);
    return {...side, picture, margins: floatsOf(side.margins_uv)};
  });
  return {sides, progress: found.progress, edges: floatsOf(found.edges_s), modelEdges: floatsOf(found.model_edges_s),
    probability: floatsOf(found.probability), poor: floatsOf(found.poor_share)};
}

function drawTrends(sheet, recording, state, trends, rule) {
  const {pen, width, x, colour, stroke, write, shade} = sheet, STRIP = 11, GAP = 2;
  const unit = (sheet.height - 3 * STRIP - 3) / (trends.sides.length + 1.8), inkOf = side => colour(side.name === "midline" ? "ink" : side.name);
  let next = 0;
  function lane(name, tall, ink) {
    const top = next;
    next += tall;
    write(name, 4, top + tall / 2 + 3, "left", ink);
    shade("#88888814", sheet.from, sheet.to, top, tall - GAP);
    return [top, tall - GAP];
  }
  const tick = (text, down) => { pen.font = "9px system-ui, sans-serif"; write(text, MARGIN - 3, down + 3, "right"); pen.font = "11px system-ui, sans-serif"; };
  const across = (ink, down, dashes) => stroke(ink, [[MARGIN, down], [width, down]], {dashes});
  const columns = (edges, draw) => sheet.clipped(() => edges.subarray(1).forEach((end, at) => {
    const left = Math.floor(x(edges[at]));
    draw(at, left, Math.max(1, Math.floor(x(end)) - left));
  }));

  for (const side of trends.sides) {
    const [top, tall] = lane(side.name[0].toUpperCase() + side.name.slice(1), unit, inkOf(side)), {edges} = trends;
    const end = edges[0] + (edges[1] - edges[0]) * (edges.length - 1);
    sheet.clipped(() => pen.drawImage(side.picture, x(edges[0]), top, x(end) - x(edges[0]), tall));
    for (const hertz of tall > 44 ? [4, 12, 20] : [4, 20]) tick(hertz === 20 ? "20 Hz" : hertz, top + tall * (1 - hertz / TOP_HZ));
  }

  { // Linear up to 10 µV and logarithmic above, as on a cerebral function monitor, but on to 300 µV.
    const [top, tall] = lane("aEEG", 1.1 * unit), scaled = uv => uv <= 10 ? uv / 10 * .3 : .3 + .7 * Math.log(uv / 10) / Math.log(30);
    const down = uv => top + tall * (1 - Math.min(1, scaled(uv)));
    for (const uv of tall > 60 ? [5, 10, 25, 100] : [10, 100]) { across("#8884", down(uv)); tick(uv === 100 ? "100 µV" : uv, down(uv)); }
    pen.globalAlpha = trends.sides.length > 1 ? .55 : .9;
    for (const side of trends.sides) {
      pen.fillStyle = {left: "#1f66e0", right: "#e0352b"}[side.name] ?? colour("ink");
      columns(trends.edges, (at, left, wide) => {
        const [low, high] = [side.margins[2 * at], side.margins[2 * at + 1]].map(down);
        pen.fillRect(left, high, wide, Math.max(1, low - high));
      });
    }
    pen.globalAlpha = 1;
  }

  const [top, tall] = lane("Probability", .7 * unit), down = value => top + tall * (1 - value);
  columns(trends.modelEdges, (at, left, wide) => {
    const value = trends.probability[at];
    Object.assign(pen, {fillStyle: colour(value >= rule.start_above ? "alarm" : "faint")}).fillRect(left, down(value) - .5, wide, tall * value + .5);
  });
  across(colour("faint"), down(rule.start_above), [2, 4]);

  const alarms = lane("Alarms", STRIP + 1);
  for (const mark of marksOf(state)) shade(VERDICT_INKS[mark.kind] + (mark.kind === "reviewed" ? "66" : ""), ...spanOf(mark), ...alarms, 3);

  const labels = lane("Labels", STRIP + 1), texts = [...new Set(recording.labels.map(each => each[2]))].sort();
  const hues = new Map(texts.map((text, at) => [text, 170 + 130 * (at + 1) / texts.length]));
  for (const [onset, duration, text] of recording.labels) shade(`hsl(${hues.get(text)} 45% 62%)`, onset, onset + duration, ...labels, 1);
  for (const span of recording.labelled_events) shade(colour("alarm"), ...span, ...labels, 3);

  const quality = lane("Signal", STRIP + 1);
  columns(trends.modelEdges, (at, left, wide) => {
    const poor = trends.poor[at];
    if (!Number.isNaN(poor))
      Object.assign(pen, {fillStyle: poor < .01 ? "#a9d6b8" : poor < .5 ? "#f0c050" : "#6b4a1e"}).fillRect(left, quality[0], wide, quality[1]);
  });
  const clock = clockOf(recording);
  sheet.axis(clock, clock.origin, sheet.height - 4);
}
