// The live pages. Each builds its frame once, and returns the function that refreshes it.
"use strict";

const REFRESH_MS = 1500;
const PAGE = 50;
const main = document.querySelector("main");
const query = new URLSearchParams(location.search);
const streamLink = (name) => el("a", { href: `/stream?${new URLSearchParams({ name })}` }, name);

class NeedsToken extends Error {}

// Resolves to null for what does not exist.
async function get(path, parameters = {}) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const reply = await fetch(`/v1/${path}?${new URLSearchParams(parameters)}`, { headers, signal: AbortSignal.timeout(10000) });
  if (reply.status === 401) throw new NeedsToken();
  if (reply.status === 404) return null;
  if (!reply.ok) throw new Error(`status ${reply.status}`);
  return reply.json();
}

function healthTiles(status, streams) {
  const failing = status.sinks.filter((sink) => sink.trouble);
  const rejected = Object.entries(status.rejected).sort((a, b) => b[1] - a[1]);
  const verdict = (good, yes, no) => el(good ? "span.good" : "span.bad", null, good ? `✓ ${yes}` : `✕ ${no}`);
  return [
    tile("Input", verdict(!status.trouble, "Ready", "Not ready"), status.trouble ?? plural(streams, "stream")),
    status.lag !== null && tile("Lag", count(status.lag), "Kafka records not yet read"),
    tile("Rejected records", count(rejected.reduce((sum, [, n]) => sum + n, 0)), rejected.length ? `mostly ${rejected[0][0].replaceAll("_", " ")}` : "since the start"),
    tile("Delivery", verdict(!failing.length, "Working", `${plural(failing.length, "sink")} failing`),
      failing.map((sink) => `${sink.name}: ${sink.trouble}; ${count(sink.waiting)} waiting.`).join(" ") || `${count(status.sinks.reduce((sum, sink) => sum + sink.waiting, 0))} waiting`),
  ];
}

function streamRow(stream) {
  const { delta, delta_in: attention = delta, delta_out: activity, home_advantage: home } = stream.estimates;
  const now = stream.leader
    ? [`${stream.leader} leads`, home && el("small", null, `Home advantage ${figure(home.value)}`)]
    : [attention && `Attention spread ${figure(attention.value)}`, activity && el("small", null, `Activity spread ${figure(activity.value)}`)];
  const change = stream.last_change;
  return [
    [streamLink(stream.name), el("small", null, plural(stream.events, unit(stream.model)))],
    `${stream.rate < 10 ? stream.rate : count(stream.rate)}/s`, now, gauge(stream.evidence_ratio),
    change ? [el("a", { href: `/alerts/${change.id}` }, when(change.time, change.index)), el("small", null, change.summary)] : el("span.muted", null, "None yet"),
  ];
}

function incidents(changes, detailed) {
  const groups = new Map();
  for (const change of changes) groups.set(change.incident, [...(groups.get(change.incident) ?? []), change]);
  if (!groups.size) return el("div.card", null, el("p.empty", null, "No alerts yet."));
  return [...groups.values()].map((group) => el("section.card", null,
    el("div.row", null, el("h2", null, streamLink(group[0].stream)), el("small", null, `Incident with ${plural(group.length, "change")}`)),
    group.map((change) => changeItem(change, { linked: true, detailed: detailed && !change.withdrawn }))));
}

function overviewPage() {
  const [tiles, listing, feed] = [el("div.tiles"), el("div.stack"), el("div.stack")];
  const search = el("input", { type: "search", placeholder: "Find a stream", "aria-label": "Find a stream" });
  const [back, on] = ["Previous", "Next"].map((text) => el("button", { hidden: "" }, text));
  const range = el("small");
  let cursor = 0;
  main.append(el("h1", null, "Streams"), tiles,
    el("section.card.listing", null, el("div.row", null, search, el("div.row", null, range, back, on)), listing),
    el("div.row", null, el("h2", null, "Latest incidents"), el("a", { href: "/alerts" }, "All alerts")), feed);
  const move = (to) => { cursor = Math.max(to, 0); update(); };
  search.addEventListener("input", () => move(0));
  back.addEventListener("click", () => move(cursor - PAGE));
  on.addEventListener("click", () => move(cursor + PAGE));
  return async () => {
    const asked = { limit: PAGE, cursor, search: search.value, order: "changed" };
    const [page, status, alerts] = await Promise.all([get("streams", asked), get("status"), get("_feed", { limit: 8 })]);
    if (asked.search !== search.value || asked.cursor !== cursor) return;
    fill(tiles, healthTiles(status, page.total));
    const nothing = search.value ? "No stream has that in its name." : "No data yet. Streams appear here as soon as events arrive.";
    fill(listing, page.streams.length ? table(["Stream", "Rate", "Now", "Evidence of a change", "Last change"], page.streams.map(streamRow)) : el("p.empty", null, nothing));
    fill(range, page.total > PAGE ? `${count(cursor + 1)} to ${count(cursor + page.streams.length)} of ${count(page.total)}, latest change first` : "Times are UTC");
    [back.hidden, on.hidden] = [!cursor, page.next === null];
    fill(feed, incidents(alerts.changes, false));
  };
}

function alertsPage() {
  const feed = el("div.stack");
  main.append(el("div.row", null, el("h1", null, "Alerts"), el("small", null, "Newest first. Times are UTC.")), feed);
  return async () => {
    const page = await get("_feed", { limit: PAGE, ...(query.has("cursor") && { cursor: query.get("cursor") }) });
    fill(feed, incidents(page.changes, true), page.next && el("a", { href: `/alerts?cursor=${page.next}` }, "Older alerts"));
  };
}

function streamTiles(view) {
  const noise = Math.max(1, ...Object.values(view.dispersion));
  return [
    tile(view.model === "bradley-terry" ? "Matches" : "Edges", count(view.events), `${count(view.rate)} a second`),
    el("div.card", null, el("small", null, "Evidence of a change"), gauge(view.evidence_ratio)),
    tile("Noise", noise > 1 ? `${noise.toFixed(1)} × usual` : "Usual", noise > 1 ? "The threshold is raised to match" : "No noisier than expected"),
  ];
}

// A stream's page. With an alert's id, that change is picked out.
function detailPage(alert) {
  const [heading, tiles, body] = [el("div.stack"), el("div.tiles"), el("div.stack", { hidden: "" })];
  main.append(heading, tiles, body);
  const show = streamPage(body, true);
  const library = new Promise((onload) => document.head.append(Object.assign(el("script", { src: "/plotly.js" }), { onload })));
  let drawn;
  return async () => {
    const change = alert && (await get("_feed", { alert })).changes[0];
    const name = alert ? change?.stream : query.get("name");
    const view = name && (await get("_stream", { name }));
    const missing = el("p.empty", null, `This ${name ? "stream" : "alert"} is not known here. It may be too old, or on another worker.`);
    fill(heading, name && el("h1", null, name), change && el("div.card.chosen", null, changeItem(change, { detailed: true })), !view && missing);
    if (!view) return;
    document.title = `${name} · Shiftwatch`;
    fill(tiles, streamTiles(view));
    await library;
    const state = `${view.segments.at(-1)?.id} ${view.changes.length} ${colour("ink")}`;
    body.hidden = false;
    if (state !== drawn) show({ ...view, chosen: change?.id });
    drawn = state;
  };
}

function askForToken() {
  const input = el("input", { type: "password", id: "token", autocomplete: "current-password", required: "", pattern: "[ -~]+" });
  const form = el("form.card", null, el("h1", null, "Sign in"), el("label", { for: "token" }, "This monitor's token"), input,
    sessionStorage.getItem("token") && el("p.bad", null, "That token was not accepted."), el("button", null, "Open"));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    sessionStorage.setItem("token", input.value);
    location.reload();
  });
  main.replaceChildren(form);
  input.focus();
}

const [, section, identifier] = location.pathname.split("/");
const refresh = section === "stream" || identifier ? detailPage(identifier) : section === "alerts" ? alertsPage() : overviewPage();
document.querySelector(`nav a[href="/${section === "alerts" ? section : ""}"]`).setAttribute("aria-current", "page");

// Resolves to whether it is worth asking again.
async function update() {
  const [connection, banner] = ["connection", "banner"].map((id) => document.getElementById(id));
  try {
    await refresh();
    banner.hidden = true;
    fill(connection, el("span.good", null, "● Live"));
  } catch (error) {
    if (error instanceof NeedsToken) {
      fill(connection, "Locked");
      askForToken();
      return false;
    }
    console.warn(error);
    banner.hidden = false;
    fill(banner, "Lost the server. What you see may be out of date. Trying again…");
    fill(connection, el("span.bad", null, "✕ Offline"));
  }
  return true;
}

(async function keepFresh() {
  if (document.hidden || (await update())) setTimeout(keepFresh, REFRESH_MS);
})();
