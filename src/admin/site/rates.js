// Rates and levels, from the node's metrics, over the time that the page has been open.

import { html, remark, show, svg } from "./view.js";

const KEPT = 60;
const TILES = [
  { label: "Registered devices", series: /^tandem_bindings$/ },
  { label: "INVITEs", series: /^tandem_requests_total\{method="INVITE"/, rate: true },
  { label: "REGISTERs", series: /^tandem_requests_total\{method="REGISTER"/, rate: true },
  { label: "All requests", series: /^tandem_requests_total\{/, rate: true },
  { label: "Server failures (5xx)", series: /^tandem_responses_total\{class="5/, rate: true, alarm: true },
  { label: "Store lag", series: /^tandem_store_lag_seconds$/, unit: "s" },
].map((tile) => ({ ...tile, last: null, history: [] }));

function record(tile, samples, time) {
  const value = samples.reduce((sum, [name, value]) => sum + (tile.series.test(name) ? value : 0), 0);
  if (!tile.rate) tile.history.push(value);
  // A counter that has gone back belongs to a server that has restarted.
  else if (tile.last && value >= tile.last.value) {
    tile.history.push((value - tile.last.value) / ((time - tile.last.time) / 1000));
  }
  tile.last = { value, time };
  tile.history = tile.history.slice(-KEPT);
}

function sparkline(history, tone) {
  const top = Math.max(...history, 1);
  const values = history.length === 1 ? [history[0], history[0]] : history;
  const points = values.map((value, at) => `${(100 * at) / (values.length - 1)},${35 - (30 * value) / top}`).join(" ");
  return svg(
    "svg",
    { class: tone, viewBox: "0 0 100 36", preserveAspectRatio: "none", "aria-hidden": true },
    svg("polygon", { points: `0,36 ${points} 100,36` }),
    svg("polyline", { points }),
  );
}

function draw({ label, history, rate, unit, alarm }) {
  const value = history.at(-1);
  const text = value?.toLocaleString(undefined, { maximumFractionDigits: value < 100 ? 1 : 0 }) ?? "–";
  const figure = [html("strong", {}, text), html("small", {}, rate ? "a second" : unit)];
  return html("div", { class: "card tile" }, remark(label), ...figure, sparkline(history, alarm && value ? "bad" : "accent"));
}

export function showRates(metrics) {
  const lines = metrics.split("\n").filter((line) => line.startsWith("tandem_"));
  const samples = lines.map((line) => [line.replace(/ \S+$/, ""), Number(line.split(" ").at(-1))]);
  for (const tile of TILES) record(tile, samples, performance.now());
  show("#rates", ...TILES.map(draw));
}
