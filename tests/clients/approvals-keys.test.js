// Approval keys over the API, and their evidence in the audit trail.

import assert from "node:assert/strict";
import { createHash, verify } from "node:crypto";
import { after, before, test } from "node:test";
import {
  API,
  addApprovalKey,
  approveWithKey,
  decide,
  fourEyes,
  HOLDING,
  heldAs,
  hold,
  KEYS,
  linesAbout,
  newKey,
  newSigner,
  offerKey,
  read,
  TRANSFER,
} from "./support/approvals.js";
import {
  addPasskey,
  answerChallenge,
  newMember,
  newOwner,
  ok,
  pin,
  refused,
  SoftwarePasskey,
  startGateway,
} from "./support/index.js";
import { fails } from "./support/operating.js";
import { trailForger } from "./support/trail-forger.js";

const sha256 = (data) => createHash("sha256").update(data).digest();
let gateway, owner, asker;

before(async () => {
  gateway = await startGateway({ ...HOLDING, rules: [fourEyes({ approve_with: "security-key" })] });
  owner = await newOwner(gateway);
  asker = await newKey(gateway, owner);
});
after(() => gateway?.close());

test("an approval key approves one request for one person, and does nothing else", async () => {
  const [admin, other] = [await newSigner(gateway, owner), await newSigner(gateway, owner)];
  const [first, second] = [await hold(asker), await hold(asker)];
  await refused(decide(admin, first.id, "approve"), 403, "APPROVAL_KEY_REQUIRED");
  const [key, othersKey] = [await addApprovalKey(admin, gateway.url), await addApprovalKey(other, gateway.url)];
  await refused(decide(admin, first.id, "approve"), 403, "APPROVAL_KEY_REQUIRED");
  const passkey = new SoftwarePasskey(gateway.url);
  await addPasskey(admin.browser, passkey);

  const options = async (person, { id }) => (await read(person, id)).you.keyOptions;
  const like = (changes) => Object.assign(new SoftwarePasskey(gateway.url), key, changes);
  const wrong = [
    key.get(await options(admin, second)),
    key.get(await options(other, first)),
    othersKey.get(await options(admin, first)),
    passkey.get(await options(admin, first)),
    like({ origin: "https://elsewhere.test" }).get(await options(admin, first)),
    like({ verifies: false }).get(await options(admin, first)),
    like({ keys: othersKey.keys }).get(await options(admin, first)),
  ];
  for (const assertion of wrong) {
    await refused(admin.browser.post(`${API}/${first.id}/approve`, { assertion }), 403, "APPROVAL_KEY_FAILED");
  }
  assert.equal(heldAs(await first.again()), first.id);
  assert.equal(ok(await approveWithKey(admin, first.id, key)).approvers[0].with, "security-key");
  ok(await first.again());

  const stranger = gateway.browser();
  assert.equal(
    (await stranger.call("passkey/verify-authentication", await answerChallenge(stranger, key))).status,
    401,
  );
  assert.equal((await admin.browser.api("passkey/list-user-passkeys")).length, 1);
  const small = { amount: "1", to: "anyone" };
  await refused(admin.browser.post(TRANSFER, small, pin("1", "SECURITY_KEY")), 400, "UNSUPPORTED_VERIFICATION_TYPE");
});

test("a first approval key takes the wallet, and any other change takes a key", async () => {
  const newToken = () => new SoftwarePasskey(gateway.url);
  const empty = await newMember(gateway, owner, "admin");
  await refused(offerKey(empty, newToken()), 403, "WALLET_VERIFICATION_REQUIRED");
  await refused(offerKey({ ...empty, pin: "739150" }, newToken()), 403, "WALLET_FACTOR_NOT_SET");
  await refused(asker.browser.get(`${KEYS}/options`), 403, "FORBIDDEN");

  const admin = await newSigner(gateway, owner);
  await refused(offerKey({ browser: admin.browser }, newToken()), 403, "WALLET_VERIFICATION_REQUIRED");
  const first = await addApprovalKey(admin, gateway.url);
  await refused(offerKey(admin, newToken()), 403, "APPROVAL_KEY_REQUIRED");
  await refused(offerKey(admin, newToken(), newToken()), 403, "APPROVAL_KEY_FAILED");
  const spare = await addApprovalKey(admin, gateway.url, first);
  assert.equal(spare.record.eligibleAt, first.record.eligibleAt);

  const { id, again } = await hold(asker);
  ok(await approveWithKey(admin, id, first));
  const remove = (body) => admin.browser.post(`${KEYS}/${first.record.id}/remove`, body, pin(admin.pin));
  await refused(remove({}), 403, "APPROVAL_KEY_REQUIRED");
  const { keys } = ok(await admin.browser.get(KEYS));
  await refused(remove({ assertion: spare.get(keys[1].removeOptions) }), 403, "APPROVAL_KEY_FAILED");
  ok(await remove({ assertion: spare.get(keys[0].removeOptions) }));
  assert.equal(heldAs(await again()), id);

  const listed = async () => (await gateway.json(["approval", "keys"])).filter(({ userId }) => userId === admin.id);
  assert.deepEqual(
    (await listed()).map((key) => key.id),
    [spare.record.id],
  );
  assert.equal((await gateway.json(["approval", "reset", admin.email])).removed, 1);
  assert.deepEqual(await listed(), []);
  await addApprovalKey(admin, gateway.url);
  await gateway.cli(["user", "recover", admin.email]);
  assert.deepEqual(await listed(), []);
});

test("the trail proves who approved which bytes, even against the key file's holder", async () => {
  const admin = await newSigner(gateway, owner);
  const key = await addApprovalKey(admin, gateway.url);
  const before = (await gateway.json(["audit", "verify"])).approvalSignatures ?? 0;
  const { id, body } = await hold(asker);
  ok(await approveWithKey(admin, id, key));
  const line = (await linesAbout(gateway, id)).at(-1);
  assert.equal((await gateway.json(["audit", "verify"])).approvalSignatures, before + 1);

  // As docs/approvals.md tells an auditor.
  const { request, evidence } = line.details;
  assert.equal(request.body_sha256, sha256(JSON.stringify(body)).toString("hex"));
  const digestOf = (request) => {
    const names = "id organization user key host route method target_sha256 content_type body_sha256".split(" ");
    return sha256(["dalp-gateway request 1", ...names.map((name) => request[name])].join("\n")).toString("hex");
  };
  const [data, client, signature] = ["authenticator_data", "client_data_json", "signature"].map((name) =>
    Buffer.from(evidence[name], "base64url"),
  );
  const challenge = sha256(`dalp-gateway approval 1\n${digestOf(request)}\n${admin.id}`).toString("base64url");
  assert.equal(JSON.parse(client).challenge, challenge);
  assert.ok(verify("sha256", Buffer.concat([data, sha256(client)]), key.keys.publicKey, signature));

  const forge = await trailForger(gateway);
  await gateway.stop();
  const other = { ...request, body_sha256: sha256("another body").toString("hex") };
  for (const forged of [
    { ...line, user: owner.id },
    { ...line, details: { ...line.details, request: other, digest: digestOf(other) } },
    { ...line, details: { ...line.details, evidence: undefined } },
  ]) {
    await forge(forged);
    assert.match(await fails(gateway, ["audit", "verify"]), /forged: the approval key's signature/);
  }
  await forge(line);
  assert.equal((await gateway.json(["audit", "verify"])).ok, true);
});
