// Draws the standalone report: for each stream, its findings in words and then its page.
"use strict";

const report = JSON.parse(document.getElementById("data").textContent);
const main = document.querySelector("main");
const redraws = [];

// As `Template.filled` does for a name.
function filledLink({ url, pattern }, name) {
  const found = name.match(new RegExp(`^(?:${pattern ?? ".*"})$`, "s"));
  if (!found || url === "{name}") return found && name;
  return url.replace(/\{([^{}]+)\}/g, (_, key) => encodeURIComponent((found[key] ?? name).toWellFormed()).replaceAll("%3A", ":").replaceAll("%40", "@"));
}

linking.address = (name) => report.name_links.map((template) => filledLink(template, name)).find(Boolean);
linking.open = (id) => {
  const item = document.getElementById(id);
  item?.closest("details")?.setAttribute("open", "");
  item?.scrollIntoView();
};

function findings(view) {
  const [first, last] = [view.segments[0], view.segments.at(-1)];
  const span = first?.start_time ? ` from ${when(first.start_time)} to ${when(last.end_time, last.end)}` : "";
  const found = view.changes.filter((change) => !change.withdrawn).length;
  const verdict = view.searched === false ? "Estimates for" : found ? `${plural(found, "change")} in` : "No change in";
  return `${verdict} ${plural(view.events, unit(view.model))}${span}.`;
}

document.title = `Shiftwatch: ${report.title || "report"}`;
main.append(el("div", null, el("small", null, "Shiftwatch report"), el("h1", null, report.title || "Live streams")));
if (report.total > report.streams.length) main.append(el("p", null, `The ${report.streams.length} largest of ${count(report.total)} streams are shown.`));
if (!report.total) main.append(el("p.empty", null, "No events arrived."));
for (const view of report.streams) {
  const section = el("section.stack", null, el("div.card.chosen", null,
    el("h2", null, report.total > 1 && `${view.name}: `, findings(view)),
    el("small", null, `Model: ${view.model}. Method: ${view.method ?? "the online monitor"}.`),
    (view.warnings ?? []).map((warning) => el("p", null, `Note: ${warning}.`))));
  main.append(section);
  const show = streamPage(section, { live: false });
  redraws.push(() => show(view));
  show(view);
}
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => redraws.forEach((redraw) => redraw()));
