// What signing in through a provider does to accounts, and what it cannot do.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import {
  addPasskey,
  addUser,
  answerChallenge,
  enrol,
  newOwner,
  newPassword,
  ok,
  pin,
  refused,
  SoftwarePasskey,
  signIn,
  Totp,
  until,
} from "./support/index.js";
import { fails, newKey, reloaded } from "./support/operating.js";
import { newPerson, seconds } from "./support/provider.js";
import { roleOf, SIGNERS, trip, useProviders, userOf } from "./support/sso.js";

const [MINT, PIN] = ["/api/v2/tokens/1/mints", "482916"];

const world = useProviders({ corp: SIGNERS, readers: {}, strict: { domains: ["strict.test"] } });

const staff = (claims) => newPerson({ groups: ["staff"], ...claims });
const admit = (person) => world.corp.admit(world.gateway, person);
const attempt = (person, provider = world.corp) => provider.signIn(world.gateway.browser(), person);
const again = async (browser, person, path) => browser.get(await trip(world.corp, browser, person, { path }));

/** An enrolled account with a password, and whom the provider would know by its address. */
async function withPassword(options, person = staff()) {
  return [await enrol(world.gateway, await addUser(world.gateway, { email: person.email, ...options })), person];
}

test("a provider cannot take over an account by its address", async () => {
  const [user, person] = await withPassword({ org: "bank", role: "admin" });
  for (const email of [user.email, user.email.toUpperCase()]) {
    await refused(attempt({ ...person, email }), 403, "SSO_ACCOUNT_NOT_LINKED");
  }
  const other = staff();
  await admit(other);
  await refused(attempt({ ...other, email: user.email }), 403, "SSO_EMAIL_TAKEN");
  // Nor one that another person, or the same `sub` of another provider, signs in to.
  await refused(attempt(staff({ email: other.email })), 403, "SSO_ACCOUNT_NOT_LINKED");
  await refused(attempt(other, world.readers), 403, "SSO_ACCOUNT_NOT_LINKED");
  assert.equal(await roleOf(await signIn(world.gateway, user)), "admin");
});

test("a changed address follows the sub", async () => {
  const person = staff();
  const [before, { email }] = [await userOf(await admit(person)), staff()];
  const after = await userOf(await admit({ ...person, email }));
  assert.deepEqual([after.id, after.email], [before.id, email]);
  assert.notEqual((await userOf(await admit(staff({ email: person.email })))).id, before.id);
});

test("the owner links an account while signed in, to the person with its address", async () => {
  const [user, person] = await withPassword();
  await refused(again(user.browser, staff(), "sso/link"), 403, "SSO_WRONG_SUBJECT");
  const abandoned = await trip(world.corp, user.browser, person, { path: "sso/link" });
  await user.browser.api("sign-out", {});
  await signIn(world.gateway, user, user.browser);
  await refused(user.browser.get(abandoned), 400, "SSO_INVALID_STATE");

  assert.equal((await again(user.browser, person, "sso/link")).status, 302);
  assert.equal((await userOf(await admit(person))).id, user.id);
  await refused(again(user.browser, staff({ email: user.email }), "sso/link"), 403, "SSO_ALREADY_LINKED");
});

test("the operator links and unlinks, and a recovery ends the provider's way in", async () => {
  const { gateway } = world;
  const [user, person] = await withPassword();
  const state = async () => (await gateway.json(["sso", "list"])).find((link) => link.userId === user.id)?.state;
  assert.match(await fails(gateway, ["sso", "link", user.email, "crop"]), /no \[sso\.crop\]/);
  await gateway.cli(["sso", "link", user.email, "corp"]);
  assert.equal(await state(), "waiting");
  assert.equal((await userOf(await admit(person))).id, user.id);
  assert.equal(await state(), "linked");

  await gateway.cli(["user", "recover", user.email]);
  assert.equal((await attempt(person)).status, 403);
  await gateway.cli(["sso", "link", user.email, "corp", "--subject", person.sub]);
  const browser = await admit(person);

  await gateway.cli(["sso", "unlink", user.email]);
  assert.deepEqual([await userOf(browser), await state()], [undefined, undefined]);
  await refused(attempt(person), 403, "SSO_ACCOUNT_NOT_LINKED");
});

test("a provider reaches no other organization and no platform admin", async () => {
  const { gateway } = world;
  const other = await newOwner(gateway, { email: staff().email });
  const [admin] = await withPassword({ admin: true });
  for (const { email, browser } of [other, admin]) {
    assert.match(await fails(gateway, ["sso", "link", email, "corp"]), /sso\.corp\.confined/);
    await refused(again(browser, staff({ email }), "sso/link"), 403, "SSO_OUT_OF_REACH");
  }

  const person = staff();
  const browser = await admit(person);
  const { id } = await other.browser.api("organization/invite-member", { email: person.email, role: "member" });
  assert.deepEqual(await browser.api("organization/list-user-invitations"), []);
  await refused(browser.call("organization/accept-invitation", { invitationId: id }), 403, "SSO_OUT_OF_REACH");
  const promotion = { userId: (await userOf(browser)).id, role: "admin" };
  await refused(admin.browser.call("admin/set-role", promotion), 403, "SSO_OUT_OF_REACH");
  assert.deepEqual(
    (await browser.api("organization/list")).map(({ slug }) => slug),
    ["bank"],
  );
});

test("no claim hands out the power to sign unless the config says so", async () => {
  const claims = { groups: ["treasury", "admin", "owner"], role: "admin", roles: ["owner"] };
  const browser = await world.readers.admit(world.gateway, newPerson(claims));
  await browser.api("wallet/pincode/enable", { pincode: PIN });
  assert.deepEqual([await roleOf(browser), (await userOf(browser)).role], ["member", "user"]);
  const seen = world.gateway.signer.seen.length;
  await refused(browser.post(MINT, {}, pin(PIN)), 403, "FORBIDDEN");
  assert.equal(world.gateway.signer.seen.length, seen);
});

test("a provider's reader plants no key that would sign after a promotion", async () => {
  const browser = await admit(staff());
  await refused(browser.call("api-key/create", {}), 403, "WALLET_VERIFICATION_REQUIRED");
  await browser.api("api-key/create", { permissions: { token: ["read"] } });
});

test("a passkey is no way past the provider", async () => {
  const [device, elsewhere] = [new SoftwarePasskey(world.gateway.url), world.gateway.browser()];
  await addPasskey(await admit(staff()), device);
  const answer = await answerChallenge(elsewhere, device);
  await refused(elsewhere.call("passkey/verify-authentication", answer), 403, "SSO_REQUIRED");
});

test("signing in through a provider neither verifies a wallet nor resets one", async () => {
  const person = staff({ groups: ["treasury"] });
  await (await admit(person)).api("wallet/pincode/enable", { pincode: PIN });
  const browser = await admit(person);
  await refused(browser.post(MINT), 403, "WALLET_VERIFICATION_REQUIRED");
  assert.notEqual((await browser.call("wallet/pincode/enable", { pincode: "739105" })).status, 200);
  ok(await browser.post(MINT, {}, pin(PIN)));
});

test("roles follow the groups at each sign-in, for open sessions and keys too", async () => {
  const person = staff({ groups: ["staff", "treasury"] });
  await refused(attempt({ ...person, groups: ["canteen"] }), 403, "SSO_NO_ROLE");
  const first = await admit(person);
  await first.api("wallet/pincode/enable", { pincode: PIN });
  const key = await newKey(world.gateway, person);
  for (const client of [first, key.client]) ok(await client.post(MINT, {}, client === first ? pin(PIN) : {}));

  await admit({ ...person, groups: "staff" });
  await refused(first.post(MINT, {}, pin(PIN)), 403, "FORBIDDEN");
  assert.notEqual((await key.client.post(MINT)).status, 200);
  ok(await first.get("/page"));

  await refused(attempt({ ...person, groups: [] }), 403, "SSO_NO_ROLE");
  assert.equal(await userOf(first), undefined);
  assert.equal((await key.client.get("/api/v2/tokens")).status, 401);
});

test("a banned person does not get in through the provider", async () => {
  const person = staff();
  await admit(person);
  await world.gateway.cli(["user", "ban", person.email]);
  await refused(attempt(person), 403, "BANNED_USER");
});

test("without the provider's second factor, the gateway asks for its own", async () => {
  const person = staff({ amr: ["pwd"] });
  const first = await admit(person);
  await refused(first.get("/page"), 403, "TWO_FACTOR_SETUP_REQUIRED");
  const totp = new Totp((await first.api("two-factor/enable", {})).totpURI);
  await first.api("two-factor/verify-totp", { code: await totp.next() });
  ok(await first.get("/page"));

  const second = await admit(person);
  assert.equal(await userOf(second), undefined);
  await second.api("two-factor/verify-totp", { code: await totp.next() });
  ok(await second.get("/page"));
  ok(await (await admit({ ...person, amr: ["mfa"] })).get("/page"));
});

test("someone without a password becomes fresh only by signing in again as themselves", async () => {
  const [person, longAgo] = [staff(), { auth_time: seconds() - 3600 }];
  const browser = await admit({ ...person, ...longAgo });
  const staleCalls = async () => {
    await refused(browser.call("wallet/pincode/enable", { pincode: PIN }), 403, "SESSION_NOT_FRESH");
    await refused(browser.call("two-factor/enable", {}), 403, "SESSION_NOT_FRESH");
  };
  await staleCalls();
  const asked = new URL((await browser.api("sso/reauthenticate", {})).url).searchParams;
  assert.deepEqual([asked.get("max_age"), asked.get("prompt")], ["0", "login"]);
  for (const claims of [longAgo, { auth_time: undefined }]) {
    await refused(again(browser, { ...person, ...claims }, "sso/reauthenticate"), 403, "SSO_NOT_FRESH");
  }
  await refused(again(browser, staff(), "sso/reauthenticate"), 403, "SSO_WRONG_SUBJECT");
  await staleCalls();

  const thief = browser.copy();
  assert.equal((await again(browser, person, "sso/reauthenticate")).status, 302);
  await browser.api("wallet/pincode/enable", { pincode: PIN });
  await browser.api("two-factor/enable", {});
  assert.notEqual((await thief.call("list-sessions")).status, 200);
});

test("a back-channel logout ends that session, or all of the person's, and only once", async () => {
  const { gateway, corp } = world;
  const [person, sids] = [staff(), [randomUUID(), randomUUID()]];
  const browsers = [
    await admit({ ...person, sid: sids[0] }),
    await admit({ ...person, sid: sids[1] }),
    await admit(staff()),
  ];
  const statuses = () => Promise.all(browsers.map(async (browser) => (await browser.get("/api/v2/tokens")).status));
  for (const [code, claims] of [
    ["SSO_INVALID_TOKEN", { events: undefined }],
    ["SSO_INVALID_TOKEN", { nonce: "of an ID token" }],
    ["SSO_INVALID_TOKEN", { sub: undefined }],
    ["SSO_WRONG_AUDIENCE", { aud: "another" }],
    ["SSO_TOKEN_EXPIRED", { iat: seconds() - 3600 }],
  ]) {
    await refused(corp.logOut(gateway, { sub: person.sub, ...claims }), 400, code);
  }
  for (const claims of [{ sub: person.sub }, { sid: sids[0] }]) ok(await world.readers.logOut(gateway, claims));
  assert.deepEqual(await statuses(), [200, 200, 200]);

  ok(await corp.logOut(gateway, { sid: sids[0] }));
  assert.deepEqual(await statuses(), [401, 200, 200]);
  const token = corp.logoutToken({ sub: person.sub });
  ok(await corp.logOut(gateway, token));
  assert.deepEqual(await statuses(), [401, 401, 200]);
  const later = await admit(person);
  ok(await corp.logOut(gateway, token));
  ok(await later.get("/page"));
});

test("a required domain signs in no other way, platform admins aside", async () => {
  const { gateway, strict } = world;
  const [user, person] = await withPassword({}, newPerson({ email: "ann@strict.test" }));
  const [admin] = await withPassword({ admin: true }, { email: "root@strict.test" });
  const passkey = new SoftwarePasskey(gateway.url);
  await addPasskey(user.browser, passkey);
  await gateway.cli(["sso", "link", user.email, "strict"]);
  await reloaded(gateway, () => gateway.configure({ sso: { strict: { required: true } } }));

  const browser = gateway.browser();
  const tries = [user, { ...user, password: newPassword() }, { email: "Nobody@STRICT.test", password: newPassword() }];
  for (const { email, password } of tries) {
    const { data } = await refused(browser.call("sign-in/email", { email, password }), 403, "SSO_REQUIRED");
    assert.equal(data.providerId, "strict");
  }
  const proof = await answerChallenge(browser, passkey);
  await refused(browser.call("passkey/verify-authentication", proof), 403, "SSO_REQUIRED");
  const newcomer = { name: "New", email: "new@strict.test", password: newPassword() };
  await refused(browser.call("sign-up/email", newcomer), 403, "SSO_REQUIRED");
  assert.equal((await userOf(await strict.admit(gateway, person))).id, user.id);
  assert.equal((await userOf(await signIn(gateway, admin))).id, admin.id);
});

test("sign-ins, refusals and logouts are in the audit trail, and no secret is", async () => {
  const { gateway, corp } = world;
  const [person, browser] = [staff(), gateway.browser()];
  const back = await trip(corp, browser, person);
  await browser.get(back);
  await attempt({ ...person, email: "ann@elsewhere.test" });
  await corp.logOut(gateway, { sub: person.sub });
  const about = async () => (await gateway.audit()).filter(({ details }) => details?.sub === person.sub);
  await until("three lines", async () => (await about()).length === 3);
  const lines = await about();
  const line = (event, result) => lines.find((each) => each.event.includes(event) && each.result === result);
  const { method, email, organization, details } = line("sso/callback", "ok");
  assert.deepEqual(
    [method, email, organization, details.provider],
    ["sso", person.email, world.owner.organization.id, "corp"],
  );
  assert.deepEqual(details.changes.map(({ kind }) => kind).sort(), ["member", "sso_link", "user", "wallet"]);
  assert.equal(line("sso/callback", "SSO_FOREIGN_DOMAIN").details.asserted_email, "ann@elsewhere.test");
  assert.equal(line("sso/backchannel-logout", "ok").details.sessions, 1);

  const written = JSON.stringify(await gateway.audit()) + gateway.log;
  const { code, state } = Object.fromEntries(new URL(back).searchParams);
  for (const secret of [code, state, corp.settings().client_secret]) assert.ok(!written.includes(secret), secret);
});
