// The top of the page of matches or races: the table, the ratings over time, the season ahead, and a forecast.
"use strict";

const TABLE_PAGE = 50;

// The page's choices. On the dashboard they are kept in the address, so that a reload or a link has them.
function choicesOf(live) {
  const kept = new URLSearchParams(live ? location.hash.slice(1) : "");
  const set = (key, values) => {
    kept.delete(key);
    for (const value of [values].flat()) kept.append(key, value);
    if (live) history.replaceState(history.state, "", `#${kept}`);
  };
  return { has: (key) => kept.has(key), get: (key) => kept.get(key) ?? "", all: (key) => kept.getAll(key).filter(Boolean), set };
}

// A desk answers a page's questions. Each answer is a promise of data, or of the reason why there is none.
function liveDesk(name) {
  const ask = (path, asked) => {
    const parameters = Object.entries(asked).flatMap(([key, values]) => [values].flat().map((value) => [key, value]));
    return get(path, parameters, true).catch(() => "The server did not answer.");
  };
  return {
    page: (asked) => ask("_league", { name, ...asked }),
    profile: (competitor) => ask(`streams/${encodeURIComponent(name)}/profile`, { name: competitor }),
    forecast: (asked) => ask(`streams/${encodeURIComponent(name)}/forecast`, asked),
    link: (competitor) => el("a.name", { href: `/competitor?${new URLSearchParams({ stream: name, name: competitor })}` }, competitor),
  };
}

function reportDesk({ pages, histories, outlook }) {
  const has = (name, text) => name.toLowerCase().includes(text.trim().toLowerCase());
  return {
    page: async ({ competition, search, cursor }) => {
      const page = pages.find((each) => each.competition === competition);
      const rows = page.table.filter((row) => has(row.name, search));
      return { ...page, table: rows.slice(cursor, cursor + TABLE_PAGE), total: rows.length, everyone: page.total };
    },
    profile: async (name) => {
      const near = histories.filter((each) => has(each.name, name));
      const found = near.find((each) => has(name, each.name));
      const hint = near.length ? `Did you mean ${near.slice(0, 5).map((each) => each.name).join(" or ")}?` : `It has ${histories.length} names.`;
      return found ?? `This report cannot chart ${name}. ${hint}`;
    },
    forecast: async (asked) => forecastFrom(outlook, pages[0].contexts, asked),
    link: (name) => el("span.name", null, name),
    names: histories.map((each) => each.name),
  };
}

// A match's result is a word, and a race's is a place, which is 0 for a starter who did not finish.
function formOf(results) {
  if (typeof results[0] === "number") return el("span.nowrap", null, results.map((place) => place || "–").join(" "));
  return el("span.form", { role: "img", "aria-label": results.join(", ") }, results.map((result) => el(`i.${result}`, null, result[0].toUpperCase())));
}

function ratingsTable(desk, title, heading, teams) {
  const move = (by) => `${Math.abs(by) < 0.005 ? "" : by > 0 ? "+" : "−"}${Math.abs(by).toFixed(2)}`;
  const rating = (team) => [figure(team.value), el("span.muted.doubt", null, ` ±${figure(team.high - team.value)}`)];
  const rows = teams.map((team) => [team.rank, desk.link(team.name), rating(team), formOf(team.form), move(team.move)]);
  return scrolling(title, table(["#", heading, "Rating", "Form", "Move"], rows));
}

// Returns a function that draws a page of the table. `changed` is called when the reader asks for another.
function standingsCard(root, desk, choices, changed) {
  const competition = el("select");
  const competitionLabel = el("label", null, "Competition", competition);
  const search = el("input", { type: "search" });
  const [back, on] = ["Previous", "Next"].map((text) => el("button", { hidden: "" }, text));
  const [note, body] = [el("small"), el("div.stack")];
  root.append(el("section.card.standings", null, el("h2", null, "Ratings today"), note,
    el("div.controls", null, competitionLabel, el("label", null, "Find a name", search), back, on), body));
  search.value = choices.get("search");
  const move = (cursor) => {
    choices.set("cursor", Math.max(cursor, 0));
    changed();
  };
  competition.addEventListener("input", () => { choices.set("competition", competition.value); move(0); });
  search.addEventListener("input", () => { choices.set("search", search.value); move(0); });
  back.addEventListener("click", () => move(Number(choices.get("cursor")) - TABLE_PAGE));
  on.addEventListener("click", () => move(Number(choices.get("cursor")) + TABLE_PAGE));
  return (page, races) => {
    if (typeof page === "string") return fill(body, el("p.empty", null, page));
    const cursor = Number(choices.get("cursor"));
    if (competition.length !== page.competitions.length + 1) {
      fill(competition, el("option", { value: "" }, "All"), page.competitions.map((name) => el("option", { value: name }, name)));
    }
    competition.value = choices.get("competition");
    competitionLabel.style.display = page.competitions.length > 1 ? "" : "none";
    back.hidden = !cursor;
    on.hidden = cursor + TABLE_PAGE >= page.total;
    const form = races ? "the last five places, with – for not finishing" : "the last five results";
    const size = page.total > TABLE_PAGE ? ` There are ${count(page.everyone ?? page.total)} in all.` : "";
    fill(note, `Zero is the average. The order is by rating less its ± margin, so a newcomer must prove itself. Form is ${form}, oldest first, and the move is what they did to the rating.${size}`);
    const rows = page.table.length ? ratingsTable(desk, "Ratings", races || page.of_people ? "Competitor" : "Team", page.table) : el("p.empty", null, "Nobody to show.");
    return fill(body, rows, page.teams.length > 0 && [el("h2", null, "Teams"),
      el("small", null, "A competitor's rating includes its team's. A team's place is its best."), ratingsTable(desk, "Teams", "Team", page.teams)]);
  };
}

const ABSENCE_MS = 365 * 86400e3;

// Lines break where a competitor was away for over a year. An alert is marked on its competitor's line.
function ratingsChart(profiles, changes, chosen) {
  const timed = profiles.every(({ history }) => history.every((point) => point.time));
  const x = ({ time, index }) => (timed ? stamp(time) : index);
  const palette = colour("series").split(" ");
  const traces = profiles.flatMap(({ name, history }, k) => {
    const isReturn = (point, at) => timed && at && new Date(point.time) - new Date(history[at - 1].time) > ABSENCE_MS;
    const points = history.flatMap((point, at) => (isReturn(point, at) ? [{ ...point, value: null }, point] : [point]));
    const shade = palette[k % palette.length];
    const line = {
      x: points.map(x), y: points.map((point) => point.value), name: label(name), mode: points.length > 20 ? "lines" : "lines+markers",
      line: { color: shade, width: 2, dash: DASHES[Math.floor(k / palette.length) % DASHES.length] }, hovertemplate: "%{x}<br>%{y:.2f}",
    };
    const own = changes.filter((change) => !change.withdrawn && change.drivers[0]?.name === name && history.length);
    const places = own.map((change) => history.find((point) => point.index >= change.index) ?? history.at(-1));
    const marker = {
      symbol: own.map(({ drivers: [driver] }) => (driver.after > driver.before ? "triangle-up" : "triangle-down")),
      size: own.map((change) => (change.id && change.id === chosen ? 18 : 12)), color: shade, line: { color: colour("ink"), width: 1 },
    };
    return [line, {
      x: places.map(x), y: places.map((point) => point.value), text: own.map((change) => wrapped(change.summary)), customdata: own.map((change) => change.id),
      meta: "alerts", mode: "markers", marker, showlegend: false, hovertemplate: "%{text}<extra></extra>",
    }];
  });
  const xaxis = { type: timed ? "date" : "linear", showgrid: false, tickangle: 0, nticks: narrow() ? 4 : 8, ...(!timed && { title: { text: "Events" } }) };
  return [traces, layout(xaxis, { zeroline: true, zerolinecolor: colour("muted") }, { showlegend: true, legend: { orientation: "h", x: 0, y: 1.03, yanchor: "bottom" } })];
}

const RATINGS_NOTE = "Zero is the average in the table at the time. ▲ and ▼ mark alerts about a rise and a fall; point at one to read it.";

// Returns a function that draws the chosen competitors, or else those that it is given.
function historyCard(root, desk, choices, listId) {
  const [chips, trouble] = [el("div.controls"), el("small", { "aria-live": "polite" })];
  const adder = el("input", { list: listId, autocomplete: "off", placeholder: "Add any name", "aria-label": "Add a name to the chart" });
  const chart = chartCard(root, "Ratings over time", RATINGS_NOTE, true, el("div.controls", null, chips, adder), trouble);
  let [latest, usual, shown] = [null, [], []];
  const wanted = () => (choices.has("chart") ? choices.all("chart") : usual);
  const redraw = async () => {
    const names = wanted();
    const profiles = await Promise.all(names.map(desk.profile));
    if (names.join() !== wanted().join()) return;
    const found = profiles.filter((profile) => typeof profile !== "string");
    shown = found.map((profile) => profile.name);
    fill(chips, shown.map((name) => el("button.name", { value: name, "aria-label": `Remove ${name}` }, `${name} ✕`)));
    draw(chart, ratingsChart(found, latest.changes, latest.chosen));
  };
  const choose = (names) => {
    choices.set("chart", names.length ? [...new Set(names)] : "");
    redraw();
  };
  chips.addEventListener("click", ({ target }) => choose(shown.filter((name) => name !== target.value)));
  adder.addEventListener("change", async () => {
    const profile = adder.value ? await desk.profile(adder.value) : "";
    fill(trouble, typeof profile === "string" && profile);
    if (typeof profile === "string") return;
    adder.value = "";
    choose([...shown, profile.name]);
  });
  return (view, names) => {
    latest = view;
    usual = names.length ? names : usual;
    return redraw();
  };
}

// Returns a function that draws a view into `root`.
function leagueSection(root, desk, live, races) {
  const choices = choicesOf(live);
  const known = el("datalist", { id: `names-${document.querySelectorAll("datalist").length}` });
  root.append(known);
  let latest;
  const question = () => ({ competition: choices.get("competition"), search: choices.get("search"), cursor: Number(choices.get("cursor")) });
  const refresh = async () => {
    const asked = question();
    const page = await desk.page(asked);
    if (JSON.stringify(asked) !== JSON.stringify(question())) return;
    showStandings(page, races);
    if (typeof page === "string") return;
    const names = page.table.map((team) => team.name);
    const subject = latest.changes.find((change) => change.id && change.id === latest.chosen)?.drivers[0]?.name;
    fill(known, [...new Set([...names, ...(desk.names ?? [])])].sort().map((name) => el("option", { value: name })));
    showHistory(latest, [...new Set([subject, ...names])].filter(Boolean).slice(0, 3));
    showSeason(page);
    showForecast(page);
    showRecord(page.accuracy, races);
  };
  const showStandings = standingsCard(root, desk, choices, refresh);
  const showHistory = historyCard(root, desk, choices, known.id);
  const showSeason = seasonCards(root, desk);
  const showForecast = forecastCard(root, desk, choices, known.id, races);
  const showRecord = recordCard(root);
  return (view) => {
    latest = view;
    refresh();
  };
}
