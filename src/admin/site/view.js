// Builds the page from nodes. Text is only ever appended as text, so none can become markup.

export const $ = (selector) => document.querySelector(selector);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.filter((child) => child != null));
  return element;
}

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const badge = (tone, text) => html("span", { class: `badge ${tone}` }, text);

export const remark = (text, tone = "dim") => html("p", { class: tone }, text);

// Text from the wire, kept from widening its table or reversing its neighbours.
export const foreign = (text, tone = "") =>
  text ? html("bdi", { class: tone, title: text }, text) : null;

export function table(heads, rows) {
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, ...[cell].flat())));
  const body = html("tbody", {}, ...rows.map((cells) => row("td", cells)));
  return html("div", { class: "scroll" }, html("table", {}, html("thead", {}, row("th", heads)), body));
}

// Leaves alone what has not changed, so that a selection survives a refresh.
export function show(selector, ...nodes) {
  const place = $(selector);
  const same = (node, at) => node.isEqualNode(place.childNodes[at]);
  if (nodes.length === place.childNodes.length && nodes.every(same)) return;
  const scrolled = place.querySelector(".scroll")?.scrollLeft;
  place.replaceChildren(...nodes);
  if (scrolled) place.querySelector(".scroll")?.scrollTo(scrolled, 0);
}

export function span(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return `${Math.round(seconds / 3600)} h`;
}
