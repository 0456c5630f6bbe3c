// The page of one competitor, past or present.
"use strict";

function resultTable(desk, results) {
  const verbs = { won: "Beat", drew: "Drew with", lost: "Lost to" };
  const words = (row) => ("place" in row ? (row.place ? `Place ${row.place}` : "Did not finish")
    : [`${verbs[row.result]} `, ...row.opponents.flatMap((name, k) => [k ? " and " : null, desk.link(name)]), row.margin ? ` by ${Math.abs(row.margin)}` : null]);
  return scrolling("Results", table(["When", "Result", "Rating"], results.map((row) => [el("span.nowrap", null, when(row.time, row.index)), words(row), figure(row.rating)])));
}

function competitorPage() {
  const [stream, name] = [query.get("stream") ?? "", query.get("name") ?? ""];
  const desk = liveDesk(stream);
  const [head, picture, rest] = [0, 1, 2].map(() => el("div.stack"));
  main.append(head, picture, rest);
  let chart;
  return async () => {
    const profile = await desk.profile(name);
    const heading = el("div.row", null, el("h1.name", null, profile.name ?? name), el("small", null, "in ", streamLink(stream)));
    if (typeof profile === "string") return fill(head, heading, el("p.empty", null, profile));
    const changes = profile.alerts;
    setTitle(profile.name);
    const events = plural(profile.matches, profile.results.some((row) => "place" in row) ? "race" : "match");
    fill(head, heading, profile.matches > 0 && el("div.tiles", null,
      tile(profile.stopped ? "Last rating" : "Rating", figure(profile.value), `±${figure(profile.high - profile.value)}`),
      tile("Rank", profile.stopped ? "Has stopped" : count(profile.rank), `after ${events}`)));
    fill(rest,
      profile.fixtures.length > 0 && el("section.card.fixtures", null, el("h2", null, "Next fixtures"), fixtureTable(profile.fixtures)),
      el("div.pair.wide", null,
        el("section.card", null, el("h2", null, "Alerts"), changes.length ? changes.map((change) => changeItem(change, { linked: true })) : el("p.empty", null, "None.")),
        profile.results.length > 0 && el("section.card.results", null, el("h2", null, "Latest results"), resultTable(desk, profile.results))));
    if (!(await chartLibrary())) return undefined;
    chart ??= chartCard(picture, "Rating over time", RATINGS_NOTE, true);
    return draw(chart, ratingsChart([profile], changes));
  };
}
