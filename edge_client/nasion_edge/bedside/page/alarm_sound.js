"use strict";
// An alarm rings until somebody acknowledges it, even if it has ended by then. So does a lost connection.
const RING_EVERY_MS = 2500, LOST_RINGS_AFTER_MS = 10000, TONES_HZ = [784, 784, 988, 784, 1175];
const speaker = new AudioContext();
// By stay: how many of its alarms have been acknowledged. Kept through a reload.
const acknowledged = JSON.parse(sessionStorage.getItem("acknowledged") ?? "{}");
let watched = [], lostAt = null, isLossAcknowledged = false, isMuted = sessionStorage.getItem("muted") === "true", rungAt = 0;

const unheard = () => watched.filter(each => each.alarms > acknowledged[each.stay]);
const isLossUnheard = () => lostAt !== null && !isLossAcknowledged && Date.now() - lostAt > LOST_RINGS_AFTER_MS;

function noteAlarms(beds) {
  // Alarms that were over before this page was opened are no news.
  for (const each of beds) acknowledged[each.stay] ??= watched.length ? 0 : each.alarms - Boolean(each.alarm);
  watched = beds;
  sound();
}

function noteLoss(isLost) {
  lostAt = isLost ? lostAt ?? Date.now() : null;
  isLossAcknowledged &&= isLost;
}

function ring() {
  TONES_HZ.forEach((frequency, at) => {
    const start = speaker.currentTime + .2 * at + (at > 2 ? .15 : 0);
    const tone = new OscillatorNode(speaker, {frequency, type: "triangle"}), loudness = new GainNode(speaker, {gain: 0});
    loudness.gain.setTargetAtTime(.4, start, .01).setTargetAtTime(0, start + .12, .01);
    tone.connect(loudness).connect(speaker.destination);
    tone.start(start);
    tone.stop(start + .2);
  });
}

function sound() {
  const reasons = [...unheard().map(each => `Alarm in ${each.name}`), ...isLossUnheard() ? ["No connection"] : []];
  const isAllowed = speaker.state === "running";
  byId("ringing").hidden = !reasons.length;
  byId("ringing-for").textContent = reasons.join(" · ");
  byId("mute").textContent = isMuted ? "Muted: turn the sound on" : isAllowed ? "Mute" : "No sound yet: click to allow it";
  byId("mute").className = isMuted || !isAllowed ? "push banner" : "push";
  sessionStorage.setItem("acknowledged", JSON.stringify(acknowledged));
  sessionStorage.setItem("muted", isMuted);
  if (!reasons.length || isMuted || !isAllowed || Date.now() - rungAt < RING_EVERY_MS) return;
  rungAt = Date.now();
  ring();
}

function acknowledge() {
  for (const each of watched) acknowledged[each.stay] = each.alarms;
  isLossAcknowledged = isLossUnheard() || isLossAcknowledged;
  sound();
}

byId("acknowledge").onclick = acknowledge;
byId("mute").onclick = () => { isMuted = byId("mute").textContent === "Mute"; sound(); };
// A browser plays nothing until the page has been touched.
for (const type of ["click", "keyup"]) addEventListener(type, () => speaker.resume().then(sound));
addEventListener("keydown", event => { if (event.key.toLowerCase() === "a" && !event.target.matches("input") && !event.ctrlKey && !event.metaKey) acknowledge(); });
setInterval(sound, 250);
