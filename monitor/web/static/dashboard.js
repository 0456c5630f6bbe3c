// The dashboard's pages. Each page function builds its elements once, and returns a function that refreshes them.
"use strict";

const REFRESH_MS = 1500;

function limitTile(limits) {
  const near = Object.entries(limits).filter(([name, used]) => used >= (name === "history" ? 1 : 0.9));
  if (!near.length) return null;
  const reached = near.some(([, used]) => used >= 1);
  return tile("Limits", el("span.bad", null, reached ? "✕ Reached" : "Nearly reached"), near.map(([name, used]) => `--max-${name}: ${percent(used)}`).join(", "));
}

function healthTiles(status, streams) {
  const failing = status.sinks.filter((sink) => sink.trouble || sink.refusal);
  const rejected = Object.entries(status.rejected).sort((a, b) => b[1] - a[1]);
  const verdict = (good, yes, no) => el(good ? "span.good" : "span.bad", null, good ? `✓ ${yes}` : `✕ ${no}`);
  return [
    tile("Input", verdict(!status.trouble, "Ready", "Not ready"), status.trouble ?? plural(streams, "stream")),
    status.lag !== null && tile("Lag", count(status.lag), "Kafka records not yet read"),
    tile("Rejected records", count(rejected.reduce((sum, [, n]) => sum + n, 0)), rejected.length ? `mostly ${rejected[0][0].replaceAll("_", " ")}` : "since the start"),
    limitTile(status.limits),
    status.failed_detectors.length > 0 && tile("Detectors", verdict(false, "", `${count(status.failed_detectors.length)} failed`),
      `${status.failed_detectors[0].detector} in ${status.failed_detectors[0].stream} is off until the next start; the log says why.`),
    tile("Delivery", verdict(!failing.length, "Working", `${plural(failing.length, "sink")} failing`),
      failing.map((sink) => `${sink.name}: ${sink.trouble ?? sink.refusal}; ${count(sink.waiting)} waiting, ${count(sink.refused)} passed over.`).join(" ") || `${count(status.sinks.reduce((sum, sink) => sum + sink.waiting, 0))} waiting`),
  ];
}

function streamRow(stream) {
  const change = stream.last_change;
  return [
    [streamLink(stream.name), el("small", null, plural(stream.events, unit(stream.model)))],
    `${stream.rate < 10 ? stream.rate : count(stream.rate)}/s`, sparkline(stream.spark),
    change ? [el("a", { href: `/alerts/${change.id}` }, when(change.time, change.index)), el("small", null, change.summary)] : el("span.muted", null, "None yet"),
  ];
}

function alertCards(changes, nothing) {
  const groups = new Map();
  for (const change of changes) groups.set(change.incident, [...(groups.get(change.incident) ?? []), change]);
  if (!groups.size) return emptyCard(nothing);
  return [...groups.values()].map((group) => el(group.some((change) => change.open) ? "section.card.chosen" : "section.card", null,
    group.map((change) => changeItem(change, { linked: true, detailed: !change.withdrawn })),
    el("small.origin", null, "In ", streamLink(group[0].stream), group.length > 1 && `. One incident with ${plural(group.length, "alert")}`)));
}

function overviewPage() {
  const [tiles, listing, feed] = [el("div.tiles"), el("div.stack"), el("div.stack")];
  const search = el("input", { type: "search", placeholder: "Find a stream", "aria-label": "Find a stream" });
  const [back, on] = ["Previous", "Next"].map((text) => el("button", { hidden: "" }, text));
  const range = el("small");
  let cursor = Number(query.get("cursor")) || 0;
  search.value = query.get("search") ?? "";
  main.append(el("div.row", null, el("h1", null, "What needs you now"), searchForm()), feed, tiles,
    el("h1", null, "Streams"), el("section.card.listing", null, el("div.row", null, search, el("div.row", null, range, back, on)), listing));
  const move = (to) => { cursor = Math.max(to, 0); setQuery({ cursor, search: search.value }); };
  search.addEventListener("input", () => move(0));
  back.addEventListener("click", () => move(cursor - PAGE));
  on.addEventListener("click", () => move(cursor + PAGE));
  return async () => {
    const asked = { limit: PAGE, cursor, search: search.value };
    const [page, status] = await Promise.all([get("_front", asked), get("status")]);
    if (asked.search !== search.value || asked.cursor !== cursor) return;
    fill(tiles, healthTiles(status, page.total));
    const nothing = status.restoring ? "The state is being restored." : search.value ? "No stream has that in its name." : "No data yet. Streams appear here as soon as events arrive.";
    fill(listing, page.streams.length ? table(["Stream", "Rate", "Lately", "Last change"], page.streams.map(streamRow)) : el("p.empty", null, nothing));
    fill(range, page.total > PAGE ? `${count(cursor + 1)} to ${count(cursor + page.streams.length)} of ${count(page.total)}, latest change first` : "Times are UTC");
    [back.hidden, on.hidden] = [!cursor, cursor + PAGE >= page.total];
    const more = page.open_warnings - page.warnings.length;
    fill(feed, page.warnings.length ? el("div.pair.wide.incidents", null, page.warnings.map(incidentCard)) : emptyCard(page.largest.length ? "No warning is open." : "No alerts yet."),
      more > 0 && el("a", { href: "/incidents?severity=warning&order=size" }, `${count(more)} more open ${more === 1 ? "warning" : "warnings"}`),
      page.largest.length > 0 && el("h2", null, "The largest of the rest"), el("div.pair.wide", null, page.largest.map(incidentCard)),
      el("div.actions", null, el("a", { href: "/incidents?order=size" }, "All incidents"), el("a", { href: "/alerts" }, "All alerts")));
  };
}

const RARITIES = { "": "Any", "1d": "A day", "1w": "A week", "30d": "A month", "1y": "A year", 100000: "100,000 events", 1000000: "A million events" };

function alertsPage() {
  const filters = {
    stream: ["Stream", el("input", { type: "search", placeholder: "Its whole name" })], signal: ["Signal", choice({ "": "Any" })],
    kind: ["Kind", choice({ "": "Any" })], severity: ["Severity", choice({ "": "Any", warning: "Warning", info: "Info" })],
    name: ["Account or team", el("input", { type: "search" })], rarer_than: ["Rarer than", choice(RARITIES)],
  };
  const feed = el("div.stack");
  main.append(el("div.row", null, el("h1", null, "Alerts"), el("small", null, "Newest first. Times are UTC. ", el("a", { href: "/incidents?order=size" }, "Incidents by size"))),
    filterCard(filters), feed);
  setTitle("Alerts");
  return async () => {
    const asked = query.toString();
    const page = await get("_feed", { ...Object.fromEntries(query), limit: PAGE }, true);
    if (asked !== query.toString()) return;
    for (const [key, options] of Object.entries({ signal: page.signals, kind: page.kinds })) {
      const [, select] = filters[key];
      if (!options || select.length > 1) continue;
      select.append(...Object.entries(options).map(([value, text]) => el("option", { value }, text)));
      select.value = query.get(key) ?? "";
    }
    const older = page.next && el("a", { href: `/alerts?${new URLSearchParams({ ...Object.fromEntries(query), cursor: page.next })}` }, "Older alerts");
    fill(feed, alertCards(page.changes ?? [], page.changes ? (asked ? "No alert is like that." : "No alerts yet.") : page), older);
  };
}

// A stream's page. Given an alert's id, the page shows that alert first.
function detailPage(alert) {
  const [heading, top, between, body] = [el("div.row"), el("div.stack"), el("div.stack"), el("div.stack", { hidden: "" })];
  main.append(heading, top, between, body);
  let [name, drawn] = [query.get("name")];
  top.hidden = !alert;
  const [answers, events] = [el("div.stack"), el("div.stack")];
  const [showAnswer, showEvents] = [answerSection(answers), eventsSection(events)];
  const [showAlert, show] = [alertSection(top, answers, events), streamPage(body, { live: true })];
  return async () => {
    const change = alert && (await get("_alert", { id: alert }));
    name = alert ? change?.stream : name;
    const library = chartLibrary();
    if (change) {
      linking.about = change;
      setTitle(headingOf(change));
      showAnswer(await get(`incidents/${change.incident}`));
      await showEvents(change);
    }
    const view = name && (await get("_stream", { name }));
    if (view) linking.about = { stream: name, model: view.model };
    const size = view && `${plural(view.events, unit(view.model))}, ${count(view.rate)} a second. `;
    fill(heading, name && el("h1", null, change ? headingOf(change) : name), name && el("small", null, change && ["In ", streamLink(name), ": "], size, el("a", { href: `/alerts?${new URLSearchParams({ stream: name })}` }, "Its alerts")));
    const missing = change ? "Its stream has since been forgotten." : `This ${alert ? "alert" : "stream"} is not known here. It may be too old.`;
    fill(between, view ? change && el("h1", null, "The stream now") : el("p.empty", null, missing));
    body.hidden = !view;
    if (!name) return;
    if (!change) setTitle(name);
    const hasCharts = await library;
    const state = JSON.stringify([change, view?.segments.at(-1)?.id, view?.events, view?.changes, colour("ink"), hasCharts]);
    if (state !== drawn && change) showAlert(change);
    if (state !== drawn && view) show({ ...view, chosen: change?.id });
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
const PAGES = { stream: detailPage, alerts: alertsPage, incidents: incidentsPage, silences: silencesPage, account: accountPage, competitor: competitorPage, search: searchPage };
linking.address = (name, { stream, model }) => `/${unit(model) === "edge" ? "account" : "competitor"}?${new URLSearchParams({ stream, name })}`;
linking.open = (id) => location.assign(`/alerts/${id}`);
const refresh = identifier ? detailPage(identifier) : (PAGES[section] ?? overviewPage)();
(document.querySelector(`nav a[href="/${section}"]`) ?? document.querySelector("nav a")).setAttribute("aria-current", "page");

// A page is empty when Back returns to it, so the browser cannot find the place by itself.
let placeToRestore = history.state?.scrolled;
addEventListener("click", () => history.replaceState({ scrolled: scrollY }, ""), true);

// Refreshes the page. Resolves to whether polling should go on, which it should not while a token is needed.
async function update() {
  const [connection, banner] = ["connection", "banner"].map((id) => document.getElementById(id));
  try {
    const [status] = await Promise.all([get("status"), refresh()]);
    if (placeToRestore) scrollTo(0, placeToRestore);
    placeToRestore = 0;
    if (status.restoring) throw new Restoring();
    banner.hidden = true;
    fill(connection, el("span.good", null, "● Live"));
  } catch (error) {
    if (error instanceof Restoring) {
      banner.hidden = false;
      fill(banner, "The monitor is loading its state. This page fills in when that is done.");
      fill(connection, "Loading");
      return true;
    }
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
