// The links to the peers, and what they mean for each domain.

import { badge, html, remark, show, span, svg, table } from "./view.js";

const STATES = { up: ["good", "up"], "catching-up": ["warn", "catching up"], down: ["bad", "down"] };
const VERDICTS = {
  yes: ["good", "Would survive"],
  partly: ["warn", "Would partly survive"],
  no: ["bad", "Would not survive"],
  unknown: ["dim", "Cannot tell from here"],
};
const [WIDTH, ROW, BOX_WIDTH, BOX_HEIGHT] = [560, 72, 140, 52];

const cut = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

function box(x, y, name, detail) {
  const [left, top] = [x - BOX_WIDTH / 2, y - BOX_HEIGHT / 2];
  return [
    svg("title", {}, `${name}: ${detail}`),
    svg("rect", { x: left, y: top, width: BOX_WIDTH, height: BOX_HEIGHT, rx: 12 }),
    svg("text", { class: "name", x, y: y - 8 }, cut(name, 14)),
    svg("text", { class: "detail", x, y: y + 11 }, cut(detail, 21)),
  ];
}

// This node on the left, and a row for each peer, so that any number of them stays legible.
function drawing({ node, peers }) {
  const height = Math.max(peers.length, 1) * ROW;
  const [near, far, middle] = [BOX_WIDTH / 2 + 2, WIDTH - BOX_WIDTH / 2 - 2, height / 2];
  const links = peers.map((peer, at) => {
    const [tone, state] = STATES[peer.state];
    const y = (at + 0.5) * ROW;
    const words = peer.state === "down" ? state : `${state} · lag ${span(peer.lag_seconds)}`;
    const [from, to] = [near + BOX_WIDTH / 2, far - BOX_WIDTH / 2];
    const [x, width] = [to - 100, words.length * 6.4 + 14];
    return svg(
      "g",
      { class: tone, "data-peer": peer.name },
      svg("path", { d: `M${from} ${middle} C${from + 55} ${middle} ${from + 35} ${y} ${from + 90} ${y} H${to}` }),
      svg("rect", { class: "label", x: x - width / 2, y: y - 10, width, height: 20 }),
      svg("text", { x, y }, words),
      ...box(far, y, peer.name, peer.address ?? "dials this node"),
    );
  });
  const self = svg("g", { class: "accent" }, ...box(peers.length ? near : WIDTH / 2, middle, node, "this node"));
  return svg("svg", { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": "Links to peers" }, ...links, self);
}

function details(peers) {
  if (!peers.length) return [remark("This node has no peers.")];
  const rows = peers.map((peer) => [
    peer.name,
    badge(...STATES[peer.state]),
    peer.last_reply_seconds == null ? "never" : `${span(peer.last_reply_seconds)} ago`,
    peer.backlog.toLocaleString(),
    span(peer.lag_seconds),
  ]);
  const problems = peers.flatMap((peer) => peer.problems.map((text) => remark(`${peer.name}: ${text}`, "bad")));
  return [table(["Peer", "State", "Last heard", "Backlog", "Lag"], rows), ...problems];
}

function domain({ name, primary, backups, survives, reasons }) {
  const roles = `Primary ${primary.join(", ")}` + (backups.length ? ` · backed up by ${backups.join(", ")}` : "");
  const title = html("h3", {}, name, badge(...VERDICTS[survives]));
  return html("div", { class: "domain" }, title, remark(roles), ...reasons.map((text) => remark(text, "")));
}

export function showFederation(status) {
  show("#map", drawing(status));
  show("#peers", ...details(status.peers));
  show("#domains", ...(status.domains.length ? status.domains.map(domain) : [remark("None is configured.")]));
}
