// One stream's page, for the dashboard and the report alike.
"use strict";

const READINGS = {
  delta: "Lower means that popular accounts draw more of the new edges.",
  delta_in: "Lower means that popular accounts draw more of the new edges.",
  delta_out: "Lower means that a few busy accounts send more of the edges.",
  alpha: "The share of edges that a first-time account sends to a known one.",
  gamma: "The share of edges that a known account sends to one never seen before.",
  home_advantage: "What playing at home adds to a team's strength.",
  draw: "Between equal teams on neutral ground.",
};

function rarityWords({ events, seconds }) {
  const units = [["year", 31557600], ["month", 2629800], ["day", 86400], ["hour", 3600], ["minute", 60], ["second", 1]];
  if (!seconds) return plural(events, "event");
  const [unit, length] = units.find(([, size]) => seconds >= 2 * size) ?? units.at(-1);
  return plural(Math.round(seconds / length), unit);
}

function changeItem(change, { linked, detailed }) {
  const moment = when(change.time, change.index);
  const [low, high] = change.interval.map((index, k) => when(change.interval_time[k], index));
  const tag = change.withdrawn ? "withdrawn" : change.ended ? "ended" : change.revised && "revised";
  const facts = [
    low !== high && `Between ${low} and ${high}.`,
    change.detected_index && `Raised ${when(change.detected_time, change.detected_index)}.`,
    change.rarity && `This stream has one so large about every ${rarityWords(change.rarity)}.`,
    typeof change.p_value === "number" && (change.p_value < 1e-4 ? "p < 0.0001." : `p = ${change.p_value.toPrecision(2)}.`),
  ];
  return el(change.withdrawn ? "article.change.withdrawn" : "article.change", null,
    el("h3", null, linked ? el("a", { href: `/alerts/${change.id}` }, moment) : moment, tag && el("span.tag", null, tag)),
    el("p", null, change.summary, change.withdrawn && ` ${change.withdrawn}`),
    change.ended && el("p", null, change.ended),
    detailed && [el("small", null, facts.filter(Boolean).join(" ")), driverTable(change.drivers)]);
}

function shareRow({ name, before, after }, note) {
  const arrow = percent(before) === percent(after) ? "" : after > before ? "\u00a0▲" : "\u00a0▼";
  return [el("span.name", null, name, note && el("span.muted", null, note)), percent(before), percent(after) + arrow];
}

function driverTable(drivers) {
  if (!drivers.length) return null;
  const teams = drivers[0].role === "team";
  const rows = drivers.map((driver) => shareRow(driver, !teams && (driver.role === "target" ? " received" : " sent")));
  return table(teams ? ["Share of points", "Expected", "Taken"] : ["Share of edges", "Before", "After"], rows);
}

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

function ratingCard(view) {
  const [now, before] = [view.segments.at(-1), view.segments.at(-2)];
  const earlier = new Map(before?.teams.map((team) => [team.name, team]));
  const move = (team) => {
    const old = earlier.get(team.name);
    if (!old) return "";
    const clear = Math.abs(team.value - old.value) > Math.hypot(team.high - team.value, old.high - old.value);
    return clear ? el(team.value > old.value ? "span.good" : "span.bad", null, `${team.value > old.value ? "▲ rose" : "▼ fell"} ${figure(Math.abs(team.value - old.value))}`) : el("span.muted", null, "no clear move");
  };
  const rows = now.teams.map((team, k) => [k + 1, team.name, figure(team.value), `${figure(team.low)} to ${figure(team.high)}`, ...(before ? [move(team)] : [])]);
  const header = ["Rank", "Team", "Strength", "95% interval", ...(before ? ["Since the last change"] : [])];
  const shown = now.team_count > now.teams.length ? ` The strongest of ${count(now.team_count)} are shown.` : "";
  return el("section.card.figures", null, el("h2", null, "Ratings"),
    el("small", null, `From the ${plural(now.end - now.start, "match")} since ${when(now.start_time, now.start)}.${shown}`),
    scrolling("Ratings", table(header, rows)));
}

function segmentCard(view) {
  const names = [...new Set(view.segments.flatMap((segment) => Object.keys(segment.estimates)))]
    .filter((name) => view.segments.some((segment) => segment.estimates[name]?.value));
  const league = view.model === "bradley-terry";
  const cell = (name, e) => e && [worded(name, e.value), el("small", null, `${worded(name, e.low)} to ${worded(name, e.high)}`)];
  const rows = view.segments.map((segment) => [
    when(segment.start_time, segment.start), count(segment.end - segment.start),
    ...names.map((name) => cell(name, segment.estimates[name])),
    ...(league ? [segment.teams.slice(0, 3).map((team) => `${team.name} ${figure(team.value)}`).join(", ")] : []),
  ]);
  const header = ["From", "Events", ...names.map((name) => titled(view, name)), ...(league ? ["Strongest"] : [])];
  return el("section.card.figures", null, el("h2", null, "Segments"),
    el("small", null, "The stretches between changes, with 95% intervals."), scrolling("Segments", table(header, rows)));
}

// Each is a title, a note, the chart, and whether it is tall.
function chartsOf(view) {
  const charts = [];
  if (view.model === "bradley-terry") charts.push(["Strengths by segment", "Zero is the average team. A lead of 1 wins 73% of the time.", strengthChart(view), true]);
  for (const name of Object.keys(READINGS)) {
    if (view.segments.some((segment) => segment.estimates[name])) charts.push([titled(view, name), READINGS[name], signalChart(view, name)]);
  }
  const evidence = view.points.filter((point) => "evidence" in point).map((point) => ({ ...point, value: point.evidence }));
  if (evidence.length) {
    const raised = view.changes.map((change) => ({ index: change.detected_index, time: change.detected_time, value: 1 }));
    const points = [...evidence, ...raised].sort((a, b) => a.index - b.index);
    charts.push(["Evidence of a change", "An alert is raised when it reaches the threshold.", lineChart(view, points, { tickformat: ".0%" }, 1)]);
  }
  if (view.trace) charts.push(["Evidence of a change", "The method's statistic at each position.", lineChart(view, view.trace.points, {}, view.trace.threshold)]);
  if (view.share) charts.push(["Edges to big accounts", `The moving share that goes to accounts with more than ${view.share.degree} already.`, lineChart(view, view.share.points, { tickformat: ".0%" })]);
  for (const [side, envelope] of Object.entries(view.degrees ?? {})) {
    const note = "Dots are this network. If the model fits, they lie in the band of 20 simulated ones.";
    charts.push([`Accounts by edges ${side === "in" ? "received" : "sent"}`, note, degreeChart(envelope), true]);
  }
  return charts;
}

// Returns a function that draws a view into `root`, and may be called again with a newer one.
function streamPage(root, linked) {
  const [charts, parties, changes, segments] = [0, 1, 2, 3].map(() => el("div.stack"));
  const cards = new Map();
  const key = el("p.muted");
  root.append(el("div.columns", null, el("div.stack", null, charts, key, parties), changes), segments);
  return (view) => {
    const standing = view.changes.filter((change) => !change.withdrawn);
    const items = [...view.changes].reverse().map((change) => changeItem(change, { linked, detailed: !change.withdrawn }));
    const nothing = view.searched === false ? "One fit to the whole history; changes were not looked for." : "No change has been found.";
    const list = items.length ? scrolling("Changes", el("div.stack", null, items)) : el("p.empty", null, nothing);
    fill(changes, el("section.card.changes", null, el("h2", null, standing.length ? plural(standing.length, "change") : "Changes"), list));
    if (!view.segments.length) return;
    const picked = standing.find((change) => change.id && change.id === view.chosen) ?? standing.at(-1);
    fill(parties, view.model === "bradley-terry" ? ratingCard(view) : accountCard(picked));
    fill(segments, segmentCard(view));
    fill(key, "Dotted upright lines are changes, shaded over where they may lie. Level lines are segment estimates in their 95% band; dots are short stretches. ",
      axisOf(view).timed ? "Times are UTC." : "The axis counts events.");
    for (const [title, note, chart, tall] of chartsOf(view)) {
      if (!cards.has(title)) {
        cards.set(title, el(tall ? "div.chart.tall" : "div.chart", { role: "img", "aria-label": `Chart: ${title}. The tables hold its figures.` }));
        charts.append(el("section.card", null, el("div", null, el("h2", null, title), el("small", null, note)), cards.get(title)));
      }
      draw(cards.get(title), chart);
    }
  };
}
