// How the dashboard talks to the monitor, and keeps its place in the page's address.
"use strict";

const PAGE = 50;
const main = document.querySelector("main");
const query = new URLSearchParams(location.search);
const streamLink = (name) => el("a", { href: `/stream?${new URLSearchParams({ name })}` }, name);
const emptyCard = (text) => el("div.card", null, el("p.empty", null, text));
const setTitle = (text) => { document.title = `${text} · Shiftwatch`; };

class NeedsToken extends Error {}
class Restoring extends Error {}

// Sends a request to /v1. Of the statuses that are no success, it resolves only to those that blame the request.
async function request(method, path, body) {
  const token = sessionStorage.getItem("token");
  const headers = { ...(token && { authorization: `Bearer ${token}` }), ...(body && { "content-type": "application/json" }) };
  const reply = await fetch(`/v1/${path}`, { method, headers, body: body && JSON.stringify(body), signal: AbortSignal.timeout(30000) });
  if (reply.status === 401) throw new NeedsToken();
  if (reply.status >= 500 && method === "GET") throw reply.status === 503 ? new Restoring() : new Error(`status ${reply.status}`);
  return reply;
}

// Fetches JSON. If the request is refused it resolves to null, or with `explained`, to the server's message.
async function get(path, parameters = {}, explained = false) {
  const reply = await request("GET", `${path}?${new URLSearchParams(parameters)}`);
  const body = await reply.json();
  if (reply.ok) return body;
  return explained ? (body.detail[0]?.msg ?? body.detail) : null;
}

// Makes a change, and says so if that fails.
async function write(method, path, body) {
  const refusal = await request(method, path, body).then(async (reply) => !reply.ok && (await reply.json()).detail).catch(() => "The server did not answer.");
  const notice = document.getElementById("refusal");
  notice.hidden = !refusal;
  fill(notice, refusal && `That was not done. ${refusal}`);
  await update();
}

// A button that saves a list as CSV. A plain link could not carry the token.
function saveLink(path, parameters, text = "Save as CSV") {
  const address = `${path}?${new URLSearchParams({ ...parameters, format: "csv" })}`;
  const button = el("button", { type: "button", "data-address": address }, text);
  button.addEventListener("click", async () => {
    const href = URL.createObjectURL(await (await request("GET", address)).blob());
    el("a", { href, download: `${path.split("/").at(-1)}.csv` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  });
  return button;
}

// Changes the page's query, and refreshes the page. An empty value is left out.
function setQuery(values) {
  for (const [key, value] of Object.entries(values)) {
    if (value) query.set(key, value);
    else query.delete(key);
  }
  history.replaceState(history.state, "", `${location.pathname}?${query}`);
  update();
}

let libraryLoading;

// Resolves to whether the chart library is there. After a failure, the next call tries again.
function chartLibrary() {
  libraryLoading ??= new Promise((resolve) => {
    const script = el("script", { src: "/plotly.js" });
    script.addEventListener("load", () => resolve(true));
    script.addEventListener("error", () => {
      script.remove();
      libraryLoading = undefined;
      resolve(false);
    });
    document.head.append(script);
  });
  return libraryLoading;
}
