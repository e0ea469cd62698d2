// A user's devices, and calls.

import { badge, foreign, remark, span, table } from "./view.js";

const TONES = { answered: "good", failed: "bad", busy: "warn", declined: "warn" };

export function devices(user, contacts) {
  if (!contacts.length) return remark(`No device is registered for ${user}.`);
  const row = (contact) => [
    [foreign(contact.user_agent ?? "Unnamed device"), foreign(contact.user, "dim")],
    foreign(contact.uri),
    contact.source && `${contact.transport.toUpperCase()} ${contact.source}`,
    contact.node,
    span(contact.expires_in),
  ];
  return table(["Device", "Contact", "Registered from", "At node", "Expires in"], contacts.map(row));
}

function party(name, address) {
  return name ? [foreign(name), foreign(address, "dim")] : foreign(address);
}

export function calls(records) {
  if (!records.length) return remark("There are none.");
  const row = (call) => [
    new Date(call.started).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" }),
    party(call.caller_name, call.caller),
    party(call.callee_name, call.callee),
    call.answered && !call.ended_by ? badge("accent", "talking") : badge(TONES[call.result] ?? "dim", call.result),
    foreign([call.status, call.reason].join(" ").trim()),
    call.answered && call.duration_ms != null ? span(call.duration_ms / 1000) : null,
    call.ended_by,
  ];
  return table(["Started", "From", "To", "Result", "Response", "Length", "Ended by"], records.map(row));
}
