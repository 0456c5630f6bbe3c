// Helpers that build elements and format numbers. Text only ever enters the page as text nodes.
"use strict";

function el(tag, attributes, ...children) {
  const [name, ...classes] = tag.split(".");
  const node = document.createElement(name);
  if (classes.length) node.className = classes.join(" ");
  for (const [key, value] of Object.entries(attributes ?? {})) node.setAttribute(key, value);
  node.append(...children.flat(3).filter((child) => child || child === 0));
  return node;
}

// Replaces a node's children if they differ, keeping the reader's focus, scroll position and unfolded parts.
function fill(node, ...children) {
  const fresh = el("div", null, ...children);
  const unfolded = [...node.querySelectorAll("details")].map((details) => details.open);
  fresh.querySelectorAll("details").forEach((details, k) => details.toggleAttribute("open", Boolean(unfolded[k])));
  if (fresh.innerHTML === node.innerHTML) return;
  const stops = (root) => [...root.querySelectorAll("a, button, [tabindex]")];
  const before = stops(node);
  const focus = before.indexOf(document.activeElement);
  const scrolled = [...node.querySelectorAll(".scroll")].map((box) => [box.scrollLeft, box.scrollTop]);
  node.replaceChildren(...fresh.childNodes);
  node.querySelectorAll(".scroll").forEach((box, k) => box.scrollTo(...(scrolled[k] ?? [0, 0])));
  if (focus < 0) return;
  const same = stops(node).find((stop) => stop.href && stop.href === before[focus].href);
  (same ?? stops(node)[focus])?.focus({ preventScroll: true });
}

function table(header, rows) {
  const cells = (row) => row.map((cell, k) => el("td", { "data-label": header[k] }, cell));
  const head = el("thead", null, el("tr", null, header.map((text) => el("th", { scope: "col" }, text))));
  return el("table", null, head, el("tbody", null, rows.map((row) => el("tr", null, cells(row)))));
}

// Where names and alerts lead. The dashboard and the report each set this. `about` has the page's stream and model.
const linking = { about: null, address: () => null, open: () => {} };
const outside = (href, text) => (/^https?:\/\//i.test(href) ? el("a", { href, rel: "noreferrer" }, text) : text);

function named(name, about = linking.about) {
  const href = linking.address(name, about);
  return href?.startsWith("/") ? el("a", { href }, name) : outside(href, name);
}

const scrolling = (label, content) => el("div.scroll", { tabindex: 0, role: "region", "aria-label": label }, content);
const tile = (label, value, note) => el("div.card", null, el("small", null, label), el("strong", null, value), note && el("small", null, note));
const capitalised = (text) => text[0].toUpperCase() + text.slice(1);
const count = (value) => Math.round(value).toLocaleString("en");
const plural = (value, word) => `${count(value)} ${word}${value === 1 ? "" : word.endsWith("ch") ? "es" : "s"}`;
const percent = (share) => share > 0 && share < 0.001 ? "<0.1%" : `${(100 * share).toFixed(share > 0 && share < 0.01 ? 1 : 0)}%`;
const figure = (value, digits = 2) => value.toFixed(digits).replace("-", "−");
const unit = (model) => ({ "bradley-terry": "match", "plackett-luce": "race" })[model] ?? "edge";

function when(time, index) {
  if (!time) return `event ${count(index)}`;
  return time.endsWith("T00:00:00Z") ? time.slice(0, 10) : `${time.slice(0, 10)} ${time.slice(11, 19)}`;
}

const SYMBOLS = { delta: "δ", delta_in: "δ in", delta_out: "δ out", alpha: "α", beta: "β", gamma: "γ", xi: "ξ", rho: "ρ", iota_in: "ι in", iota_out: "ι out" };
const SHARES = ["alpha", "beta", "gamma", "xi", "rho", "draw"];
const worded = (name, value) => (SHARES.includes(name) ? percent(value) : figure(value, Math.abs(value) < 0.1 ? 3 : 2));
const titled = (view, name) => view.meanings[name] + (SYMBOLS[name] ? ` (${SYMBOLS[name]})` : "");

function gauge(ratio) {
  const bar = el("i");
  bar.style.width = `${Math.round(100 * Math.min(ratio, 1))}%`;
  return [el("span.gauge", { "aria-hidden": true }, bar), el("small", null, `${percent(ratio)} of the threshold`)];
}
