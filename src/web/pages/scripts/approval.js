// One held request: who asks for what, its exact bytes, and the viewer's decision.

import { asker, grouped, headline, STATUSES, UNSEEN, visible } from "./approval-words.js";
import { get, post } from "./console.js";
import { find, make, toast } from "./dom.js";
import { attempt, formNamed, onSubmit, showProblem } from "./forms.js";
import { when } from "./lists.js";
import { signChallenge } from "./passkeys.js";

/** @typedef {import("./approval-words.js").Held} Held */

const section = find("#request", HTMLElement);
const heading = find("h2", HTMLElement, section);
const [decide, reject] = [formNamed("decide"), formNamed("reject")];
const path = `approvals/${encodeURIComponent(section.dataset.id ?? "")}`;

async function load() {
  /** @type {Held} */
  const held = await get(path);
  const [label, tone] = STATUSES[held.status];
  heading.replaceChildren(make("bdi", {}, visible(held.route)));
  find("#status", HTMLElement).replaceChildren(make("span", { className: `badge ${tone}` }, label));
  showParticulars(held);
  showExact(held);
  showChoices(held);
}

/** @param {Held} held */
function showParticulars(held) {
  const { amount, asset, destinations = [], destinations_omitted: omitted } = held.facts;
  const text = (/** @type {string} */ words, className = "") => make("bdi", { className }, visible(words));
  const code = (/** @type {string} */ words) => make("code", {}, visible(words));
  const { requester, key, endedAt, endedBy } = held;
  /** @type {Record<string, (HTMLElement | false | "" | 0 | null | undefined)[]>} */
  const rows = {
    Amount: [amount && text(grouped(amount), "amount")],
    Asset: [asset && code(asset)],
    [destinations.length > 1 ? "Recipients" : "Recipient"]: [
      ...destinations.map(code),
      omitted && text(`and ${omitted} more, in the request below`),
    ],
    "Asked by": [text(asker(held)), text(key ? (key.name ?? key.id) : requester.name, "hint")],
    "Asked on": [text(when(held.createdAt))],
    "Held by": [text(held.rules.join(", "))],
    Needs: held.needs.map(({ roles, count, approved }) =>
      text(`${count} × ${roles.join(" or ")}: ${approved} approved`),
    ),
    "Approved by": held.approvers.map(({ email, with: factor, at }) =>
      text(`${email}, with their ${factor.replace("-", " ")}, ${when(at)}`),
    ),
    [endedAt ? STATUSES[held.status][0] : "Expires"]: [
      text(when(endedAt ?? held.expiresAt) + (endedBy ? `, by ${endedBy.email}` : "")),
      held.reason && text(held.reason),
    ],
  };
  const list = find("#particulars", HTMLElement);
  list.replaceChildren(
    ...Object.entries(rows).flatMap(([name, values]) => {
      const shown = values.flatMap((value) => value || []);
      return shown.length ? [make("dt", {}, name), make("dd", {}, ...shown)] : [];
    }),
  );
  list.hidden = false;
}

/** @param {Held} held */
function showExact({ method, host, path, request, digest }) {
  const head = [`${method} ${request?.target ?? path}`, `Host: ${host}`];
  if (request?.contentType) head.push(`Content-Type: ${request.contentType}`);
  const parts = [head.join("\n"), request?.body ?? request?.bodyBase64].filter(Boolean).join("\n\n").split(UNSEEN);
  const shown = document.createDocumentFragment();
  for (const [at, part] of parts.entries()) shown.append(at % 2 ? make("mark", {}, visible(part)) : part);
  find("#exact pre", HTMLElement).replaceChildren(shown);
  const about = request
    ? `The body has ${request.bodyBytes} bytes${request.bodyBase64 ? ", shown in base64" : ""}.`
    : "The query and the body were erased when it ended.";
  find("#exact .hint", HTMLElement).replaceChildren(`${about} Digest: `, make("code", {}, digest));
  find("#exact", HTMLElement).hidden = false;
}

/** @param {Held} held */
function showChoices(held) {
  const { mayApprove, mayReject, mayCancel, withWallet, keyOptions, refusal } = held.you;
  /**
   * @param {string} label
   * @param {string} className
   * @param {() => unknown} task
   */
  const button = (label, className, task) =>
    make("button", { type: "button", className, onclick: () => attempt(decide, task) }, label);
  const approved = "Your approval is recorded.";
  const choices = [
    mayCancel && button("Cancel request", "", () => send("cancel", {}, "The request is cancelled.")),
    mayReject && button("Reject", "", () => showRejection(true)),
    withWallet && button("Approve", keyOptions ? "" : "primary", () => send("approve", {}, approved, headline(held))),
    keyOptions &&
      button("Approve with security key", "primary", async () =>
        send("approve", { assertion: await signChallenge(keyOptions) }, approved),
      ),
  ];
  find("#choices", HTMLElement).replaceChildren(...choices.flatMap((choice) => choice || []));

  const advice = find("#advice", HTMLElement);
  const { eligibleAt } = refusal?.data ?? {};
  if (held.readyAt) {
    const from = Date.parse(held.readyAt) > Date.now() ? ` from ${when(held.readyAt)}` : "";
    advice.textContent = `It is approved. It passes once, when ${mayCancel ? "it is sent" : "the requester sends it"} again${from}.`;
  } else if (mayCancel) {
    advice.textContent = "Others have to approve it. Then send the same request again.";
  } else if (eligibleAt) {
    advice.textContent = `Your role or factor is new, so you can approve from ${when(eligibleAt)}.`;
  } else if (refusal?.code === "APPROVAL_KEY_REQUIRED") {
    const link = make("a", { href: "/_gateway/approvals#keys" }, "Add an approval key");
    advice.replaceChildren("Only a security key approves this. ", link);
  } else {
    advice.textContent = refusal?.message ?? "";
  }
  advice.hidden = mayApprove && !held.readyAt;
  reject.hidden = true;
  decide.hidden = held.status !== "pending" && held.status !== "approved";
}

/** @param {boolean} shown */
function showRejection(shown) {
  [decide.hidden, reject.hidden] = [shown, !shown];
  (shown ? find("input", HTMLElement, reject) : heading).focus();
}

/**
 * @param {string} action
 * @param {object} body
 * @param {string} news
 * @param {string} [walletPrompt]
 */
async function send(action, body, news, walletPrompt) {
  await post(`${path}/${action}`, body, walletPrompt);
  await load();
  heading.focus({ preventScroll: true });
  toast(news);
}

onSubmit(decide, () => {});
onSubmit(reject, ({ reason }) => send("reject", { reason: reason?.trim() || undefined }, "The request is rejected."));
find("[data-cancel]", HTMLElement, reject).onclick = () => showRejection(false);
load().catch((error) => {
  heading.textContent = "This request cannot be shown";
  showProblem(section, error);
});
