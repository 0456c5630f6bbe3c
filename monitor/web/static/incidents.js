// Incidents and silences: their cards, their pages, and the forms that answer them.
"use strict";

const choice = (options) => el("select", null, Object.entries(options).sort(([a], [b]) => Boolean(Number(a)) - Boolean(Number(b))).map(([value, text]) => el("option", { value }, text)));
const field = (text, input) => el("label", null, text, input);
const KINDS = Object.fromEntries([["", "Any"], ...["take-off", "flood", "silence", "surge", "collapse", "group", "rise", "fall", "shift"].map((kind) => [kind, capitalised(kind)])]);

// Binds inputs to the page's query, so that a link, a reload and Back all keep the filters.
function filterCard(filters) {
  for (const [key, [, input]] of Object.entries(filters)) {
    input.value = query.get(key) ?? "";
    input.addEventListener("input", () => setQuery({ cursor: "", [key]: input.value }));
  }
  return el("div.card", null, el("div.controls", null, Object.values(filters).map(([text, input]) => field(text, input))));
}

function heldWords({ reason, by, comment }) {
  const words = {
    silenced: el("a", { href: "/silences" }, "a silence covered it"),
    acknowledged: "it had been acknowledged",
    closed: "it had been closed",
    noise: "the same was closed as noise, and this is not twice as large",
    unrouted: "no sink's route matches it",
    grouped: ["they had been told of ", el("a", { href: `/incidents?${new URLSearchParams({ id: by })}` }, "the same subject in another stream")],
  };
  return el("small", null, "Nobody was told: ", words[reason], comment ? ` (${comment}).` : ".");
}

function answerWords({ state, noise, comment, answered_at: time }) {
  const verb = noise ? "Closed as noise" : capitalised(state);
  return time && el("small", null, `${verb} at ${when(time)}`, comment ? `: ${comment}` : ".");
}

function actionButton(text, act) {
  const button = el("button", { type: "button" }, text);
  button.addEventListener("click", act);
  return button;
}

// `fill` keeps old elements that look the same, so each set of buttons states what it is about.
function answerButtons(incident, comment) {
  const answer = (body) => () => write("POST", `incidents/${incident.id}`, { ...body, comment: comment?.value || incident.comment });
  return el("div.actions", { "data-incident": incident.id, "data-comment": incident.comment },
    incident.state === "open" && actionButton("Acknowledge", answer({ state: "acknowledged" })),
    incident.state !== "closed" && actionButton("Close", answer({ state: "closed" })),
    actionButton(incident.noise ? "It was not noise" : "Close as noise", answer({ state: "closed", noise: !incident.noise })));
}

function incidentCard(incident) {
  const isWaiting = incident.severity === "warning" && incident.state !== "closed";
  return el(isWaiting && incident.state === "open" ? "section.card.chosen" : "section.card", null,
    el("h2", null, el("a", { href: `/alerts/${incident.alert}` }, headingOf(incident)), tags({ ...incident, open: incident.going_on }),
      incident.state !== "open" && el("span.tag", null, incident.state)),
    el("p", null, incident.summary),
    el("small", null, when(incident.time, incident.index), incident.stream !== "default" && [" in ", streamLink(incident.stream)],
      incident.alerts > 1 && `. ${plural(incident.alerts, "alert")}`),
    incident.held && heldWords(incident.held), answerWords(incident), isWaiting && answerButtons(incident));
}

// Returns a function that shows the state of an alert's incident in `root`, with the means to answer it.
function answerSection(root) {
  const [state, buttons] = [el("div.stack"), el("div")];
  const comment = el("input", { maxlength: 2000 });
  const card = el("section.card", { hidden: "", "aria-label": "The incident" }, state, el("div.controls", null, field("Comment", comment)), buttons);
  root.append(card);
  return (incident) => {
    card.hidden = !incident;
    if (!incident) return;
    const about = { stream: incident.stream, kind: incident.kind ?? "", name: incident.subject ?? "" };
    fill(state, el("div.row", null, el("h2", null, `The incident is ${incident.state}`), el("a", { href: `/silences?${new URLSearchParams(about)}` }, "Silence the like")),
      incident.held && heldWords(incident.held), answerWords(incident));
    fill(buttons, answerButtons(incident, comment));
  };
}

function incidentsPage() {
  const feed = el("div.pair.wide.incidents");
  const total = el("small");
  const paging = el("div.actions");
  const filters = {
    state: ["State", choice({ "": "Any", open: "Open", acknowledged: "Acknowledged", closed: "Closed" })],
    severity: ["Severity", choice({ "": "Any", warning: "Warning", info: "Info" })], kind: ["Kind", choice(KINDS)],
    stream: ["Stream", el("input", { type: "search", placeholder: "Its whole name" })], name: ["Account or team", el("input", { type: "search" })],
    order: ["Order", choice({ "": "Latest first", size: "Largest first" })],
  };
  main.append(el("div.row", null, el("h1", null, "Incidents"), total), !query.has("id") ? filterCard(filters) : "", feed, paging);
  setTitle("Incidents");
  return async () => {
    const asked = query.toString();
    const only = query.has("id") && [await get(`incidents/${encodeURIComponent(query.get("id"))}`)].filter(Boolean);
    const page = only ? { incidents: only, total: only.length } : await get("incidents", { ...Object.fromEntries(query), limit: PAGE }, true);
    if (asked !== query.toString()) return;
    fill(total, page.incidents && `${plural(page.total, "incident")}. Times are UTC.`);
    fill(feed, page.incidents?.length ? page.incidents.map(incidentCard) : emptyCard(page.incidents ? "No incident is like that." : page));
    fill(paging, page.next && el("a", { href: `/incidents?${new URLSearchParams({ ...Object.fromEntries(query), cursor: page.next })}` }, "More incidents"),
      page.total > 0 && !only && saveLink("incidents", Object.fromEntries(query)));
  };
}

function silenceCard(silence) {
  const about = [silence.kind && `${silence.kind} alerts`, silence.name && `about ${silence.name}`, silence.stream && `in ${silence.stream}`].filter(Boolean);
  const isPast = new Date(silence.ends_at) < new Date();
  const isComing = silence.starts_at && new Date(silence.starts_at) > new Date();
  return el("section.card", { "data-silence": silence.id },
    el("h2", null, about.length ? capitalised(`${silence.kind ? "" : "alerts "}${about.join(" ")}`) : "Every alert",
      el("span.tag", null, isPast ? "covers the past" : isComing ? "to come" : "in force")),
    el("p", null, silence.starts_at ? `From ${when(silence.starts_at)} until ` : "Until ", when(silence.ends_at), " UTC."),
    silence.comment && el("small", null, silence.comment),
    el("div.actions", null, actionButton("End", () => write("DELETE", `silences/${silence.id}`))));
}

function silencesPage() {
  const inputs = {
    stream: ["Stream", el("input", { placeholder: "Any; * matches any text" })], kind: ["Kind", choice(KINDS)],
    name: ["Account or team", el("input", { placeholder: "Any" })],
    starts_at: ["Starts, UTC (optional)", el("input", { type: "datetime-local" })], ends_at: ["Ends, UTC", el("input", { type: "datetime-local", required: "" })],
    comment: ["Comment", el("input", { maxlength: 2000 })],
  };
  for (const [key, [, input]] of Object.entries(inputs)) input.value = query.get(key) ?? "";
  inputs.ends_at[1].value = new Date(Date.now() + 2 * 3600 * 1000).toISOString().slice(0, 16);
  const form = el("form.card.wide", null, el("div.controls", null, Object.values(inputs).map(([text, input]) => field(text, input))),
    el("div.actions", null, el("button", null, "Add the silence")));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const given = Object.entries(inputs).filter(([, [, input]]) => input.value);
    write("POST", "silences", Object.fromEntries(given.map(([key, [, input]]) => [key, input.type === "datetime-local" ? `${input.value.slice(0, 16)}:00Z` : input.value])));
  });
  const feed = el("div.pair.wide");
  main.append(el("div", null, el("h1", null, "Silences"), el("small", null, "A silenced alert is still published, but nobody is told. A silence goes by the events' own times.")), form, feed);
  setTitle("Silences");
  return async () => {
    const { silences } = await get("silences", { limit: 1000 });
    fill(feed, silences.length ? silences.map(silenceCard) : emptyCard("There are no silences."));
  };
}
