"use strict";
const token = new URLSearchParams(location.search).get("token");
const byId = id => document.getElementById(id);
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const bytesOf = base64 => Uint8Array.fromBase64?.(base64) ?? Uint8Array.from(atob(base64), letter => letter.charCodeAt(0));
const SHAPES = ["svg", "circle", "line", "polyline", "text", "title"];

// Children are nodes or text. Nothing is ever parsed as markup.
function make(tag, attributes, ...children) {
  const node = SHAPES.includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes))
    if (name === "onclick") node.onclick = value; else node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// What has not changed keeps its nodes, so that a click that has begun is not lost.
function fill(id, content, build) {
  const node = byId(id), text = JSON.stringify(content), isNew = node.drawn !== text;
  if (isNew) node.replaceChildren(...build());
  node.drawn = text;
  return isNew;
}

// The server's own sentence. Any other error means that it did not answer.
class Refusal extends Error {}

async function ask(path, body, waitMs = 30000) {
  const reply = await fetch(path, {
    method: body ? "POST" : "GET", body: body && JSON.stringify(body),
    headers: {Authorization: `Bearer ${token}`}, signal: AbortSignal.timeout(waitMs)});
  if (!reply.ok) throw new Refusal(await reply.text());
  return reply.json();
}
