// A record of activity as the API gives it, and in words.

import { grouped, visible } from "./approval-words.js";
import { make } from "./dom.js";

/**
 * @typedef {{ id: string, name: string | null }} Named
 * @typedef {Record<string, unknown> | null} State
 * @typedef {{ kind: string, id: string, name: string | null, owner?: string, from: State, to: State }} Change
 * @typedef {object} Item
 * @property {string} id
 * @property {string} time
 * @property {"signing" | "approval" | "sign-in" | "change"} kind
 * @property {string} event
 * @property {"ok" | "refused" | "failed" | "unfinished"} outcome
 * @property {string} [code]
 * @property {number} [status]
 * @property {string} [requestId]
 * @property {Named} [organization]
 * @property {string} [email]
 * @property {Named} [key]
 * @property {string} [method]
 * @property {string} [client]
 * @property {import("./approval-words.js").Held["facts"]} [facts]
 * @property {Change[]} [changes]
 * @property {Record<string, any>} [details]
 */

/** @type {Record<string, string>} */
const APPROVALS = {
  "approval.requested": "Approval asked for",
  "approval.approved": "Approved",
  "approval.rejected": "Rejected",
  "approval.cancelled": "Approval cancelled",
  "approval.expired": "Approval expired",
  "approval.used": "Approval used",
  "approval.returned": "Approval open again",
  "approval.refused": "Attempt to decide",
  "approval.key_added": "Approval key added",
  "approval.key_removed": "Approval key removed",
};

/** @type {Record<string, string>} */
export const METHODS = {
  password: "a password",
  totp: "an authenticator code",
  "backup-code": "a backup code",
  passkey: "a passkey",
  sso: "single sign-on",
  device: "a device code",
  session: "a session",
  "api-key": "an API key",
  "command-line": "the command line",
  scim: "SCIM",
};

/** What each kind of thing is called, and what making and removing one is. @type {Record<string, string[]>} */
const THINGS = {
  member: ["Member", "added", "removed"],
  key: ["API key", "created", "revoked"],
  key_binding: ["Binding of key", "set", "removed"],
  invitation: ["Invitation to", "sent", "removed"],
  organization: ["Organization", "created", "deleted"],
  user: ["User", "added", "removed"],
  wallet: ["Wallet of", "set up", "removed"],
  passkey: ["Passkey of", "added", "removed"],
  sso_link: ["Single sign-on of", "linked", "unlinked"],
};

/** @type {Record<string, string>} */
const STEPS = { WALLET_VERIFICATION_REQUIRED: "Wallet asked for", APPROVAL_REQUIRED: "Held for approval" };

/** @param {Item} item */
export function headline({ kind, event, facts, method = "", changes = [], details = {} }) {
  const money = [facts?.amount && grouped(facts.amount), facts?.asset].filter(Boolean).join(" ");
  if (kind === "signing") return visible(money || `${details.httpMethod} ${details.path}`);
  if (kind === "approval") return visible([APPROVALS[event] ?? event, money].filter(Boolean).join(": "));
  if (kind === "sign-in") {
    const way = METHODS[event === "sign-in/email" ? "password" : method];
    return way ? `Sign-in with ${way}` : visible(`Sign-in step ${event}`);
  }
  return `${changed(changes[0])}${changes.length > 1 ? `, and ${changes.length - 1} more` : ""}`;
}

/** @param {Change} change */
export function changed({ kind, id, name, from, to }) {
  if (kind === "freeze") return to ? "Signing frozen" : "Freeze lifted";
  const [thing, made, removed] = THINGS[kind] ?? [kind, "added", "removed"];
  let verb = to ? "changed" : removed;
  if (!from) verb = to?.role && kind !== "user" ? `${made} as ${to.role}` : made;
  else if (to?.role) verb = `is now ${to.role}`;
  else if (to?.status) verb = String(to.status);
  else if (to?.secret) verb = "rotated";
  else if (typeof to?.enabled === "boolean") verb = to.enabled ? "enabled" : "disabled";
  return visible([thing, name ?? id, verb].filter(Boolean).join(" "));
}

/** @param {Item} item */
export function actor({ email, key, method, details = {} }) {
  if (details.operator) return visible(`The operator (${details.operator})`);
  if (key) return visible(`API key ${key.name ?? key.id} of ${email}`);
  return visible(email ?? (method === "scim" ? "The directory" : "Someone unknown"));
}

/** Nothing for an approval or a change that went through. @param {Item} item */
export function badge({ kind, event, outcome, code = "" }) {
  const mark = (/** @type {string} */ text, /** @type {string} */ tone) =>
    make("span", { className: `badge ${tone}` }, text);
  if (outcome === "refused") return mark("Refused", "bad");
  if (outcome === "failed") return mark("Failed", "warn");
  if (event === "would_refuse") return mark("Only observed", "warn");
  if (outcome === "unfinished")
    return mark(STEPS[code] ?? (kind === "sign-in" ? "Code asked for" : "No answer"), "plain");
  if (kind === "signing") return mark("Signed", "good");
  return kind === "sign-in" && mark("Accepted", "good");
}

/** Why it did not go through. @param {Item} item */
export function cause({ outcome, code, status, details = {} }) {
  if (outcome === "ok" || (code && code in STEPS)) return undefined;
  if (code === "RULE_DENIED" && details.rule) return `Denied by the rule ${details.rule}`;
  if (code) return code[0] + code.slice(1).toLowerCase().replaceAll("_", " ");
  return status ? `The backend answered ${status}` : undefined;
}

/** @param {string} iso */
export function moment(iso) {
  return new Date(iso).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
}
