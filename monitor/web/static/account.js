// The way from an alert to its events, and from a name to its account.
"use strict";

const EVENTS_PER_PAGE = 20;

// Returns a function that lists the events behind an alert in `root`.
function eventsSection(root) {
  const card = el("section.card", { hidden: "" });
  root.append(card);
  return async (change) => {
    const path = `alerts/${change.id}/events`;
    const cursor = Number(query.get("events")) || 0;
    const page = await get(path, { limit: EVENTS_PER_PAGE, cursor });
    card.hidden = !page?.total;
    if (card.hidden) return;
    fill(card, el("div.row", null, el("h2", null, "The events behind it"), el("small", null, `${count(cursor + 1)} to ${count(cursor + page.events.length)} of the ${count(page.total)} kept`)),
      page.events.length > 0 && scrolling("Events", exampleTable(page.events)),
      el("div.actions", null, cursor > 0 && actionButton("Earlier", () => setQuery({ events: Math.max(cursor - EVENTS_PER_PAGE, 0) })),
        page.next && actionButton("Later", () => setQuery({ events: page.next })), saveLink(path, {}, "Save all as CSV")));
  };
}

function searchForm(name = "") {
  const input = el("input", { type: "search", required: "", placeholder: "Find an account or team", "aria-label": "Find an account or team" });
  input.value = name;
  const form = el("form.actions", { role: "search" }, input, el("button", null, "Find"));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    location.assign(`/search?${new URLSearchParams({ name: input.value })}`);
  });
  return form;
}

const nameList = (title, found) => found.length > 0 && el("section.card", null, el("h2", null, title),
  found.map(({ stream, model, name }) => el("p", null, named(name, { stream, model }), stream !== "default" && el("small", null, ` in ${stream}`))));

function searchPage() {
  const name = query.get("name") ?? "";
  const results = el("div.stack");
  main.append(el("h1", null, "Find an account or team"), searchForm(name), results);
  setTitle(name || "Search");
  let found;
  return async () => {
    found ??= await get("_search", { name });
    if (found.same.length === 1) location.replace(linking.address(found.same[0].name, found.same[0]));
    fill(results, nameList("That name", found.same), nameList("Near it", found.near),
      !found.same.length && !found.near.length && emptyCard("Nobody has that name, or one near it."),
      el("a", { href: `/alerts?${new URLSearchParams({ name })}` }, "Alerts that name it"));
  };
}

function activityChart(activity) {
  const x = activity.map((bin) => bin.time?.replace("Z", "") ?? bin.index);
  const bars = (key, name, shade) => ({ type: "bar", x, y: activity.map((bin) => bin[key]), name, marker: { color: colour(shade) } });
  const xaxis = { type: activity[0].time ? "date" : "linear", showgrid: false, nticks: narrow() ? 4 : 8 };
  return [[bars("received", "Received", "accent"), bars("sent", "Sent", "change")], layout(xaxis, { rangemode: "tozero" }, { showlegend: true, barmode: "stack" })];
}

function accountPage() {
  const stream = query.get("stream") ?? "default";
  const [head, picture, rest] = [0, 1, 2].map(() => el("div.stack"));
  main.append(head, picture, rest);
  linking.about = { stream };
  setTitle(query.get("name"));
  let chart;
  return async () => {
    const reply = await request("GET", `streams/${encodeURIComponent(stream)}/profile?${new URLSearchParams({ name: query.get("name") ?? "" })}`);
    const account = await reply.json();
    if (!reply.ok) {
      fill(head, el("h1", null, query.get("name")), emptyCard(account.detail), nameList("Near it", (account.suggestions ?? []).map((name) => ({ stream, name }))));
      return;
    }
    const { totals } = account;
    fill(head, el("div.row", null, el("h1", null, account.name), el("small", null, "In ", streamLink(stream), account.link && [". ", outside(account.link, "Its profile")])),
      totals ? el("div.tiles", null, tile("Received", count(totals.received), "edges in all"), tile("Sent", count(totals.sent), "edges in all"), tile("Alerts", count(account.alerts.length), "that it had a part in"))
        : emptyCard("This monitor has no figures for it. It has been forgotten, or the worker that holds its stream does not reply."));
    const partners = Object.entries({ source: "Sent it most", target: "Got most from it" })
      .map(([role, title]) => partyTable({ parties: account.partners.filter((partner) => partner.role === role), parties_title: title })).filter(Boolean);
    fill(rest, partners.length > 0 && el("section.card", null, el("h2", null, "Its main partners"), el("div.pair", null, partners)),
      el("section.card", null, el("h2", null, "Its alerts"), account.alerts.length ? account.alerts.map((change) => changeItem(change, { linked: true })) : el("p.empty", null, "It has had no part in any.")));
    if (!account.activity.length || !(await chartLibrary())) return;
    chart ??= chartCard(picture, "Its activity", "Among the stream's latest edges, which the monitor still holds.", "medium");
    draw(chart, activityChart(account.activity));
  };
}
