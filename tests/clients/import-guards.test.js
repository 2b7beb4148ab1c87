// What `import better-auth` refuses, leaves out and leaves alone.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { SECRET, startBetterAuth } from "./support/better-auth-server.js";
import { addUser, ok, signIn, startGateway } from "./support/index.js";
import { startPostgres } from "./support/postgres.js";

const [TOKENS, MINT] = ["/api/v2/tokens/all", "/api/v2/tokens/t1/mints"];
let postgres;

before(async () => {
  postgres = await startPostgres();
});
after(() => postgres.stop());

/** A source in which Ada, enrolled, owns Acme, and an empty gateway. */
async function prepare(t, options) {
  const source = await postgres.database();
  const server = await startBetterAuth("1.7", source, options);
  const gateway = await startGateway();
  t.after(() => Promise.all([server.stop(), gateway.close()]));
  const ada = await server.signUp("ada");
  const acme = await ada.call("organization/create", { name: "Acme", slug: "acme" });
  Object.assign(ada, await ada.enrol());
  const run = ({ from = source.url, flags = [], env = { BETTER_AUTH_SECRET: SECRET } } = {}) =>
    gateway.json(["import", "better-auth", "--from", from, ...flags], { env });
  const emails = async () => (await gateway.json(["user", "list"])).map(({ email }) => email).sort();
  return { source, server, gateway, ada, acme, run, emails };
}

const reasons = (remarks, id) => remarks.flatMap((remark) => (remark.id === id ? [remark.reason] : [])).join("\n");
const total = ({ tables }, column) => tables.reduce((sum, tally) => sum + tally[column], 0);

test("a wrong secret, a wrong source or a missing column is found before anything is written", async (t) => {
  const { source, ada, run, emails } = await prepare(t);
  await ada.createKey({ permissions: { token: ["read"] } });
  await assert.rejects(run({ env: { BETTER_AUTH_SECRET: `${SECRET}x` } }), /BETTER_AUTH_SECRET is wrong/);
  await assert.rejects(run({ env: { BETTER_AUTH_SECRET: "" } }), /BETTER_AUTH_SECRET is not set/);
  await assert.rejects(run({ env: { BETTER_AUTH_SECRETS: SECRET } }), /must read VERSION:SECRET/);
  await assert.rejects(run({ from: "mysql://localhost/auth" }), /not a PostgreSQL URL/);
  await assert.rejects(run({ from: (await postgres.database()).url }), /not a Better Auth database/);
  await source.sql("ALTER TABLE apikey RENAME permissions TO scopes");
  await assert.rejects(run(), /apikey has no column permissions/);
  assert.deepEqual(await emails(), []);
});

test("a rotated secret opens what it encrypted", async (t) => {
  const newer = "a-newer-secret-Hq7Wm2Xc9Vb4Nz6Lk1Jp8Tr5";
  const { gateway, ada, run } = await prepare(t, { secrets: [{ version: 2, value: newer }] });
  await assert.rejects(run(), /encrypted with version 2; add it to BETTER_AUTH_SECRETS/);
  await run({ env: { BETTER_AUTH_SECRETS: `2:${newer},1:${SECRET}` } });
  ok(await (await signIn(gateway, ada)).get(TOKENS));
});

test("a dry run writes nothing and foretells the real one, for a role that can only read", async (t) => {
  const { source, ada, run, emails } = await prepare(t);
  await ada.createKey({ permissions: { token: ["read", "mint"] } });
  await ada.createKey({ permissions: { token: ["mint"] } });
  await source.sql(`CREATE ROLE reader LOGIN PASSWORD 'r@ad'; ALTER SCHEMA public RENAME TO auth;
    GRANT USAGE ON SCHEMA auth TO reader; GRANT SELECT ON ALL TABLES IN SCHEMA auth TO reader`);
  const from = `postgres://reader@${source.url.split("@")[1]}?options=-csearch_path%3Dauth`;
  const env = { BETTER_AUTH_SECRET: SECRET, PGPASSWORD: "r@ad" };
  const rehearsed = await run({ from, env, flags: ["--dry-run"] });
  assert.deepEqual([total(rehearsed, "imported"), rehearsed.skipped.length], [4, 1]);
  assert.deepEqual(await emails(), []);
  assert.deepEqual(await run({ from, env }), { ...rehearsed, dryRun: false });
  assert.deepEqual(await emails(), [ada.email]);
});

test("a scope that cannot be mapped is narrowed or skipped, never widened", async (t) => {
  const { source, server, gateway, ada, acme, run } = await prepare(t);
  const bob = await server.signUp("bob");
  await bob.join(acme.id, "admin");
  await bob.call("organization/create", { name: "Other", slug: "other" });
  const keys = {
    narrowed: await ada.createKey({ permissions: { token: ["read", "create"] } }),
    empty: await ada.createKey({ permissions: {} }),
    usedUp: await ada.createKey({ remaining: 0 }),
    unknown: await ada.createKey({ permissions: { token: ["create"] } }),
    star: await ada.createKey({ permissions: { "*": ["read", "write"] } }),
    damaged: await ada.createKey({ permissions: { token: ["read"] } }),
    ambiguous: await bob.createKey({}),
    foreign: await ada.createKey({
      metadata: { organizationId: (await bob.call("get-session")).session.activeOrganizationId },
    }),
  };
  await source.sql(`UPDATE apikey SET permissions = '{"token":["re' WHERE id = '${keys.damaged.id}'`);
  const { skipped, notes } = await run();
  for (const [name, statuses, remarks, reason] of [
    ["narrowed", [200, 403], notes, /no counterpart here: token:create/],
    ["empty", [403, 403], skipped, /^$/],
    ["usedUp", [401, 401], notes, /no uses left/],
    ["unknown", [401, 401], skipped, /none of its permissions/],
    ["star", [401, 401], skipped, /\*:read, \*:write/],
    ["damaged", [401, 401], skipped, /permissions is not JSON/],
    ["ambiguous", [401, 401], skipped, /member of 2 organizations/],
    ["foreign", [401, 401], skipped, /not a member of its organization/],
  ]) {
    const client = gateway.browser({ "x-api-key": keys[name].key });
    assert.deepEqual([(await client.get(TOKENS)).status, (await client.post(MINT)).status], statuses, name);
    assert.match(reasons(remarks, keys[name].id), reason, name);
  }
  assert.equal(gateway.signer.seen.length, 0);
});

test("each row that cannot be taken is named with its cause, and is taken once that is put right", async (t) => {
  const { source, server, gateway, ada, acme, run, emails } = await prepare(t);
  const people = {};
  for (const name of ["taken", "damaged", "unfinished", "auditor", "bcrypt"]) people[name] = await server.signUp(name);
  const { taken, damaged, unfinished, auditor, bcrypt } = people;
  await addUser(gateway, { email: taken.email });
  await taken.addPasskey({ synced: true });
  await damaged.enrol();
  await unfinished.call("two-factor/enable", { password: unfinished.password });
  const membership = await auditor.join(acme.id, "member");
  const several = await bcrypt.join(acme.id, ["member", "admin"]);
  await ada.addPasskey({ synced: true });
  await source.sql(`UPDATE "twoFactor" SET secret = reverse(secret) WHERE "userId" = '${damaged.id}';
    UPDATE member SET role = 'auditor' WHERE id = '${membership.id}';
    UPDATE account SET password = '$2b$10$abcdefghijklmnopqrstuv' WHERE "userId" = '${bcrypt.id}';
    UPDATE account SET "providerId" = 'github' WHERE "userId" = '${auditor.id}';
    UPDATE passkey SET "publicKey" = 'AAAA' WHERE "userId" = '${ada.id}'`);
  const rowOf = (table, user) => source.sql(`SELECT id FROM "${table}" WHERE "userId" = '${user.id}'`);

  const { skipped, notes } = await run();
  const expected = [
    [taken.id, /another user has its e-mail address/],
    [await rowOf("passkey", taken), /its user \w+ was not imported/],
    [damaged.id, /2FA on, but in twoFactor its secret does not decrypt/],
    [await rowOf("twoFactor", unfinished), /never finished/],
    [membership.id, /its role auditor is not in \[roles\]/],
    [await rowOf("account", bcrypt), /not in Better Auth's scrypt format/],
    [await rowOf("account", auditor), /no sign-in through github/],
    [await rowOf("passkey", ada), /the public key is/],
  ];
  for (const [id, reason] of expected) assert.match(reasons(skipped, id), reason);
  assert.equal(skipped.length, expected.length);
  assert.match(reasons(notes, several.id), /of its roles member,admin it keeps admin/);
  assert.ok(!(await emails()).includes(damaged.email));

  await gateway.configure({
    roles: { owner: { "*": ["read"] }, admin: { "*": ["read"] }, auditor: { token: ["read"] } },
  });
  await gateway.restart();
  await source.sql(`UPDATE "twoFactor" SET secret = reverse(secret) WHERE "userId" = '${damaged.id}'`);
  assert.equal(total(await run(), "imported"), 2);
});

test("a second run brings what is new, and undoes nothing that the gateway did", async (t) => {
  const { source, server, gateway, ada, acme, run, emails } = await prepare(t);
  const [bob, eve, joe] = [await server.signUp("bob"), await server.signUp("eve"), await server.signUp("joe")];
  await eve.join(acme.id, "member");
  const [revoked, dropped] = [await ada.createKey({}), await ada.createKey({})];
  await run();

  const spent = ada.backupCodes.at(-1);
  const browser = await signIn(gateway, ada);
  await browser.api("change-password", { currentPassword: ada.password, newPassword: "kettle-Orbit-57-plum" });
  await gateway.cli(["key", "revoke", revoked.id]);
  await gateway.cli(["user", "remove", eve.email]);
  await signIn(gateway, joe);
  const same = await run();
  assert.deepEqual([total(same, "imported"), total(same, "updated"), same.skipped], [0, 0, []]);

  const newcomer = await server.signUp("newcomer");
  await ada.call("api-key/update", { keyId: revoked.id, name: "renamed" });
  await ada.call("api-key/delete", { keyId: dropped.id });
  await eve.addPasskey({ synced: true });
  await bob.call("change-password", { currentPassword: bob.password, newPassword: "changed at the source" });
  await source.sql(`UPDATE "user" SET name = 'Renamed' WHERE id IN ('${ada.id}', '${eve.id}', '${joe.id}')`);
  const next = await run();
  assert.deepEqual([total(next, "imported"), total(next, "updated"), next.skipped.length], [1, 1, 5]);
  // Joe only signed in, which replaced his scrypt hash.
  for (const { id } of [ada, joe]) assert.match(reasons(next.skipped, id), /changed in both places/);
  for (const { id } of [eve, revoked]) assert.match(reasons(next.skipped, id), /stays removed/);
  assert.match(reasons(next.notes, dropped.id), /has left the source/);

  assert.deepEqual(await emails(), [ada.email, bob.email, joe.email, newcomer.email]);
  assert.equal((await gateway.browser({ "x-api-key": revoked.key }).get(TOKENS)).status, 401);
  await assert.rejects(signIn(gateway, ada), /INVALID_EMAIL_OR_PASSWORD/);
  const withSpentCode = { ...ada, password: "kettle-Orbit-57-plum", backupCodes: [spent] };
  await assert.rejects(signIn(gateway, withSpentCode), /INVALID_BACKUP_CODE/);
  await signIn(gateway, { ...bob, password: "changed at the source" });
  await signIn(gateway, joe);
  assert.equal((await gateway.audit()).filter(({ event }) => event === "import better-auth").length, 3);
});

test("without a twoFactor table the flag means wallet TOTP, so account 2FA stays off", async (t) => {
  const { source, gateway, ada, run } = await prepare(t);
  await source.sql(`DROP TABLE "twoFactor", passkey, apikey, invitation; ALTER TABLE "user" RENAME TO users`);
  assert.match(reasons((await run({ env: {} })).notes, ada.id), /wallet TOTP/);
  assert.equal((await (await signIn(gateway, ada)).get(TOKENS)).body.code, "TWO_FACTOR_SETUP_REQUIRED");
});
