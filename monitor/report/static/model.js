// The section of a stream's page on its fitted model: parameters, segments and diagnostics.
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

const MISFIT = "No estimate";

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
  return el("section.card.figures", null, el("h2", null, "Strengths in this segment"),
    el("small", null, `From the ${plural(now.end - now.start, "match")} since ${when(now.start_time, now.start)}.${shown}`),
    scrolling("Strengths", table(header, rows)));
}

function mechanismCard(view) {
  const segments = view.segments.filter((segment) => segment.mechanisms);
  if (!segments.length) return null;
  const names = Object.keys(segments[0].mechanisms).filter((name) => segments.some((segment) => segment.mechanisms[name].high >= 0.005));
  const whole = (share) => `${Math.round(100 * share)}%`;
  const cell = (share) => [whole(share.value), el("small", null, `${whole(share.low)} to ${whole(share.high)}`)];
  const rows = segments.map((segment) => [when(segment.start_time, segment.start), ...names.map((name) => cell(segment.mechanisms[name]))]);
  return el("section.card.figures", null, el("h2", null, "Where edges went in each segment"),
    el("small", null, "Shares of the edges, with 95% intervals."),
    scrolling("Where edges went", table(["From", ...names.map((name) => view.meanings[name])], rows)));
}

function segmentCard(view) {
  const names = [...new Set(view.segments.flatMap((segment) => [...Object.keys(segment.estimates), ...segment.misfits]))]
    .filter((name) => view.segments.some((segment) => segment.estimates[name]?.value || segment.misfits.includes(name)));
  const league = unit(view.model) !== "edge";
  const cell = (name, e) => e && [worded(name, e.value), el("small", null, `${worded(name, e.low)} to ${worded(name, e.high)}`)];
  const rows = view.segments.map((segment) => [
    when(segment.start_time, segment.start), count(segment.end - segment.start), el("span", { title: segment.fit?.reason ?? "" }, segment.fit?.verdict ?? ""),
    ...names.map((name) => (segment.misfits.includes(name) ? el("span.muted", null, MISFIT) : cell(name, segment.estimates[name]))),
    ...(league ? [segment.teams.slice(0, 3).map((team) => `${team.name} ${figure(team.value)}`).join(", ")] : []),
  ]);
  const header = ["From", "Events", "Fit", ...names.map((name) => titled(view, name)), ...(league ? ["Strongest"] : [])];
  return el("section.card.figures", null, el("h2", null, "Segments"),
    el("small", null, "The stretches between changes, with 95% intervals."), scrolling("Segments", table(header, rows)));
}

// Each entry is a title, a note, the chart, and whether the chart is tall.
function chartsOf(view) {
  const charts = [];
  if (unit(view.model) !== "edge") charts.push(["Strengths by segment", "Zero is the average team. A lead of 1 wins 73% of the time.", strengthChart(view), true]);
  for (const name of Object.keys(READINGS)) {
    const gaps = view.segments.some((segment) => segment.misfits.includes(name)) ? " Where the line is missing, the model does not fit." : "";
    if (view.segments.some((segment) => segment.estimates[name])) charts.push([titled(view, name), READINGS[name] + gaps, signalChart(view, name)]);
  }
  const evidence = view.points.filter((point) => "evidence" in point).map((point) => ({ ...point, value: point.evidence }));
  if (evidence.length) {
    // Other signals have thresholds of their own.
    const own = view.changes.filter((change) => unit(view.model) !== "edge" || change.signals.some((name) => name in (view.dispersion ?? {})));
    const raised = own.map((change) => ({ index: change.detected_index, time: change.detected_time, value: 1 }));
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

function fitTile(view) {
  const { fit } = view.segments.at(-1);
  return fit && tile("The model's fit", fit.verdict[0].toUpperCase() + fit.verdict.slice(1), fit.reason);
}

function modelTiles(view) {
  if (!view.dispersion) return null;
  const noise = Math.max(1, ...Object.values(view.dispersion));
  return [
    el("div.card", null, el("small", null, "Evidence of a change in the model"), gauge(view.evidence_ratio)),
    tile("Noise that alerts allow for", noise > 1 ? `${noise.toFixed(1)} × the model's` : "The model's own", noise > 1 ? "The threshold is raised to match" : "The threshold is not raised"),
  ];
}

// Returns a function that draws a view into `root`. The charts are drawn only once the section is opened.
function modelSection(root, open) {
  const [tiles, charts, key, tables] = [el("div.tiles"), el("div.pair.wide"), el("p.muted"), el("div.stack")];
  const [lead, shares] = [el("div.stack"), el("div.stack")];
  const section = el("details.model", open ? { open: "" } : null,
    el("summary", null, el("h2", null, "The model"), el("small", null, "Parameters, segments and diagnostics")),
    el("div.stack", null, lead, shares, tiles, charts, key, tables));
  const cards = new Map();
  let latest;
  const show = (view) => {
    latest = view;
    if (!section.open || !view?.segments.length) return;
    if (view.picture?.mechanisms) {
      const note = "The share of the edges by how the sender seems to have chosen the target.";
      draw(lead.querySelector(".chart") ?? chartCard(lead, "Where edges go", note, true), mechanismChart(view));
    }
    fill(shares, mechanismCard(view));
    fill(tiles, fitTile(view), modelTiles(view), view.segments.at(-1).misfits.map((name) => tile(titled(view, name), MISFIT, "Its estimate is at the end of its range")));
    fill(tables, unit(view.model) !== "edge" && ratingCard(view), accountCard(view.changes.findLast((change) => !change.withdrawn)), segmentCard(view));
    fill(key, "Dotted upright lines are changes, shaded over where they may lie. Level lines are segment estimates in their 95% band; dots are short stretches. ",
      axisOf(view).timed ? "Times are UTC." : "The axis counts events.");
    // Every card is placed before any is drawn, since a chart takes the width that its card has at the time.
    const wanted = chartsOf(view);
    const added = wanted.filter(([title]) => !cards.has(title));
    for (const [title, note, , tall] of added) cards.set(title, chartCard(charts, title, note, tall));
    for (const [title, , chart] of wanted) draw(cards.get(title), chart).then((node) => added.length && Plotly.Plots.resize(node));
  };
  section.addEventListener("toggle", () => show(latest));
  root.append(section);
  return show;
}
