// The forecast of a match or a race: its card, and the sums that a report does without a server.
"use strict";

// Answers a question as GET /v1/streams/{name}/forecast does, from a report's outlook. `outlook.py` has the same sums.
function forecastFrom(outlook, contexts, { first = [], second = [], competitor = [], neutral, context }) {
  const names = [...first, ...second, ...competitor];
  const rows = names.map((name) => outlook.prospects.find((each) => each.name.toLowerCase() === name.toLowerCase()));
  if (!rows.every(Boolean)) return `This report has forecasts for the top ${outlook.prospects.length} of today; choose from those.`;
  if (new Set(rows).size < names.length) return "Expected at least two competitors, and none of them twice.";
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  const levels = rows.map((row) => row.level + (row.offsets[contexts.indexOf(context)] ?? 0));
  if (competitor.length) {
    const weights = rows.map((row, k) => Math.exp(outlook.sharpness * (levels[k] - sum(levels) / rows.length) / Math.sqrt(1 + 2 * row.variance)));
    return { starters: names.map((name, k) => ({ competitor: name, p_win: weights[k] / sum(weights) })).sort((a, b) => b.p_win - a.p_win) };
  }
  const size = rows.length / 2;
  const own = rows.map((row, k) => (k < first.length ? 1 : -1) * (levels[k] + (row.extra + outlook.headcount) / size));
  const venue = neutral ? 0 : outlook.home + sum(rows.map((row) => row.ground)) / size;
  const advantage = (sum(own) + venue) / Math.sqrt(1 + 0.3 * sum(rows.map((row) => row.variance)));
  const [win, loss] = [advantage, -advantage].map((lead) => 1 / (1 + Math.exp(outlook.width - lead)));
  return { p_first: win, p_draw: 1 - win - loss, p_second: loss };
}

// A list of names that the reader can add to and take from.
function namePicker(listId, changed) {
  const [input, chips] = [el("input", { list: listId, autocomplete: "off" }), el("div.controls")];
  const add = el("button", { type: "button" }, "Add another");
  let kept = [];
  const set = (names) => {
    kept = names;
    fill(chips, kept.map((name) => el("button.name", { value: name, "aria-label": `Remove ${name}` }, `${name} ✕`)));
  };
  const names = () => [...kept, input.value.trim()].filter(Boolean);
  input.addEventListener("input", changed);
  add.addEventListener("click", () => { set([...new Set(names())]); input.value = ""; input.focus(); changed(); });
  chips.addEventListener("click", ({ target }) => { set(kept.filter((name) => name !== target.value)); changed(); });
  const title = el("span");
  return { node: el("div.stack", null, el("div.controls", null, el("label", null, title, input), add), chips), title, input, names, set };
}

function remarks({ newcomers = [], stopped = [] }) {
  const notes = [...newcomers.map((name) => `${name} has no result yet.`), ...stopped.map((name) => `${name} has stopped, so this goes by old results.`)];
  return notes.length > 0 && el("small", null, ` ${notes.join(" ")}`);
}

function matchAnswer({ first, second }, reply) {
  const [one, other] = [first, second].map((side) => `${side.join(" and ")} ${side.length > 1 ? "win" : "wins"}`);
  const parts = [[one, "won", reply.p_first], ["Draw", "drew", reply.p_draw], [other, "lost", reply.p_second]].filter(([, kind, chance]) => kind !== "drew" || chance >= 0.005);
  return [el("div.odds", { "aria-hidden": true }, parts.map(([, kind, chance]) => el(`i.${kind}`, { style: `flex: ${chance}` }))),
    el("div.row", null, parts.map(([text, , chance]) => el("span.name", null, `${text} `, el("strong", null, percent(chance)))))];
}

const raceAnswer = ({ starters }) => scrolling("Chances of winning", table(["Starter", "Wins"], starters.map((each) => [el("span.name", null, each.competitor), percent(each.p_win)])));

// Returns a function that takes a page of the league.
function forecastCard(root, desk, choices, listId, races) {
  const [neutral, context, answer] = [el("input", { type: "checkbox" }), el("select"), el("div.stack", { "aria-live": "polite" })];
  const keys = races ? ["competitor"] : ["first", "second"];
  const pickers = keys.map(() => namePicker(listId, () => changed()));
  const neutralLabel = el("label.check", null, neutral, "Neutral ground");
  const contextLabel = el("label", null, "Context", context);
  root.append(el("section.card.forecast", null, el("h2", null, "Forecast"), pickers.map((picker) => picker.node),
    el("div.controls", null, neutralLabel, contextLabel), answer));
  const question = () => {
    const sides = Object.fromEntries(keys.map((key, k) => [key, pickers[k].names()]));
    return { ...sides, ...(!races && { neutral: neutral.checked }), ...(context.value && { context: context.value }) };
  };
  const refresh = async () => {
    const asked = question();
    const complete = races ? asked.competitor.length > 1 : asked.first.length && asked.second.length;
    const reply = complete ? await desk.forecast(asked) : races ? "Choose at least two starters." : "Choose two sides.";
    if (JSON.stringify(asked) !== JSON.stringify(question())) return;
    fill(answer, typeof reply === "string" ? el("p.muted", null, reply) : [races ? raceAnswer(reply) : matchAnswer(asked, reply), remarks(reply)]);
  };
  const changed = () => {
    for (const [key, value] of Object.entries({ context: "", ...question() })) choices.set(key, value);
    refresh();
  };
  for (const input of [neutral, context]) input.addEventListener("input", changed);
  neutral.checked = choices.get("neutral") === "true";
  let hasStarted = false;
  return ({ table: teams, contexts, field, of_people: people }) => {
    const titles = races ? ["Starters"] : people ? ["One side", "The other"] : ["At home", "Away"];
    pickers.forEach((picker, k) => {
      fill(picker.title, titles[k]);
      if (hasStarted) return;
      const usual = races ? field.filter((name) => teams.some((team) => team.name === name)) : teams.slice(k, k + 1).map((team) => team.name);
      const names = choices.has(keys[k]) ? choices.all(keys[k]) : usual;
      picker.set(races ? names : names.slice(0, -1));
      picker.input.value = races ? "" : names.at(-1) ?? "";
    });
    hasStarted ||= teams.length > 0;
    if (context.length !== contexts.length + 1) {
      fill(context, el("option", { value: "" }, "Any"), [...contexts].sort().map((name) => el("option", { value: name }, name)));
      context.value = choices.get("context");
    }
    contextLabel.style.display = contexts.length ? "" : "none";
    neutralLabel.style.display = races || people ? "none" : "";
    refresh();
  };
}
