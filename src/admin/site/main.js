// Signs in, and keeps each part of the page fresh.

import { showFederation } from "./federation.js";
import { calls, devices } from "./people.js";
import { showRates } from "./rates.js";
import { $, badge, html, remark, show } from "./view.js";

const [REFRESH_MS, PATIENCE_MS, CALLS] = [2000, 5000, 20];
const READINESS = { ready: "good", starting: "warn", draining: "warn" };

let sought = "";
let domains = [];
let lastHeard = null;

class Refused extends Error {}

const token = () => sessionStorage.getItem("token");

async function get(path) {
  const headers = { Authorization: `Bearer ${token()}` };
  const response = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 401) throw new Refused();
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

const api = async (path) => (await get(`api/v1/${path}`)).json();

function signOut(reason) {
  sessionStorage.removeItem("token");
  $("main").hidden = $("#leave").hidden = $("#stale").hidden = true;
  $("#entry").hidden = false;
  $("#refusal").textContent = reason;
  show("#node");
  $("#token").focus();
}

async function refreshNode() {
  try {
    const [status, metrics] = await Promise.all([api("status"), get("metrics").then((reply) => reply.text())]);
    if (!token()) return;
    const { node, readiness, version } = status;
    document.title = `${node} · Tandem`;
    const named = html("span", { class: "dim" }, `node ${node} · version ${version}`);
    show("#node", named, badge(READINESS[readiness], readiness));
    domains = status.domains.map((domain) => domain.name);
    showFederation(status);
    showRates(metrics);
    lastHeard = new Date();
    $("main").hidden = $("#leave").hidden = false;
    $("#entry").hidden = $("#stale").hidden = true;
  } catch (error) {
    if (error instanceof Refused) return signOut("The server refused that token.");
    const since = lastHeard ? ` What is shown is from ${lastHeard.toLocaleTimeString()}.` : "";
    $("#stale").textContent = `The server does not answer.${since}`;
    $("#stale").hidden = false;
    show("#node");
  }
  $("main").classList.toggle("stale", !$("#stale").hidden);
}

// A part that fails says so in its own place. An answer to an earlier search is dropped.
async function refreshPart(selector, build) {
  const user = sought;
  const nodes = await build(user).catch((error) => [remark(error.message, "bad")]);
  if (user === sought) show(selector, ...nodes);
}

// A bare name is looked for in every domain.
async function contactsOf(user) {
  const names = user.includes("@") ? [user] : domains.map((domain) => `${user}@${domain}`);
  const pages = names.map((name) => api(`users/${encodeURIComponent(name)}/contacts?limit=1000`));
  return (await Promise.all(pages)).flatMap((page) => page.items);
}

const refreshPeople = () =>
  Promise.all([
    refreshPart("#devices", async (user) => (user ? [devices(user, await contactsOf(user))] : [])),
    refreshPart("#calls", async (user) => {
      const query = new URLSearchParams(user ? { user, limit: CALLS } : { limit: CALLS });
      return [calls((await api(`calls?${query}`)).items)];
    }),
  ]);

async function repeat(refresh) {
  if (token() && !document.hidden) await refresh();
  setTimeout(repeat, REFRESH_MS, refresh);
}

$("#entry").addEventListener("submit", (event) => {
  event.preventDefault();
  const typed = $("#token").value.trim();
  $("#token").value = "";
  if (!/^[!-~]+$/.test(typed)) return signOut("That is not a token.");
  sessionStorage.setItem("token", typed);
  refreshNode();
  refreshPeople();
});

$("#search").addEventListener("submit", (event) => {
  event.preventDefault();
  sought = $("#user").value.trim();
  $("#whose").textContent = sought && `of ${sought}`;
  refreshPeople();
});

// The button that clears the field.
$("#user").addEventListener("input", () => $("#user").value || $("#search").requestSubmit());

$("#leave").addEventListener("click", () => {
  sessionStorage.removeItem("token");
  location.reload();
});

if (!token()) signOut("");
repeat(refreshNode);
repeat(refreshPeople);
