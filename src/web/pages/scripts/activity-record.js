// One record of activity, in full.

import { actor, badge, cause, changed, headline, METHODS, moment } from "./activity-words.js";
import { grouped, visible } from "./approval-words.js";
import { get } from "./console.js";
import { find, make } from "./dom.js";
import { showProblem } from "./forms.js";

/** @typedef {import("./dom.js").Child} Child */

/** @type {Record<string, string>} */
const FACTORS = {
  PINCODE: "the wallet's PIN",
  OTP: "the wallet's authenticator",
  SECRET_CODES: "a wallet recovery code",
  SECURITY_KEY: "a security key",
};

const section = find("#record", HTMLElement);
const heading = find("h2", HTMLElement, section);

/** @param {string | undefined} text */
const exact = (text) => text && make("code", {}, visible(text));
/** @param {string | undefined | false} text */
const plain = (text) => text && make("bdi", {}, visible(text));
/** @param {string | undefined | false} text */
const hint = (text) => text && make("span", { className: "hint" }, visible(text));

/**
 * @param {string | undefined} text
 * @param {Record<string, string | undefined>} filter
 */
function search(text, filter) {
  const query = Object.entries({ ...filter, period: "all" }).map(([name, value]) => [name, value ?? ""]);
  return text && make("a", { href: `/_gateway/activity?${new URLSearchParams(query)}` }, visible(text));
}

/**
 * @param {import("./activity-words.js").Change} change
 * @returns {[string, ...Child[]]}
 */
function particularsOf(change) {
  const { from, to, owner } = change;
  const show = (/** @type {unknown} */ value) =>
    typeof value === "string" ? value : JSON.stringify(value ?? "none").replace(/^"none"$/, "none");
  const lines = Object.keys({ ...from, ...to }).map((name) => {
    const values = [from, to].flatMap((state) => (state && name in state ? show(state[name]) : []));
    return hint(`${name.replaceAll("_", " ")}: ${values.join(" → ")}`);
  });
  return ["Change", plain(changed(change)), hint(owner && `owner: ${owner}`), ...lines];
}

/** @param {import("./activity-words.js").Item} item */
function show(item) {
  const { facts = {}, details = {}, organization } = item;
  /** @type {[string, ...Child[]][]} */
  const particulars = [
    ["Amount", facts.amount && make("span", { className: "amount" }, grouped(facts.amount))],
    ["Asset", exact(facts.asset)],
    [
      "To",
      ...(facts.destinations ?? []).map(exact),
      hint(!!facts.destinations_omitted && `and ${facts.destinations_omitted} more`),
    ],
    ...(item.changes ?? []).map(particularsOf),
    ["Not listed", plain(details.changesOmitted && `${details.changesOmitted} more changes`)],
    ["Why", plain(cause(item)), exact(item.code)],
    ["Backend's answer", plain(item.status?.toString())],
    ["When", plain(moment(item.time)), hint(item.time)],
    [
      "Who",
      item.email ? search(actor(item), { q: item.key?.id ?? item.email }) : plain(actor(item)),
      hint(item.kind === "signing" && details.role),
    ],
    ["Through", plain(METHODS[item.method ?? ""] ?? item.method), hint(details.provider)],
    ["Confirmed with", plain(FACTORS[details.verification] ?? details.verification)],
    ["From", exact(item.client)],
    ["Organization", search(organization?.name ?? organization?.id, { organizationId: organization?.id })],
    ["Asked by", plain(details.requester)],
    ["Reason given", plain(details.reason)],
    ["Rule", plain(details.rule ?? details.rules?.join(", "))],
    ["Approval", search(details.approval, { q: details.approval })],
    ["Request", exact(details.path && `${details.httpMethod} ${details.path}`)],
    ["Body's SHA-256", exact(details.bodySha256)],
    ["Request id", exact(item.requestId)],
    ["In the audit trail as", exact(item.event)],
  ];
  heading.textContent = headline(item);
  find("#status", HTMLElement).replaceChildren(badge(item) || "");
  const list = find("dl", HTMLElement, section);
  for (const [label, ...values] of particulars) {
    if (values.some(Boolean)) list.append(make("dt", {}, label), make("dd", {}, ...values));
  }
  list.hidden = false;
}

get(`activity/${encodeURIComponent(section.dataset.id ?? "")}`).then(show, (error) => {
  heading.textContent = "This record cannot be shown";
  showProblem(section, error);
});
