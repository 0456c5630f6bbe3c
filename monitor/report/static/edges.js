// The top of the page for a stream of edges: its volume, and its top and rising accounts.
"use strict";

function accountTables(picture, kind) {
  return Object.entries({ target: "Receiving", source: "Sending" }).map(([role, title]) => {
    const accounts = picture.accounts[role][kind].slice(0, role === "target" ? 6 : 3);
    return accounts.length > 0 && table([title, "Before", "Now"], accounts.map((account) => shareRow(account)));
  }).filter(Boolean);
}

// Returns a function that draws a view into `root`.
function edgesSection(root) {
  const [charts, accounts] = [el("div.stack"), el("div.pair")];
  root.append(charts, accounts);
  const drawn = new Map();
  return (view) => {
    const { picture } = view;
    const marked = "Each ▼ is an incident, shaded while its alerts came; point at it to read it.";
    const wanted = [[picture.chart.title, picture.chart.measure === "volume" ? `${marked} Times are UTC.` : `This stream has no times, so its volume is not known. ${marked}`, picture.chart]];
    if (picture.latest) wanted.push(["Lately", "Edges an hour, closer up.", picture.latest]);
    if (wanted.map(([title]) => title).join() !== [...drawn.keys()].join()) {
      charts.replaceChildren();
      drawn.clear();
      for (const [title, note] of wanted) drawn.set(title, chartCard(charts, title, note, "medium"));
    }
    for (const [title, , series] of wanted) draw(drawn.get(title), streamChart(view, series));
    const rising = accountTables(picture, "rising");
    const note = el("small", null, `Shares of the last ${plural(picture.recent, "edge")}, and of those before.`);
    fill(accounts,
      el("section.card", null, el("h2", null, "On top now"), note, accountTables(picture, "top")),
      el("section.card", null, el("h2", null, "Rising now"), rising.length ? [note.cloneNode(true), rising] : el("p.empty", null, "Nobody is clearly rising.")));
  };
}
