// Draws an alert, as an entry in a list or in full with its evidence.
"use strict";

function spanWords(events, seconds) {
  const units = [["year", 31557600], ["month", 2629800], ["day", 86400], ["hour", 3600], ["minute", 60], ["second", 1]];
  if (!seconds) return plural(Math.round(events), "event");
  const [unit, length] = units.find(([, size]) => seconds >= 2 * size) ?? units.at(-1);
  return plural(Math.round(seconds / length), unit);
}

// A rarity that is longer than the stream's history is extrapolated, so the words give only that history.
function rarityWords({ events, seconds, histories }) {
  if (histories > 1) return `The largest in the ${spanWords(events / histories, seconds && seconds / histories)} seen before it`;
  return `One so large about every ${spanWords(events, seconds)}`;
}

function tags(change) {
  const word = change.withdrawn ? "withdrawn" : change.ended ? "ended" : change.open ? "going on" : change.revised && "revised";
  return [
    change.kind && el("span.tag", null, change.kind), change.severity === "warning" && el("span.tag.warning", null, "warning"),
    word && el(change.open ? "span.tag.open" : "span.tag", null, word),
  ];
}

function factsOf(change) {
  const [low, high] = change.interval.map((index, k) => when(change.interval_time[k], index));
  return [
    low !== high && `Between ${low} and ${high}.`,
    change.detected_index && `Raised ${when(change.detected_time, change.detected_index)}.`,
    typeof change.p_value === "number" && (change.p_value < 1e-4 ? "p < 0.0001." : `p = ${change.p_value.toPrecision(2)}.`),
  ].filter(Boolean).join(" ");
}

// What an alert or an incident is about, in a few words.
function headingOf({ kind, subject, size, stream }) {
  if (kind === "group") return `${size?.accounts ? plural(size.accounts, "account") : "A group"}${subject ? ` on ${subject}` : ""}`;
  if (subject) return subject;
  const what = capitalised(kind ?? "change");
  return stream && stream !== "default" ? `${what} in ${stream}` : what;
}

// A summary in which the subject is a link. A name that is a number is left alone, since it may be one of the figures.
function linkedSummary(change) {
  const { summary, subject } = change;
  const at = subject && !/^[\d.,]+$/.test(subject) ? ` ${summary}`.indexOf(` ${subject}`) : -1;
  const isWord = at >= 0 && /^[.,:;']?s?(\s|$)/.test(summary.slice(at + subject.length));
  return isWord ? [summary.slice(0, at), named(subject, change), summary.slice(at + subject.length)] : summary;
}

function changeItem(change, { linked, detailed }) {
  const moment = when(change.time, change.index);
  const rarity = change.rarity && !change.withdrawn && `${rarityWords(change.rarity)}. `;
  return el(change.withdrawn ? "article.change.withdrawn" : "article.change", change.id ? { id: change.id } : null,
    el("h3", null, linked ? el("a", { href: `/alerts/${change.id}` }, headingOf(change)) : headingOf(change), tags(change)),
    el("p", null, linkedSummary(change), change.withdrawn && ` ${change.withdrawn}`),
    el("small", null, `${moment}. `, rarity, detailed && factsOf(change)),
    detailed && (change.evidence ? foldedEvidence(change) : driverTable(change)));
}

function shareRow({ name, before, after }, note, about) {
  const arrow = before === null || percent(before) === percent(after) ? "" : after > before ? "\u00a0▲" : "\u00a0▼";
  return [el("span.name", null, named(name, about?.stream ? about : undefined), note && el("span.muted", null, note)), before === null ? "" : percent(before), percent(after) + arrow];
}

function driverTable(change) {
  const { drivers } = change;
  const races = unit(change.model) === "race";
  if (!drivers.length) return null;
  const teams = drivers[0].role === "team";
  const rows = drivers.map((driver) => shareRow(driver, !teams && (driver.role === "target" ? " received" : " sent"), change));
  return table(teams ? [races ? "Share of rivals beaten" : "Share of points", "Expected", "Taken"] : ["Share of edges", "Before", "After"], rows);
}

const whoTable = (change) => (change.members ? partyTable({ parties: change.drivers, parties_title: "Targets" }) : driverTable(change));

function accountCard(change) {
  if (!change?.top_accounts?.length) return null;
  const tables = Object.entries({ target: "Received most", source: "Sent most" }).map(([role, title]) => {
    const rows = change.top_accounts.filter((account) => account.role === role).map((account) => shareRow(account));
    return rows.length > 0 && table([title, "Before", "After"], rows);
  });
  return el("section.card", null, el("h2", null, "Top accounts"),
    el("small", null, `Shares of the edges either side of the change at ${when(change.time, change.index)}.`),
    el("div.pair", null, tables));
}

function exampleTable(examples) {
  const timed = examples.some((event) => event.time);
  const kind = "place" in examples[0] ? "Race" : examples[0].result ? "Match" : "Edge";
  const verbs = { won: " beat ", drew: " drew with ", lost: " lost to " };
  const words = (event) => (kind === "Race"
    ? [named(event.first), ...(event.second ? [" for ", named(event.second)] : []), event.place ? `: place ${event.place}` : ": did not finish"]
    : [named(event.first), verbs[event.result] ?? " → ", named(event.second), event.margin ? ` by ${Math.abs(event.margin)}` : null]);
  const columns = [...new Set(examples.flatMap((event) => Object.keys(event.fields ?? {})))];
  const identified = examples.some((event) => event.id || event.link);
  const rows = examples.map((event) => [
    ...(timed ? [el("span.nowrap", null, event.time ? when(event.time) : "")] : []),
    el("span.name", null, ...words(event)),
    ...columns.map((name) => el("span.name", null, event.fields?.[name])),
    ...(identified ? [el("span.name", null, outside(event.link, event.id ?? (event.link && "Open")))] : []),
  ]);
  return el("div.events", null, table([...(timed ? ["When"] : []), kind, ...columns, ...(identified ? ["Id"] : [])], rows));
}

function breakdownTable({ breakdown }) {
  const row = ({ field, value, before, after }) => [el("span.name", null, el("span.muted", null, `${field} `), value), percent(before), percent(after) + (after > before ? "\u00a0▲" : "\u00a0▼")];
  return breakdown && table(["Share of events", "Before", "In the alert"], breakdown.map(row));
}

function partyTable({ parties, parties_title: title }) {
  return parties.length > 0 && table([title, "Edges"], parties.map((party) => [el("span.name", null, named(party.name)), count(party.events)]));
}

const EVIDENCE_NOTES = {
  volume: "The band is what the same hours brought on earlier days.",
  rating: "Zero is the average team. Each mark is a match: ▲ won, ● drew, ▼ lost.",
  places: "Zero is the average starter. Each mark is a race: ▲ won, ● finished, ▼ did not finish.",
};
const evidenceTitle = ({ evidence }) => (evidence.acts ? "Who acted when" : evidence.title);
const evidenceNote = (change) => change.evidence.acts ? ACTS_NOTE : [EVIDENCE_NOTES[change.evidence.places ? "places" : change.evidence.measure], "The change is at the upright line."].filter(Boolean).join(" ");

// A report has no page for each alert, so there the evidence unfolds in place.
function foldedEvidence(change) {
  const chart = el("div.chart", { role: "img", "aria-label": `Chart: ${evidenceTitle(change)}` });
  const { examples } = change.evidence;
  const folded = el("details.evidence", null, el("summary", null, "Evidence"),
    el("div.stack", null, el("small", null, `${evidenceTitle(change)}. ${evidenceNote(change)}`), chart,
      change.members && memberList(change), whoTable(change), partyTable(change.evidence), breakdownTable(change.evidence), examples.length > 0 && exampleTable(examples)));
  folded.addEventListener("toggle", () => folded.open && draw(chart, evidenceChart(change)));
  return folded;
}

function statusTile(change) {
  const stopped = change.end_time ? `Stopped at ${when(change.end_time)}. ` : "";
  const closed = change.closed_index && `${stopped}Said at ${when(change.closed_time, change.closed_index)}`;
  if (change.withdrawn) return tile("Has it ended?", "Withdrawn", change.withdrawn);
  if (change.ended) return tile("Has it ended?", "Yes", closed);
  const turn = change.reversed_by;
  if (turn) return tile("Has it ended?", "Yes", [`A ${turn.kind} followed, from `, el("a", { href: `/alerts/${turn.id}` }, when(turn.time, turn.index))]);
  return change.open ? tile("Has it ended?", el("span.bad", null, "Still going on"), "A word follows when it is over") : tile("Has it ended?", "No end seen", "It counts as a lasting change");
}

// Returns a function that draws an alert's stored evidence into `root`, around the elements `answers` and `events`.
function alertSection(root, answers, events) {
  const [head, picture, rest, facts] = [0, 1, 2, 3].map(() => el("div.stack"));
  root.append(head, answers, picture, rest, events, facts);
  let chart;
  return (change) => {
    const { evidence } = change;
    fill(head, el("div.card.chosen", null, el("h2", null, when(change.time, change.index), tags(change)),
      el("p.lead", null, linkedSummary(change))));
    const who = [whoTable(change), evidence && partyTable(evidence)].filter(Boolean);
    fill(rest,
      change.members && el("section.card", null, el("h2", null, plural(change.members.length, "member")), memberList(change)),
      el("div.pair.wide", null,
        who.length > 0 && el("section.card", null, el("h2", null, "Who took part"), who),
        evidence?.breakdown && el("section.card", null, el("h2", null, "What moved most"), breakdownTable(evidence))));
    fill(facts,
      el("div.tiles", null,
        change.rarity && tile("How rare is it?", rarityWords(change.rarity), "Roughly, judged from this stream's past"),
        statusTile(change), el("div.card", null, el("small", null, "When, in UTC"), el("span", null, factsOf(change)))),
      accountCard(change));
    if (!evidence) return;
    chart ??= chartCard(picture, evidenceTitle(change), evidenceNote(change), evidence.acts ? true : "medium");
    draw(chart, evidenceChart(change));
  };
}
