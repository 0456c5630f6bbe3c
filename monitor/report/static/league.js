// The top of the page of matches or races: the table, the ratings over time, and a forecast.
"use strict";

function movement({ move, places }) {
  const sign = Math.abs(move) < 0.005 ? "" : move > 0 ? "+" : "−";
  const place = places ? el(places > 0 ? "span.good" : "span.bad", null, ` ${places > 0 ? "▲" : "▼"}${Math.abs(places)}`) : null;
  return [`${sign}${Math.abs(move).toFixed(2)}`, place];
}

// A match's result is a word, and a race's is a place, which is 0 for a starter who did not finish.
function formOf(results) {
  if (typeof results[0] === "number") return el("span.nowrap", null, results.map((place) => place || "–").join(" "));
  return el("span.form", { role: "img", "aria-label": results.join(", ") }, results.map((result) => el(`i.${result}`, null, result[0].toUpperCase())));
}

function ratingsTable(label, heading, teams) {
  const rows = teams.map((team, k) => [k + 1, el("span.name", null, team.name), [figure(team.rating), el("span.muted.doubt", null, ` ±${figure(team.doubt)}`)], formOf(team.form), movement(team)]);
  return scrolling(label, table(["#", heading, "Rating", "Form", "Move"], rows));
}

function leagueTable(picture) {
  const shown = picture.active > picture.table.length ? ` The top ${picture.table.length} of ${count(picture.active)} are shown.` : "";
  const form = picture.teams ? `the last ${picture.form_over} places, with – for not finishing` : `the last ${picture.form_over} results`;
  const teams = picture.teams?.length > 0 && [el("h2", null, "Teams"), el("small", null, "A competitor's rating includes its team's. A team's place is its best."), ratingsTable("Teams", "Team", picture.teams)];
  return [el("h2", null, "Ratings today"),
    el("small", null, `Zero is the average. The order is by rating less its ± margin, so a newcomer must prove itself. Form is ${form}, oldest first, and the move is what they did to rating and place.${shown}`),
    ratingsTable("Ratings", picture.teams ? "Competitor" : "Team", picture.table), teams];
}

// Returns a function that draws a view into `root`.
function leagueSection(root, ask, races) {
  const [standings, chips] = [el("section.card.standings"), el("div.controls")];
  const adder = el("select", { "aria-label": "Add a team to the chart" });
  root.append(standings);
  const chart = chartCard(root, "Ratings over time", "Each ▼ is an alert about one of these teams; point at it to read it.", true, el("div.controls", null, chips, adder));
  const forecast = forecastCard(root, ask, races);
  let [latest, chosen] = [];
  const redraw = () => {
    const known = latest.picture.history.teams.map((team) => team.name);
    const subject = latest.changes.find((change) => change.id && change.id === latest.chosen)?.drivers[0]?.name;
    const names = (chosen ?? [...new Set([subject, ...known])].filter(Boolean).slice(0, 3)).filter((name) => known.includes(name));
    fill(chips, names.map((name) => el("button.name", { value: name, "aria-label": `Remove ${name}` }, `${name} ✕`)));
    fill(adder, el("option", { value: "" }, "Add a team"), known.filter((name) => !names.includes(name)).sort().map((name) => el("option", { value: name }, name)));
    draw(chart, ratingsChart(latest, names));
  };
  const shown = () => [...chips.children].map((chip) => chip.value);
  chips.addEventListener("click", ({ target }) => { chosen = shown().filter((name) => name !== target.value); redraw(); });
  adder.addEventListener("change", () => { chosen = [...shown(), adder.value]; redraw(); });
  return (view) => {
    latest = view;
    fill(standings, leagueTable(view.picture));
    redraw();
    forecast(view);
  };
}
