// Draws a group of accounts: who acted when, and the list of its members.
"use strict";

const ACTS_NOTE = "The latest acts. Each row is an account, and each colour and shape a target. An upright line of marks is many accounts at once.";
const ACT_SYMBOLS = ["circle", "square", "diamond", "triangle-up", "x"];
const MAX_ACT_LEGEND = 8;
const MAX_NAMED_ROWS = 24;

function actsChart(acts, members) {
  const acting = new Set(acts.map((act) => act.first));
  const rows = [...new Set([...members.filter((name) => acting.has(name)), ...acting])];
  const rowOf = new Map(rows.map((name, k) => [name, k + 1]));
  const targets = [...new Set(acts.map((act) => act.second))];
  const palette = colour("series").split(" ");
  const traces = targets.map((target, k) => {
    const own = acts.filter((act) => act.second === target);
    return {
      x: own.map((act) => stamp(act.time)), y: own.map((act) => rowOf.get(act.first)), name: label(target), mode: "markers",
      text: own.map((act) => `${label(act.first)} → ${label(target)}`), hovertemplate: "%{x}<br>%{text}<extra></extra>",
      marker: { size: rows.length > MAX_NAMED_ROWS ? 5 : 8, color: palette[k % palette.length], symbol: ACT_SYMBOLS[(k + Math.floor(k / palette.length)) % ACT_SYMBOLS.length] },
    };
  });
  const names = rows.length <= MAX_NAMED_ROWS && !narrow() ? { tickvals: rows.map((_, k) => k + 1), ticktext: rows.map(label) } : { title: { text: "Account" } };
  const xaxis = { type: "date", showgrid: false, ticks: "outside", tickcolor: colour("line"), tickangle: 0, nticks: narrow() ? 4 : 8 };
  return [traces, layout(xaxis, { range: [rows.length + 1, 0], ...names }, { showlegend: targets.length <= MAX_ACT_LEGEND })];
}

// A spreadsheet would run a name that starts like a formula, so that gets a leading apostrophe.
const csvCell = (name) => `"${(/^\s*[=+\-@]|^[\t\r]/.test(name) ? `'${name}` : name).replaceAll('"', '""')}"`;

function memberList({ members }) {
  const list = el("textarea.members", { readonly: "", rows: Math.min(members.length, 8), "aria-label": "Members, surest first" }, members.join("\n"));
  const copy = el("button", { type: "button" }, "Copy");
  copy.addEventListener("click", async () => {
    list.select();
    // The clipboard is closed to a page that came by plain HTTP. The list is then left selected.
    const copied = await navigator.clipboard?.writeText(members.join("\n")).then(() => true, () => false);
    note.textContent = copied ? "Copied." : "Press Ctrl+C to copy.";
  });
  const csv = `\ufeffaccount\r\n${members.map((name) => `${csvCell(name)}\r\n`).join("")}`;
  const save = el("a", { href: `data:text/csv;charset=utf-8,${encodeURIComponent(csv.toWellFormed?.() ?? csv)}`, download: "members.csv" }, "Save as CSV");
  const exact = el("a", { href: `data:application/json,${encodeURIComponent(JSON.stringify(members))}`, download: "members.json" }, "Save as JSON, for scripts");
  const links = members.map((name) => [named(name), " "]);
  const linked = links.some(([link]) => link instanceof Node) && el("details", null, el("summary", null, "Each member's page"), el("p.names", null, links));
  const note = el("small", { role: "status" });
  return el("div.stack", null, el("small", null, "The members, surest first. Acting together is no proof of intent: fans do it too."), list, el("div.actions", null, copy, save, exact, note), linked);
}
