// A league's season ahead, and the track record of its forecasts.
"use strict";

const END_PLACES = 3;

// A chance that simulation cannot tell from certainty is not shown as certain.
const chanceWords = (chance, over) => (chance > 0.995 && !over ? ">99%" : chance ? percent(chance) : "–");

function outlookTable(desk, teams) {
  const over = teams.every(({ final_points: { low, high } }) => low === high);
  const total = (chances) => chanceWords(chances.reduce((sum, chance) => sum + chance, 0), over);
  const ends = teams.length > 2 * END_PLACES ? END_PLACES : 1;
  const rows = teams.map(({ name, points, final_points: final, places }) => [
    desk.link(name), points, [count(final.value), el("span.muted.doubt", null, ` ${count(final.low)} to ${count(final.high)}`)],
    total(places.slice(0, 1)), ...(ends > 1 ? [total(places.slice(0, ends))] : []), total(places.slice(-ends)),
  ]);
  return scrolling("Outlook", table(["Team", "Points", "At the end", "First", ...(ends > 1 ? [`Top ${ends}`, `Last ${ends}`] : ["Last"])], rows));
}

function fixtureTable(fixtures) {
  const draws = fixtures.some((fixture) => fixture.p_draw >= 0.005);
  const rows = fixtures.map((fixture) => [
    fixture.time ? when(fixture.time).slice(0, 16) : "",
    [el("span.name", null, `${fixture.first} v ${fixture.second}`), remarks(fixture)],
    percent(fixture.p_first), ...(draws ? [percent(fixture.p_draw)] : []), percent(fixture.p_second),
  ]);
  return scrolling("Fixtures", table(["When", "Match", "First wins", ...(draws ? ["Draw"] : []), "Second wins"], rows));
}

// Returns a function that draws the outlook and the next fixtures, if there are any.
function seasonCards(root, desk) {
  const cards = el("div.stack");
  root.append(cards);
  return ({ outlook, fixtures, fixture_count: total, competitions }) => {
    const choose = !outlook && competitions.length > 1 ? " Choose a competition to see its outlook." : "";
    fill(cards,
      outlook?.length > 0 && el("section.card.outlook", null, el("h2", null, "The season's outlook"),
        el("small", null, "From simulating the fixtures. Final points lie in the range 19 times in 20."), outlookTable(desk, outlook)),
      total > 0 && el("section.card.fixtures", null, el("h2", null, "Next fixtures"),
        el("small", null, `${count(fixtures.length)} of ${count(total)}. Times are UTC.${choose}`), fixtureTable(fixtures)));
  };
}

function calibrationChart(bins) {
  const ideal = { x: [0, 1], y: [0, 1], mode: "lines", line: { color: colour("muted"), width: 1, dash: "dash" }, hoverinfo: "skip" };
  const seen = {
    x: bins.map((bin) => bin.forecast), y: bins.map((bin) => bin.observed), text: bins.map((bin) => plural(bin.count, "forecast")),
    error_y: { array: bins.map((bin) => 1.96 * Math.sqrt((bin.forecast * (1 - bin.forecast)) / bin.count)), color: colour("muted"), thickness: 1, width: 0 },
    mode: "markers", marker: { color: colour("accent"), size: 8 }, hovertemplate: "said %{x:.0%}, won %{y:.0%}<br>%{text}<extra></extra>",
  };
  const axis = (text) => ({ range: [0, 1], tickformat: ".0%", title: { text } });
  return [[ideal, seen], layout(axis("Forecast chance of a win"), axis("Share that won"))];
}

function recordCard(root) {
  const words = el("p");
  const chart = chartCard(root, "Track record", "Of the forecasts made before each result. Points on the dashed line mean that the chances were true.", "medium", words);
  return ({ matches, log_loss: loss, favourite_won: won, calibration }, races) => {
    fill(words, matches ? `The favourite won ${percent(won)} of ${plural(matches, races ? "race" : "match")}. The log loss is ${figure(loss, 3)}; lower is better.` : "No results yet.");
    draw(chart, calibrationChart(calibration));
  };
}
