// What the trail says of steps that only a client with an authenticator can take.

import assert from "node:assert/strict";
import { test } from "node:test";
import { addPasskey, answerChallenge, newOwner, SoftwarePasskey } from "./support/index.js";
import { started } from "./support/operating.js";

test("a failed passkey's line names its user", async (t) => {
  const gateway = await started(t);
  const owner = await newOwner(gateway);
  const passkey = new SoftwarePasskey(gateway.url);
  await addPasskey(owner.browser, passkey, "laptop");
  const device = gateway.browser();
  const answer = await answerChallenge(device, passkey);
  // A well-formed signature, over another challenge.
  const other = await answerChallenge(gateway.browser(), passkey);
  answer.response.response.signature = other.response.response.signature;
  await assert.rejects(device.api("passkey/verify-authentication", answer), /401/);

  const search = (event) => gateway.json(["audit", "search", "--user", owner.email, "--event", event]);
  const [[added], [failed]] = [
    await search("passkey/verify-registration"),
    await search("passkey/verify-authentication"),
  ];
  assert.equal(added.details.changes[0].to.name, "laptop");
  assert.deepEqual(
    [failed.result, failed.email, failed.method, failed.details.passkey],
    ["AUTHENTICATION_FAILED", owner.email, "passkey", added.details.changes[0].id],
  );
});
