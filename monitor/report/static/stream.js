// One stream's page, for the dashboard and the report alike.
"use strict";

const MAX_CHANGES_ON_A_PHONE = 5;

// Returns a function that draws a view into `root`, and may be called again with a newer one.
// A page that is `live` links to its alerts, and starts with the model collapsed.
function streamPage(root, { live }) {
  const [opening, changes] = [el("div.stack"), el("div.stack")];
  root.append(el("div.columns", null, opening, changes));
  const showModel = modelSection(root, !live);
  let showPicture;
  return (view) => {
    const standing = view.changes.filter((change) => !change.withdrawn);
    const rank = (change) => (change.withdrawn ? -1 : change.importance + (live && change.open ? 1e12 : 0));
    const items = [...view.changes].reverse().sort((a, b) => rank(b) - rank(a)).map((change) => changeItem(change, { linked: live, detailed: !live && !change.withdrawn }));
    const nothing = view.searched === false ? "One fit to the whole history; changes were not looked for." : "No change has been found.";
    const folded = narrow() ? items.splice(MAX_CHANGES_ON_A_PHONE) : [];
    const more = folded.length > 0 && el("details", null, el("summary", null, `${count(folded.length)} more`), el("div.stack", null, folded));
    const list = items.length ? scrolling("Changes", el("div.stack", null, items, more)) : el("p.empty", null, nothing);
    fill(changes, el("section.card.changes", null, el("h2", null, standing.length ? plural(standing.length, "change") : "Changes"),
      standing.length > 1 && standing.some((change) => change.size) && el("small", null, live ? "Those going on, and then the largest first" : "The largest first"), list));
    if (view.picture?.chart) showPicture ??= edgesSection(opening);
    if (unit(view.model) !== "edge" && (live || view.desk)) {
      showPicture ??= leagueSection(opening, live ? liveDesk(view.name) : reportDesk(view.desk), live, unit(view.model) === "race");
    }
    showPicture?.(view);
    opening.parentElement.classList.toggle("columns", Boolean(showPicture));
    showModel(view);
  };
}
