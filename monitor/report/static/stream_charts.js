// Charts of a stream over time: volume, an account's share, and ratings.
"use strict";

const stamp = (time) => time?.replace("Z", "");

// The x axis is event time if all points have a time and most differ, and otherwise the event index.
// All the matches of a tournament may have one date, so for a rating two dates are enough.
function pointsAxis({ times, indices, measure }) {
  const timed = times.every(Boolean) && new Set(times).size > (measure === "rating" ? 1 : times.length / 2);
  const xaxis = { type: timed ? "date" : "linear", showgrid: false, ticks: "outside", tickcolor: colour("line"), tickangle: 0, nticks: narrow() ? 4 : 8, ...(!timed && { title: { text: "Events" } }) };
  return { xaxis, x: timed ? times.map(stamp) : indices, at: (time, index) => (timed ? stamp(time) : index) };
}

// Each value holds from its point to the next.
const stepped = (x, values) => ({ x, y: [...values, values.at(-1)], mode: "lines", line: { shape: "hv" } });

function measureTraces(series, x) {
  const volume = series.measure === "volume";
  const main = {
    ...stepped(x, series.values), line: { shape: "hv", color: colour("accent"), width: 1.5 },
    ...(!series.usual_low && { fill: "tozeroy", fillcolor: `${colour("accent")}26` }),
    hovertemplate: `%{x}<br>%{y:${volume ? ",.0f} an hour" : ".1%}"}<extra></extra>`,
  };
  const edge = (values) => ({ ...stepped(x, values), line: { shape: "hv", color: colour("muted"), width: 0.5 }, hoverinfo: "skip" });
  const usual = series.usual_low ? [edge(series.usual_low), { ...edge(series.usual_high), fill: "tonexty", fillcolor: `${colour("muted")}40` }] : [];
  return [[...usual, main], { rangemode: "tozero", tickformat: volume ? "~s" : ".1~%" }];
}

function ratingTraces({ values, places, opponents, results = places.map((place) => (place === 1 ? "won" : place ? "drew" : "lost")) }, x) {
  const looks = { won: ["triangle-up", "good"], drew: ["circle", "muted"], lost: ["triangle-down", "bad"] };
  const marker = { size: 9, symbol: results.map((result) => looks[result][0]), color: results.map((result) => colour(looks[result][1])) };
  const text = results.map((result, k) => (places ? (places[k] ? `place ${places[k]}` : "did not finish") : `${result} against ${label(opponents[k])}`));
  const trace = { x, y: values, text, marker, mode: "lines+markers", line: { color: colour("accent"), width: 1.5 }, hovertemplate: "%{x}<br>%{text}<br>rating %{y:.2f}<extra></extra>" };
  return [[trace], { zeroline: true, zerolinecolor: colour("muted") }];
}

function evidenceChart(change) {
  const { evidence } = change;
  if (evidence.acts) return actsChart(evidence.acts, change.members);
  const { xaxis, x, at } = pointsAxis(evidence);
  const [traces, yaxis] = (evidence.measure === "rating" ? ratingTraces : measureTraces)(evidence, x);
  const start = at(change.time, change.index);
  const shapes = start === undefined ? [] : [{ type: "line", yref: "paper", y0: 0, y1: 1, x0: start, x1: start, line: { color: colour("change"), width: 2 } }];
  return [traces, layout(xaxis, yaxis, { shapes })];
}

// Each incident in view is shaded from its first alert to its last. A marker at its rarest alert describes it.
function incidentMarks(changes, { x, at }, chosen) {
  const groups = new Map();
  for (const change of changes.filter((each) => !each.withdrawn)) {
    const key = change.incident ?? change.index;
    groups.set(key, [...(groups.get(key) ?? []), change]);
  }
  const placed = (change) => at(change.time, change.index);
  const shown = [...groups.values()].map((all) => {
    const own = all.filter((change) => placed(change) >= x[0] && placed(change) <= x.at(-1)).sort((a, b) => a.index - b.index);
    const ends = own.length > 1 && [placed(own[0]), placed(own.at(-1))];
    own.sort((a, b) => (b.rarity?.events ?? 0) - (a.rarity?.events ?? 0));
    return own.length > 0 && { own, ends, place: placed(own[0]) };
  }).filter(Boolean);
  const picked = shown.map(({ own }) => own.some((change) => change.id && change.id === chosen));
  const words = ({ own }) => wrapped(own[0].summary) + (own.length > 1 ? `<br>and ${plural(own.length - 1, "more alert")}` : "");
  const trace = {
    x: shown.map(({ place }) => place), y: shown.map(() => 1), yaxis: "y2", text: shown.map(words), customdata: shown.map(({ own }) => own[0].id),
    mode: "markers", showlegend: false, cliponaxis: false, marker: { symbol: "triangle-down", size: picked.map((own) => (own ? 16 : 10)), color: colour("change") }, hovertemplate: "%{text}<extra></extra>",
  };
  const shapes = shown.map(({ place }, k) => ({ type: "line", layer: "below", yref: "paper", y0: 0, y1: 1, x0: place, x1: place, opacity: picked[k] ? 1 : 0.3, line: { color: colour("change"), width: picked[k] ? 2 : 1 } }));
  shapes.push(...shown.filter(({ ends }) => ends).map(({ ends: [x0, x1] }) => ({ type: "rect", layer: "below", yref: "paper", y0: 0, y1: 1, x0, x1, fillcolor: colour("change"), opacity: 0.08, line: { width: 0 } })));
  return [trace, { shapes, yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true } }];
}

function streamChart(view, series) {
  const axis = pointsAxis(series);
  const [traces, yaxis] = measureTraces(series, axis.x);
  const [marks, extra] = incidentMarks(view.changes, axis, view.chosen);
  const range = [0, 1.12 * Math.max(...series.values) || 1];
  return [[...traces, marks], layout({ ...axis.xaxis, range: [axis.x[0], axis.x.at(-1)] }, { ...yaxis, range }, extra)];
}

// The shares of the edges by how their targets were chosen, stacked.
function mechanismChart(view) {
  const { mechanisms } = view.picture;
  const { xaxis, x } = pointsAxis(mechanisms);
  const palette = [colour("muted"), ...colour("series").split(" ")];
  const order = ["self", "degree", "trending", "new", "repeat", "reply", "uniform"];
  const traces = order.map((name, k) => ({
    ...stepped(x, mechanisms.shares[name]), name: view.meanings[name], stackgroup: "shares",
    line: { shape: "hv", width: 0 }, fillcolor: palette[k], hovertemplate: "%{y:.0%}",
  })).filter((trace) => Math.max(...trace.y) >= 0.005);
  return [traces, layout(xaxis, { range: [0, 1], tickformat: ".0%" }, { showlegend: true, hovermode: "x unified" })];
}

function sparkline(spark) {
  if (!spark?.values.length) return null;
  const values = spark.values.length > 1 ? spark.values : [...spark.values, ...spark.values];
  const [low, high] = [spark.from_zero ? 0 : Math.min(...values), Math.max(...values)];
  const points = values.map((value, k) => `${(140 * k) / (values.length - 1)},${(34 - (30 * (value - low)) / (high - low || 1)).toFixed(1)}`).join(" ");
  const [chart, line] = ["svg", "polyline"].map((name) => document.createElementNS("http://www.w3.org/2000/svg", name));
  for (const [name, value] of Object.entries({ class: "spark", viewBox: "0 0 140 36", role: "img", "aria-label": `Chart: ${spark.title}` })) chart.setAttribute(name, value);
  line.setAttribute("points", points);
  chart.append(line);
  return [chart, el("small.name", null, spark.title)];
}
