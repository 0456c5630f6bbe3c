// Helpers for all charts, and the charts of the model. A chart function returns [traces, layout] for Plotly.react.
"use strict";

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
// Plotly interprets some HTML in labels, so text must be escaped.
const escaped = (text) => text.replace(/[&<>%]/g, (c) => `&#${c.charCodeAt(0)};`);
const label = (text) => escaped(text.length > 24 ? `${text.slice(0, 23)}…` : text);
const wrapped = (text) => text.slice(0, 240).match(/.{1,44}(?:\s|$)|.{44}/gs).map(escaped).join("<br>");
const narrow = () => matchMedia("(max-width: 640px)").matches;
const DASHES = ["solid", "dash", "dot", "dashdot", "longdash", "longdashdot"];

// The x axis is event time if every segment has a time, and otherwise the event index.
function axisOf(view) {
  const timed = view.segments.every((segment) => segment.start_time && segment.end_time);
  return { timed, x: (time, index) => (timed ? time?.replace("Z", "") : index) };
}

function layout(xaxis, yaxis, extra) {
  const axis = { gridcolor: colour("line"), linecolor: colour("line"), zeroline: false, automargin: true };
  return {
    paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)", uirevision: 1, showlegend: false,
    font: { color: colour("muted"), family: getComputedStyle(document.body).fontFamily, size: 12 },
    margin: { l: 46, r: 8, t: 8, b: 24 }, dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("line"), font: { color: colour("ink") } },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: { ...axis, ...xaxis }, yaxis: { ...axis, fixedrange: true, ...yaxis }, ...extra,
  };
}

function timeLayout(view, yaxis, extra = {}) {
  const { timed, x } = axisOf(view);
  const whole = { yref: "paper", y0: 0, y1: 1, layer: "below" };
  const faint = view.changes.length > 8 ? 0.45 : 1;
  const shapes = view.changes.filter((change) => !change.withdrawn).flatMap((change) => {
    const at = x(change.time, change.index);
    const [x0, x1] = change.interval.map((index, k) => x(change.interval_time[k], index) ?? at);
    const chosen = change.id && change.id === view.chosen;
    return [
      { ...whole, type: "rect", x0, x1, fillcolor: colour("change"), opacity: 0.13 * faint, line: { width: 0 } },
      { ...whole, type: "line", name: change.id, x0: at, x1: at, opacity: chosen ? 1 : faint, line: { color: colour("change"), width: chosen ? 3 : 1, dash: chosen ? "solid" : "dot" } },
    ];
  });
  const [first, last] = [view.segments[0], view.segments.at(-1)];
  const range = [x(first.start_time, first.start), x(last.end_time, last.end)];
  const xaxis = { type: timed ? "date" : "linear", showgrid: false, range, ticks: "outside", tickcolor: colour("line"), tickangle: 0, nticks: narrow() ? 4 : 8 };
  return layout(xaxis, yaxis, { ...extra, shapes: [...shapes, ...(extra.shapes ?? [])] });
}

// Draws one level per segment. `pick` returns a segment's estimate, if it has one.
function steps(view, pick, field) {
  const { x } = axisOf(view);
  const ends = view.segments.flatMap((s) => [[x(s.start_time, s.start), s], [x(s.end_time, s.end), s]]);
  return { x: ends.map(([at]) => at), y: ends.map(([, s]) => pick(s)?.[field] ?? null), mode: "lines" };
}

function band(low, high) {
  const common = { mode: "lines", line: { width: 0 }, hoverinfo: "skip", showlegend: false };
  return [{ ...low, ...common }, { ...high, ...common, fill: "tonexty", fillcolor: `${colour("accent")}30` }];
}

function signalChart(view, name) {
  const { x } = axisOf(view);
  const pick = (part) => part.estimates[name];
  const points = view.points.filter(pick);
  const format = SHARES.includes(name) ? ".1%" : ".3f";
  const local = {
    x: points.map((p) => x(p.time, p.index)), y: points.map((p) => pick(p).value), mode: "markers",
    marker: { color: colour("muted"), size: 4, opacity: 0.7 }, hovertemplate: `%{x}<br>a short stretch: %{y:${format}}<extra></extra>`,
  };
  const level = { ...steps(view, pick, "value"), line: { color: colour("accent"), width: 2.5 }, hovertemplate: `%{x}<br>segment: %{y:${format}}<extra></extra>` };
  const [low, high] = ["low", "high"].map((field) => steps(view, pick, field));
  const yaxis = { range: readableRange([...level.y, ...local.y], level.y, [...low.y, ...high.y]), tickformat: SHARES.includes(name) ? ".0%" : "" };
  return [[...band(low, high), local, level], timeLayout(view, yaxis)];
}

// A short segment can have an extreme estimate or interval. That may fall outside the axis, so the rest stays readable.
function readableRange(values, levels, bounds) {
  const sorted = values.filter((value) => value !== null).sort((a, b) => a - b);
  const [low, high] = [0.04, 0.96].map((share) => sorted[Math.round(share * (sorted.length - 1))]);
  const reach = 1.5 * (high - low) || Infinity;
  const shown = [low, high, ...[...levels, ...bounds].filter((v) => v !== null && v > low - reach && v < high + reach)];
  const [least, most] = [Math.min(...shown), Math.max(...shown)];
  const room = 0.1 * (most - least) || 0.1;
  return [least - room, most + room];
}

// Picks the teams that drove the latest changes, and then the strongest.
function strengthChart(view) {
  const standing = view.changes.filter((change) => !change.withdrawn);
  const chosen = standing.filter((change) => change.id && change.id === view.chosen);
  const movers = [...chosen, ...standing.slice(-3).reverse()].map((change) => change.drivers[0]?.name);
  const names = [...new Set([...movers, ...view.segments.at(-1).teams.map((team) => team.name)])].filter(Boolean).slice(0, narrow() || standing.length > 8 ? 3 : 5);
  const palette = colour("series").split(" ");
  const traces = names.map((name, k) => ({
    ...steps(view, (segment) => segment.teams.find((team) => team.name === name), "value"),
    name: label(name), line: { color: palette[k], dash: DASHES[k], width: 2 }, hovertemplate: "%{x}<br>%{y:.2f}",
  }));
  return [traces, timeLayout(view, { zeroline: true, zerolinecolor: colour("muted") }, { showlegend: true })];
}

function lineChart(view, points, yaxis, threshold) {
  const { x } = axisOf(view);
  const line = { x: points.map((p) => x(p.time, p.index)), y: points.map((p) => p.value), mode: "lines", line: { color: colour("accent"), width: 1.5 }, hovertemplate: "%{x}<br>%{y}<extra></extra>" };
  if (threshold === undefined) return [[line], timeLayout(view, { rangemode: "tozero", ...yaxis })];
  const across = { xref: "paper", x0: 0, x1: 1, y0: threshold, y1: threshold };
  const shapes = [{ ...across, type: "line", line: { color: colour("ink"), width: 1, dash: "dash" } }];
  const annotations = [{ xref: "paper", x: 0, y: threshold, text: "threshold", showarrow: false, xanchor: "left", yanchor: "bottom", bgcolor: colour("card"), font: { color: colour("ink") } }];
  const top = Math.max(1.25 * threshold, ...line.y.map((value) => 1.05 * value));
  return [[line], timeLayout(view, { range: [0, top], ...yaxis }, { shapes, annotations })];
}

function degreeChart(envelope) {
  const used = envelope.degrees.map((_, k) => k).filter((k) => envelope.degrees[k] > 0);
  const floor = Math.min(...[...envelope.observed, ...envelope.high].filter((value) => value > 0)) / 2;
  const series = (values, rows) => ({ x: rows.map((k) => envelope.degrees[k]), y: rows.map((k) => Math.max(values[k], floor)) });
  const simulated = used.filter((k) => envelope.high[k] > 0);
  const observed = { ...series(envelope.observed, used.filter((k) => envelope.observed[k] > 0)), mode: "markers", marker: { color: colour("ink"), size: 5 }, hovertemplate: "degree %{x}: %{y:.3g} accounts<extra></extra>" };
  const axis = (text) => ({ type: "log", dtick: 1, exponentformat: "power", title: { text } });
  return [[...band(series(envelope.low, simulated), series(envelope.high, simulated)), observed], layout(axis("Degree"), axis("Accounts"))];
}

// Appends a card to `root`, and returns the element for its chart. `size` is true for a tall chart, or "medium".
function chartCard(root, title, note, size, ...more) {
  const chart = el(size ? `div.chart.${size === true ? "tall" : size}` : "div.chart", { role: "img", "aria-label": `Chart: ${title}` });
  root.append(el("section.card", null, el("div", null, el("h2", null, title), el("small", null, note)), chart, more));
  return chart;
}

// A shape cannot be clicked, so one whose name is an alert's id gets a mark that can.
const marker = ({ name, x0 }) => ({
  name, x: x0, yref: "paper", y: 1, yanchor: "top", text: "▼", showarrow: false, captureevents: true, hovertext: "Open this alert",
  borderpad: 3, font: { color: colour("change"), size: 13 },
});

function draw(node, [traces, chartLayout]) {
  if (!window.Plotly) {
    fill(node, el("p.empty", null, "The charts could not be loaded. Trying again…"));
    // It never resolves, since nothing was drawn.
    return new Promise(() => {});
  }
  const isNew = !node.layout;
  if (isNew) node.replaceChildren();
  const marked = { ...chartLayout, annotations: [...(chartLayout.annotations ?? []), ...(chartLayout.shapes ?? []).filter((shape) => shape.name).map(marker)] };
  const drawn = Plotly.react(node, traces, marked, { displayModeBar: false, responsive: true, showTips: false });
  if (isNew) node.on("plotly_clickannotation", ({ annotation }) => annotation.name && linking.open(annotation.name));
  if (isNew) node.on("plotly_click", ({ points }) => points.filter((point) => (point.data.yaxis === "y2" || point.data.meta === "alerts") && point.customdata).slice(0, 1).forEach((point) => linking.open(point.customdata)));
  return drawn;
}
