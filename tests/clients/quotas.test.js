// How much one person may make, and which PINs they may choose.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { test } from "node:test";
import {
  addPasskey,
  addUser,
  answerChallenge,
  newOwner,
  ok,
  pin,
  refused,
  SoftwarePasskey,
  signIn,
} from "./support/index.js";
import { inCheckout, newKey, reloaded, started } from "./support/operating.js";

const TOKENS = "/api/v2/tokens/all";
const READ_ONLY = { permissions: { token: ["read"] } };

/** Sends 20 at once, and checks that all but `room` are refused for the limit in `setting`. */
async function assertExact(room, setting, send, expected = [403, "LIMIT_REACHED"]) {
  const answers = await Promise.all(Array.from({ length: 20 }, (_, n) => send(n)));
  const refusals = answers.filter(({ status }) => status !== 200);
  assert.deepEqual(
    refusals.map(({ status, body }) => [status, body.code, body.data.setting, body.data.limit]),
    Array(20 - room).fill([...expected, `accounts.${setting}`, 5]),
  );
  return answers.filter(({ status }) => status === 200).map(({ body }) => body);
}

test("one person's keys, invitations, organizations and passkeys stop exactly at their limits", async (t) => {
  const accounts = { max_api_keys: 5, max_invitations: 5, max_organizations: 5, max_passkeys: 5, sign_up: "open" };
  const gateway = await started(t, { accounts });
  const { browser, email } = await newOwner(gateway);

  const [key] = await assertExact(5, "max_api_keys", () => browser.call("api-key/create", READ_ONLY));
  await browser.api("api-key/delete", { keyId: key.id });
  await browser.api("api-key/create", READ_ONLY);

  const found = (n) => ({ name: "O", slug: `o-${n}`, keepCurrentActiveOrganization: true });
  const made = await assertExact(4, "max_organizations", (n) => browser.call("organization/create", found(n)));
  const { id } = await gateway.json(["org", "invite", (await newOwner(gateway)).organization.slug, email]);
  await refused(browser.call("organization/accept-invitation", { invitationId: id }), 403, "LIMIT_REACHED");

  const invite = (input) => browser.call("organization/invite-member", { role: "member", ...input });
  const spread = (n) => invite({ email: `${n}@x.test`, organizationId: made[n % 4].id });
  const [{ email: first, organizationId }] = await assertExact(5, "max_invitations", spread);
  let latest = ok(await invite({ email: first, organizationId, resend: true }));
  for (let n = 0; n < 8; n++) {
    await browser.api("organization/cancel-invitation", { invitationId: latest.id });
    latest = ok(await invite({ email: `again-${n}@x.test`, organizationId }));
  }
  const lists = made.map(({ id }) => browser.api(`organization/list-invitations?organizationId=${id}`));
  assert.equal((await Promise.all(lists)).flat().length, 5, "closed invitations do not pile up");

  const ceremonies = [];
  for (let n = 0; n < 20; n++) {
    const tab = browser.copy();
    const response = new SoftwarePasskey(gateway.url).create(await tab.api("passkey/generate-register-options"));
    ceremonies.push(() => tab.call("passkey/verify-registration", { response }));
  }
  await assertExact(5, "max_passkeys", (n) => ceremonies[n](), [400, "FAILED_TO_VERIFY_REGISTRATION"]);
});

test("what is stored above a limit goes on working", async (t) => {
  const gateway = await started(t);
  const owner = await newOwner(gateway);
  const [keys, sessions] = [[await newKey(gateway, owner)], [owner.browser, await signIn(gateway, owner)]];
  await reloaded(gateway, () => gateway.configure({ accounts: { max_api_keys: 1, max_sessions: 1 } }));
  keys.push(await newKey(gateway, owner));
  for (const client of [...sessions, ...keys.map((key) => key.client)]) ok(await client.get(TOKENS));
  assert.equal((await owner.browser.api("api-key/list")).total, 2);
  await owner.browser.api("api-key/rotate", { keyId: keys[0].id }, pin(owner.pin));
  await refused(owner.browser.call("api-key/create", READ_ONLY), 403, "LIMIT_REACHED");
});

test("at their limits the oldest session, trusted device and waiting sign-in give way", async (t) => {
  const gateway = await started(t, { accounts: { max_sessions: 2, max_trusted_devices: 2, max_sign_ins: 2 } });
  const owner = await newOwner(gateway);
  const { email, password, backupCodes } = owner;
  const browsers = [gateway.browser(), gateway.browser(), gateway.browser()];
  const begin = (browser) => browser.api("sign-in/email", { email, password });
  const finish = (browser) =>
    browser.call("two-factor/verify-backup-code", { code: backupCodes.pop(), trustDevice: true });
  for (const browser of browsers) await begin(browser);
  await refused(finish(browsers[0]), 401, "INVALID_TWO_FACTOR_COOKIE");
  ok(await finish(browsers[1]));
  ok(await finish(browsers[2]));
  await begin(browsers[0]);
  ok(await finish(browsers[0]));
  const statuses = [owner.browser, ...browsers].map(async (browser) => (await browser.get(TOKENS)).status);
  assert.deepEqual(await Promise.all(statuses), [401, 200, 401, 200]);
  assert.equal((await browsers[0].api("two-factor/list-trusted-devices")).length, 2);
  assert.equal((await begin(browsers[1])).twoFactorRedirect, true);

  const [passkey, browser] = [new SoftwarePasskey(gateway.url), gateway.browser()];
  const use = async () => browser.call("passkey/verify-authentication", await answerChallenge(browser, passkey));
  await addPasskey(browsers[0], passkey);
  ok(await use());
  await refused(use(), 429, "TOO_MANY_REQUESTS");
});

test("a thief with a session and a passkey cannot use up the owner's password attempts", async (t) => {
  const gateway = await started(t, { two_factor: { required: false } });
  const user = await addUser(gateway);
  const { email, password } = user;
  const [own, passkey] = [await signIn(gateway, user), new SoftwarePasskey(gateway.url)];
  await addPasskey(own.copy(), passkey);
  let evaluated = 0;
  for (let n = 0; n < 9; n++) {
    const thief = gateway.browser();
    await thief.api("passkey/verify-authentication", await answerChallenge(thief, passkey));
    for (let guess = 0; guess < 5; guess++) {
      const { status } = await thief.call(n % 2 ? "reauthenticate" : "sign-in/email", { email, password: "wrong" });
      if (status !== 429) evaluated++;
    }
  }
  assert.equal(evaluated, 30 + 5);
  await own.api("reauthenticate", { password });
  await own.api("sign-in/email", { email, password });
});

test("the API refuses common PINs when it is set to, as init and doctor advise", async (t) => {
  const gateway = await started(t);
  assert.match(await readFile(inCheckout("gateway.toml"), "utf8"), /^\[wallet\]\nrefuse_common_pins = true/m);
  const advice = async () => (await gateway.cli(["doctor"], { check: false })).stdout;
  assert.match(await advice(), /wallet\.refuse_common_pins = true/);
  const { browser } = await newOwner(gateway, { pin: "123456" });
  const update = (newPincode, more) => browser.call("wallet/pincode/update", { newPincode, ...more }, pin("123456"));
  await refused(update("654321", { refuseCommon: true }), 400, "VALIDATION_ERROR");

  await reloaded(gateway, () => gateway.configure({ wallet: { refuse_common_pins: true } }));
  assert.doesNotMatch(await advice(), /refuse_common_pins/);
  await assert.rejects(newOwner(gateway, { pin: "000000" }), /easy to guess/);
  const common = "123456 000000 121212 654321 567890 123123 123321 112233 111222 159753 １２３４５６ 123-456";
  for (const guessable of common.split(" ")) {
    assert.equal((await refused(update(guessable), 400, "VALIDATION_ERROR")).data.field, "newPincode", guessable);
  }
  ok(await update("482916"), "the PIN from before still verifies");
});
