// The forecast of a match or a race: its card, and the sums that a report does without a server.
"use strict";

const unknownIn = (outlook, names) => names.find((name) => !outlook.prospects.some((each) => each.name === name));

// Answers a question as GET /v1/streams/{name}/forecast does, from a report's outlook. `outlook.py` has the same sums.
function forecastFrom({ outlook, forecasts }, { first = [], second = [], competitor = [], neutral, context }) {
  const names = [...first, ...second, ...competitor];
  if (unknownIn(outlook, names)) return `This report has forecasts for the top ${outlook.prospects.length} of today; choose from those.`;
  if (new Set(names).size < names.length) return "Expected at least two competitors, and none of them twice.";
  const rows = names.map((name) => outlook.prospects.find((each) => each.name === name));
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  const levels = rows.map((row) => row.level + (row.offsets[forecasts.contexts.indexOf(context)] ?? 0));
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
function namePicker(title, listId, changed) {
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
  return { node: el("div.stack", null, el("div.controls", null, el("label", null, title, input), add), chips), input, names, set };
}

function matchAnswer({ first, second }, reply) {
  const [one, other] = [first, second].map((side) => `${side.join(" and ")} ${side.length > 1 ? "win" : "wins"}`);
  const parts = [[one, "won", reply.p_first], ["Draw", "drew", reply.p_draw], [other, "lost", reply.p_second]].filter(([, kind, chance]) => kind !== "drew" || chance >= 0.005);
  return [el("div.odds", { "aria-hidden": true }, parts.map(([, kind, chance]) => el(`i.${kind}`, { style: `flex: ${chance}` }))),
    el("div.row", null, parts.map(([text, , chance]) => el("span.name", null, `${text} `, el("strong", null, percent(chance)))))];
}

const raceAnswer = ({ starters }) => scrolling("Chances of winning", table(["Starter", "Wins"], starters.map((each) => [el("span.name", null, each.competitor), percent(each.p_win)])));

// `ask` takes the parameters of the forecast route, and resolves to its reply or to the reason why there is none.
// Returns a function that takes a newer view.
function forecastCard(root, ask, races) {
  const known = el("datalist", { id: `teams-${document.querySelectorAll("datalist").length}` });
  const [neutral, context, answer] = [el("input", { type: "checkbox" }), el("select"), el("div.stack", { "aria-live": "polite" })];
  const pickers = (races ? ["Starters"] : ["At home", "Away"]).map((title) => namePicker(title, known.id, () => refresh()));
  const contextLabel = el("label", null, "Context", context);
  root.append(el("section.card.forecast", null, el("h2", null, "Forecast"), known, pickers.map((picker) => picker.node),
    el("div.controls", null, !races && el("label.check", null, neutral, "Neutral ground"), contextLabel), answer));
  const question = () => {
    const [first, second] = pickers.map((picker) => picker.names());
    return { ...(races ? { competitor: first } : { first, second, neutral: neutral.checked }), ...(context.value && { context: context.value }) };
  };
  const refresh = async () => {
    const asked = question();
    const complete = races ? asked.competitor.length > 1 : asked.first.length && asked.second.length;
    const reply = complete ? await ask(asked) : races ? "Choose at least two starters." : "Choose two teams.";
    if (JSON.stringify(asked) !== JSON.stringify(question())) return;
    fill(answer, typeof reply === "string" ? el("p.muted", null, reply) : races ? raceAnswer(reply) : matchAnswer(asked, reply));
  };
  for (const input of [neutral, context]) input.addEventListener("input", refresh);
  return ({ picture, forecasts }) => {
    const names = picture.table.map((team) => team.name);
    const { contexts = [], field = [] } = forecasts ?? {};
    if (!known.children.length && races) pickers[0].set(field.filter((name) => names.includes(name)));
    if (!known.children.length && !races) pickers.forEach((picker, k) => { picker.input.value = names[k] ?? ""; });
    fill(known, [...names].sort().map((name) => el("option", { value: name })));
    if (context.length !== contexts.length + 1) fill(context, el("option", { value: "" }, "Any"), [...contexts].sort().map((name) => el("option", { value: name }, name)));
    contextLabel.style.display = contexts.length ? "" : "none";
    refresh();
  };
}
