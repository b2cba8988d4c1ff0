"use strict";
const MARGIN = 84, AXIS = 16, PIXELS_PER_MM = 96 / 25.4;
const TICKS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 21600, 43200, 86400];
const SENSITIVITIES = [1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 200];

// A canvas, cleared, with a time axis from `from` to `to` seconds.
function paper(canvas, from, to, density = devicePixelRatio) {
  const width = canvas.clientWidth, height = canvas.clientHeight - AXIS, style = getComputedStyle(canvas);
  Object.assign(canvas, {width: width * density, height: (height + AXIS) * density});
  const pen = canvas.getContext("2d"), x = seconds => MARGIN + (width - MARGIN) * (seconds - from) / (to - from);
  const colour = name => style.getPropertyValue(`--${name}`);
  canvas.timeAt = left => from + (to - from) * clamp((left - MARGIN) / (width - MARGIN), 0, 1);
  pen.scale(density, density);
  Object.assign(pen, {font: "11px system-ui, sans-serif", lineJoin: "bevel"});

  // A null among the points lifts the pen.
  function stroke(ink, points, {thickness = 1, dashes = []} = {}) {
    Object.assign(pen, {strokeStyle: ink, lineWidth: thickness}).setLineDash(dashes);
    pen.beginPath();
    points.forEach((point, at) => point && (points[at - 1] ? pen.lineTo(...point) : pen.moveTo(...point)));
    pen.stroke();
    pen.setLineDash([]);
  }
  function write(text, left, top, align, ink = colour("faint"), widest = undefined) {
    Object.assign(pen, {fillStyle: ink, textAlign: align}).fillText(text, left, top, widest);
  }
  // However short it is, a span stays in sight.
  function shade(ink, start, end, top = 0, tall = height, narrowest = 2) {
    if (end < from || start > to) return;
    const left = x(Math.max(start, from));
    Object.assign(pen, {fillStyle: ink}).fillRect(left, top, Math.max(narrowest, x(Math.min(end, to)) - left), tall);
  }
  const upright = (ink, seconds, options, top = 0) =>
    seconds >= from && seconds <= to && stroke(ink, [[Math.round(x(seconds)) + .5, top], [Math.round(x(seconds)) + .5, height]], options);
  // Ticks fall on round times of a clock that shows `origin` seconds at time 0.
  function axis(clock, origin, lineTop = 0) {
    const apart = pixels => TICKS_S.find(step => x(from + step) - MARGIN >= pixels) ?? TICKS_S.at(-1);
    const named = apart(64), lined = named > 5 ? named : 1;
    for (let at = Math.ceil((from + origin) / lined) * lined; at - origin <= to; at += lined) {
      upright("#8884", at - origin, {}, lineTop);
      if (at % named === 0 && x(at - origin) < width - 26) write(clock(at - origin), x(at - origin), height + 12, "center");
    }
  }
  function clipped(draw) {
    pen.save();
    pen.beginPath();
    pen.rect(MARGIN, 0, width - MARGIN, height);
    pen.clip();
    draw();
    pen.restore();
  }
  return {pen, width, height, from, to, x, colour, stroke, write, shade, upright, axis, clipped};
}

// Negative is up. Each row has a name, a side, a group and `parts` of {start_s, step_s, values} in µV.
function drawTraces(sheet, rows, uvPerMm, evidence) {
  const {pen, x, colour, write} = sheet, perUv = PIXELS_PER_MM / uvPerMm, top = 14;
  let lines = 0;
  const places = rows.map((row, at) => lines += at && row.group !== rows[at - 1].group ? 1.45 : 1);
  const pitch = (sheet.height - top) / (lines + .6), level = at => top + pitch * (places[at] - .2);
  const inkOf = row => colour(row.is_poor ? "faint" : ["left", "right"].includes(row.side) ? row.side : "ink");
  sheet.clipped(() => rows.forEach((row, at) => {
    Object.assign(pen, {strokeStyle: inkOf(row), lineWidth: .9}).beginPath();
    let reached = NaN;
    for (const {start_s, step_s, values} of row.parts) {
      const left = x(start_s), across = x(start_s + step_s) - left, middle = level(at);
      let isDown = Math.abs(start_s - reached) < 2 * step_s;
      for (let index = 0; index < values.length; index++) {
        const down = clamp(middle + values[index] * perUv, -5000, 5000);
        if (isDown) pen.lineTo(left + index * across, down); else pen.moveTo(left + index * across, down);
        isDown = !Number.isNaN(down);
      }
      reached = start_s + step_s * values.length;
    }
    pen.stroke();
  }));
  rows.forEach((row, at) => {
    const strength = evidence?.channels.find(each => each.name === row.name)?.strength;
    if (strength > .2) Object.assign(pen, {fillStyle: `rgba(240, 150, 20, ${.55 * strength})`}).fillRect(4, level(at) - 7, MARGIN - 7, 14);
    write(row.is_poor ? `× ${row.name}` : row.name, MARGIN - 6, level(at) + 4, "right", inkOf(row), MARGIN - 12);
  });
  drawScaleBar(sheet, perUv);
}

function drawScaleBar({pen, width, height, from, x, colour, stroke, write}, perUv) {
  const uv = [5, 10, 20, 50, 100, 200, 500, 1000, 2000].find(each => each * perUv >= 18);
  const seconds = x(from + 1) - MARGIN > 400 ? .2 : TICKS_S.find(each => x(from + each) - MARGIN >= 60);
  const right = width - 10, bottom = height - 5, long = x(from + seconds) - MARGIN, tall = uv * perUv;
  Object.assign(pen, {fillStyle: colour("paper"), globalAlpha: .85}).fillRect(right - 80, bottom - 16, 80, 16);
  pen.globalAlpha = 1;
  stroke(colour("ink"), [[right - long, bottom], [right, bottom], [right, bottom - tall]], {thickness: 2});
  write(`${seconds} s, ${uv} µV`, right - 5, bottom - 5, "right", colour("ink"));
}

// Calls `dragged(start, end)` while the pointer is dragged along a canvas, and `clicked(seconds)` if it was not.
function onPointer(canvas, clicked, dragged, dropped = () => {}) {
  let down = null, isDrag = false;
  const spanTo = event => [down.seconds, canvas.timeAt(event.offsetX)].sort((a, b) => a - b);
  canvas.onpointerdown = event => {
    if (event.button || !canvas.timeAt) return;
    [down, isDrag] = [{left: event.offsetX, seconds: canvas.timeAt(event.offsetX)}, false];
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = event => {
    if (down && (isDrag ||= Math.abs(event.offsetX - down.left) > 3)) dragged(...spanTo(event));
  };
  canvas.onpointerup = event => {
    if (down) isDrag ? dropped(...spanTo(event)) : clicked(down.seconds);
    down = null;
  };
  canvas.onpointercancel = () => { down = null; };
}
