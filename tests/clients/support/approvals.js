// Rules that hold a large transfer back, and the calls that decide on one.

import assert from "node:assert/strict";
import { newMember, pin } from "./accounts.js";
import { ok } from "./browser.js";
import { SoftwarePasskey } from "./passkey.js";

export const TRANSFER = "/api/v2/tokens/bond/transfers";
export const RECIPIENT = "0x71c7656ec7ab88b098defb751b7401b5f6d8976f";
export const API = "/_gateway/api/approvals";
export const KEYS = "/_gateway/api/approval-keys";

/** `changes` are merged into the rule. */
export const fourEyes = (changes = {}) => ({
  name: "four-eyes",
  routes: ["transfer"],
  amount_over: "1000",
  effect: "approve",
  approvers: [{ roles: ["owner", "admin"], count: 1 }],
  ...changes,
});

export const HOLDING = {
  approvals: { eligible_after: "0s" },
  routes: [
    {
      name: "transfer",
      path: "/api/v2/tokens/{token}/transfers",
      methods: ["POST"],
      upstream: "signer",
      namespace: "token",
      signing: true,
      facts: { asset: "{token}", amount: "/amount", destination: "/to" },
    },
    { path: "/**", methods: ["GET"], upstream: "app" },
  ],
  rules: [fourEyes()],
};

let sent = 0;

/** A body that no other test sends. */
export const large = (amount = "250000") => ({ amount, to: RECIPIENT, memo: `invoice ${++sent}` });

/** The path for another asset, by which a test picks its rule. */
export const transferOf = (asset) => TRANSFER.replace("bond", asset);

export const transfer = (person, body, path = TRANSFER) =>
  person.browser.post(path, body, person.pin && pin(person.pin));

/** The id in an answer that must say that its request is held. */
export function heldAs(answer) {
  assert.deepEqual([answer.status, answer.body?.code], [403, "APPROVAL_REQUIRED"], JSON.stringify(answer.body));
  assert.match(answer.body.data.approval, /^\w{32}$/);
  return answer.body.data.approval;
}

/** Has a new transfer held. `again()` repeats it. */
export async function hold(person, asset = "bond", body = large()) {
  const again = () => transfer(person, body, transferOf(asset));
  return { id: heldAs(await again()), body, again };
}

/** A write key of `maker`'s, which the other helpers take for a person. */
export async function newKey(gateway, maker) {
  const { id, key } = await gateway.json(["key", "create", "--user", maker.email]);
  return { id, browser: gateway.browser({ "x-api-key": key }) };
}

/** Asserts that someone may not decide, and returns the refusal's `data`. */
export async function barred(answer, reason) {
  const { status, body } = await answer;
  assert.deepEqual([status, body.code, body.data?.reason], [403, "NOT_AN_APPROVER", reason], JSON.stringify(body));
  return body.data;
}

export const decide = (person, id, action, body = {}) =>
  person.browser.post(`${API}/${id}/${action}`, body, person.pin && pin(person.pin));

export const read = async ({ browser }, id) => ok(await browser.get(`${API}/${id}`), "the held request");

/** A member of `owner`'s organization who has a PIN. */
export async function newSigner(gateway, owner, role = "admin") {
  const person = { ...(await newMember(gateway, owner, role)), pin: "739150" };
  await person.browser.api("wallet/pincode/enable", { pincode: person.pin });
  return person;
}

/** Registers a software approval key. `voucher` is one that the person holds already. */
export async function addApprovalKey(person, origin, voucher) {
  const key = new SoftwarePasskey(origin);
  const answer = await offerKey(person, key, voucher);
  return Object.assign(key, { record: ok(answer, "adding an approval key") });
}

export async function offerKey({ browser, pin: pincode }, key, voucher) {
  const { options, state, keyOptions } = ok(await browser.get(`${KEYS}/options`));
  const body = { name: "Token", state, response: key.create(options), assertion: voucher?.get(keyOptions) };
  return browser.post(KEYS, body, pincode && pin(pincode));
}

export async function approveWithKey(person, id, key) {
  const { you } = await read(person, id);
  assert.ok(you.keyOptions, JSON.stringify(you));
  return person.browser.post(`${API}/${id}/approve`, { assertion: key.get(you.keyOptions) });
}

export const claimsOf = ({ headers }) => JSON.parse(Buffer.from(headers["x-gateway-token"].split(".")[1], "base64url"));

/** The trail's lines about one held request. */
export async function linesAbout(gateway, id) {
  const lines = (await gateway.audit()).filter(({ details }) => details?.approval === id);
  return lines.filter(({ event, result }) => event.startsWith("approval.") && result === "ok");
}
