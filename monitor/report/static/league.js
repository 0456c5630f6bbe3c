// The top of a league's page: its table, its ratings over time, and a forecast for any two teams.
"use strict";

function movement({ move, places }) {
  const sign = Math.abs(move) < 0.005 ? "" : move > 0 ? "+" : "−";
  const place = places ? el(places > 0 ? "span.good" : "span.bad", null, ` ${places > 0 ? "▲" : "▼"}${Math.abs(places)}`) : null;
  return [`${sign}${Math.abs(move).toFixed(2)}`, place];
}

function leagueTable(picture) {
  const form = (results) => el("span.form", { role: "img", "aria-label": results.join(", ") }, results.map((result) => el(`i.${result}`, null, result[0].toUpperCase())));
  const rows = picture.table.map((team, k) => [k + 1, el("span.name", null, team.name), [figure(team.rating), el("span.muted.doubt", null, ` ±${figure(team.doubt)}`)], form(team.form), movement(team)]);
  const shown = picture.active > rows.length ? ` The strongest of ${count(picture.active)} are shown.` : "";
  return [el("h2", null, "Ratings today"),
    el("small", null, `Zero is the average team. Form is the last ${picture.form_over} results, oldest first, and the move is what they did to rating and place.${shown}`),
    scrolling("Ratings", table(["#", "Team", "Rating", "Form", "Move"], rows))];
}

// `ask` resolves to the chances of a win, a draw and a loss, or to the reason why there is no forecast.
function forecastCard(root, ask) {
  const teams = el("datalist", { id: `teams-${document.querySelectorAll("datalist").length}` });
  const [first, second] = [0, 1].map(() => el("input", { list: teams.id, autocomplete: "off" }));
  const [neutral, answer] = [el("input", { type: "checkbox" }), el("div.stack", { "aria-live": "polite" })];
  root.append(el("section.card.forecast", null, el("h2", null, "Forecast"), teams,
    el("div.controls", null, el("label", null, "At home", first), el("label", null, "Away", second), el("label.check", null, neutral, "Neutral ground")), answer));
  const refresh = async () => {
    const asked = [first.value, second.value, neutral.checked];
    const chances = asked[0] && asked[1] ? await ask(...asked) : "Choose two teams.";
    if (asked.join() !== [first.value, second.value, neutral.checked].join()) return;
    if (typeof chances === "string") return fill(answer, el("p.muted", null, chances));
    const parts = [[`${asked[0]} wins`, "won"], ["Draw", "drew"], [`${asked[1]} wins`, "lost"]].map((part, k) => [...part, chances[k]]).filter(([, kind, chance]) => kind !== "drew" || chance >= 0.005);
    fill(answer, el("div.odds", { "aria-hidden": true }, parts.map(([, kind, chance]) => el(`i.${kind}`, { style: `flex: ${chance}` }))),
      el("div.row", null, parts.map(([text, , chance]) => el("span.name", null, `${text} `, el("strong", null, percent(chance))))));
  };
  for (const input of [first, second, neutral]) input.addEventListener("input", refresh);
  return (names) => {
    if (!teams.children.length) [first.value, second.value] = [names[0] ?? "", names[1] ?? ""];
    fill(teams, [...names].sort().map((name) => el("option", { value: name })));
    refresh();
  };
}

// Returns a function that draws a view into `root`.
function leagueSection(root, ask) {
  const [standings, chips] = [el("section.card.standings"), el("div.controls")];
  const adder = el("select", { "aria-label": "Add a team to the chart" });
  root.append(standings);
  const chart = chartCard(root, "Ratings over time", "Each ▼ is an alert about one of these teams; point at it to read it.", true, el("div.controls", null, chips, adder));
  const forecast = forecastCard(root, ask);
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
    forecast(view.forecasts?.teams ?? view.picture.table.map((team) => team.name));
  };
}
