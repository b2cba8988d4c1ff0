"use strict";
const SIDES = {left: "Mostly left", right: "Mostly right", both: "Both sides"};

// Seen from above, with the nose up.
function onHead([right, front, up]) {
  const radius = 200 * Math.atan2(Math.hypot(right, front), up) / Math.PI, angle = Math.atan2(front, right);
  return [radius * Math.cos(angle), -radius * Math.sin(angle)];
}

function head(name, letterSize, ...marks) {
  const outline = {fill: "none", stroke: "var(--faint)", "stroke-width": 1.5};
  return make("svg", {viewBox: "-150 -150 300 290", role: "img", "aria-label": name},
    make("circle", {r: 125, ...outline}), make("polyline", {points: "-14,-124 0,-142 14,-124", ...outline}),
    make("text", {x: -125, y: -105, "font-size": letterSize}, "L"), make("text", {x: 125, y: -105, "font-size": letterSize}, "R"),
    ...marks);
}

// A pair of electrodes is a line between them, and a single one is a dot.
function evidenceView({channels, side}) {
  const leading = channels.filter(each => each.strength >= .05).slice(0, 5), widest = channels.length > 32 ? 7 : 15;
  const marks = channels.toReversed().map(({name, ends, strength}) => {
    const [[x1, y1], [x2, y2] = [x1, y1]] = ends.map(onHead);
    return make("line", {x1, y1, x2, y2, "stroke-linecap": "round", "stroke-width": (ends.length > 1 ? 3 : 10) + widest * strength,
      stroke: `color-mix(in srgb, var(--alarm) ${Math.round(100 * strength)}%, #8887)`}, make("title", {}, name));
  });
  const bars = leading.flatMap(each => [make("div", {}, each.name), make("div", {class: "bar", style: `width: ${100 * each.strength}%`})]);
  return make("div", {class: "evidence"}, head("Evidence by channel", 26, ...marks),
    make("div", {}, make("b", {}, leading.length ? SIDES[side] ?? "" : "No channel stands out."), ...bars),
    make("p", {class: "faint"}, "What the model reacted to, not where a seizure began."));
}
