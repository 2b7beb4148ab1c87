// The real Better Auth fills a database; afterwards the same credentials work against the gateway.

import assert from "node:assert/strict";
import { readFile, rm } from "node:fs/promises";
import { after, before, test } from "node:test";
import { SECRET, startBetterAuth, toSnakeCase } from "./support/better-auth-server.js";
import { ok, signIn, startGateway } from "./support/index.js";
import { startPostgres } from "./support/postgres.js";

const [TOKENS, MINT] = ["/api/v2/tokens/all", "/api/v2/tokens/t1/mints"];
const SCRYPT_LENGTH = 32 + 1 + 128;
const ARGON2ID_LENGTH = "$argon2id$v=19$m=19456,t=2,p=1$".length + 22 + 1 + 43;
let postgres;

before(async () => {
  postgres = await startPostgres();
});
after(() => postgres.stop());

async function fill(version, source) {
  const server = await startBetterAuth(version, source);
  const [ada, bob, eve] = [await server.signUp("ada"), await server.signUp("bob"), await server.signUp("eve")];
  // As Better Auth's own guide makes a first admin.
  await source.sql(`UPDATE "user" SET role = 'admin' WHERE id = '${ada.id}'`);
  const other = await bob.call("organization/create", { name: "Other", slug: "other" });
  const acme = await ada.call("organization/create", { name: "Acmé", slug: "acme", metadata: { tier: 1 } });
  await bob.join(acme.id, "member");
  await eve.join(acme.id, "admin");
  const invitation = await ada.call("organization/invite-member", { email: "new@x.test", role: "admin" });

  Object.assign(ada, await ada.enrol());
  ada.spentCode = ada.backupCodes.pop();
  await ada.call("two-factor/verify-backup-code", { code: ada.spentCode });
  ada.passkeys = [await ada.addPasskey({ synced: true }), await ada.addPasskey({ synced: false })];

  const inAcme = { metadata: { organizationId: acme.id } };
  const keys = {
    full: await ada.createKey({ name: "full", expiresIn: 86_400 * 7 }),
    reader: await ada.createKey({ ...inAcme, permissions: { token: ["read"] } }),
    limited: await ada.createKey({ ...inAcme, rateLimitMax: 2, rateLimitTimeWindow: 60_000 }),
    disabled: await ada.createKey(inAcme),
    member: await bob.createKey(inAcme),
    banned: await eve.createKey(inAcme),
  };
  await ada.call("api-key/update", { keyId: keys.disabled.id, enabled: false });
  await ada.call("admin/ban-user", { userId: eve.id, banReason: "left", banExpiresIn: 3600 });
  await server.stop();
  return { ada, bob, eve, acme, other, invitation, keys };
}

/** The length of a user's password hash, which the store keeps behind a 24-byte nonce and a 16-byte tag. */
async function storedHashLength(gateway, { id }) {
  const file = gateway.path("backup");
  await gateway.cli(["backup", file]);
  const line = (await readFile(file, "utf8")).split("\n").find((entry) => entry.startsWith(`["user/${id}"`));
  await rm(file);
  const { password } = JSON.parse(Buffer.from(JSON.parse(line)[1], "base64").subarray(1));
  return Buffer.from(password, "base64url").length - 24 - 16;
}

for (const [version, naming, engine] of [
  ["1.7", "camelCase", "sled"],
  ["1.7", "snake_case", "PostgreSQL"],
  ["1.3", "camelCase", "PostgreSQL"],
  ["1.3", "snake_case", "sled"],
]) {
  test(`Better Auth ${version} in ${naming} moves into ${engine}`, async (t) => {
    const source = await postgres.database();
    const { ada, bob, eve, acme, invitation, keys } = await fill(version, source);
    if (naming === "snake_case") await toSnakeCase(source);
    const gateway = await startGateway(engine === "sled" ? {} : { store: { url: (await postgres.database()).url } });
    t.after(() => gateway.close());

    // The command works beside a running gateway, and without one.
    if (version === "1.3") await gateway.stop();
    const env = { BETTER_AUTH_SECRET: SECRET };
    const { stdout, stderr } = await gateway.cli(["import", "better-auth", "--from", source.url, "--json"], { env });
    if (version === "1.3") await gateway.start();
    const { tables, skipped } = JSON.parse(stdout);
    assert.deepEqual(skipped, []);
    assert.deepEqual(Object.fromEntries(tables.map(({ table, imported }) => [table, imported])), {
      user: 3,
      passkey: 2,
      organization: 2,
      member: 4,
      invitation: 1,
      apikey: 6,
    });
    assert.match(stderr, /user: 3 of 3 rows/);

    await t.test("the password and the authenticator sign in, under the same ids", async () => {
      const browser = gateway.browser();
      const credentials = { email: ada.email, password: ada.password };
      assert.equal(
        (await browser.post("/api/auth/sign-in/email", { ...credentials, password: "wrong!!!" })).status,
        401,
      );
      assert.equal(await storedHashLength(gateway, ada), SCRYPT_LENGTH);
      assert.equal((await browser.api("sign-in/email", credentials)).twoFactorRedirect, true);
      assert.equal(await storedHashLength(gateway, ada), ARGON2ID_LENGTH);
      const { user } = await browser.api("two-factor/verify-totp", { code: ada.totp.at() });
      assert.equal(user.role, "admin");
      const { headers } = ok(await browser.get(TOKENS));
      const seen = ["user-id", "organization-id", "role"].map((name) => headers[`x-gateway-${name}`]);
      assert.deepEqual(seen, [ada.id, acme.id, "owner"]);

      const full = await browser.api("organization/get-full-organization");
      assert.deepEqual([full.name, full.createdAt], ["Acmé", new Date(acme.createdAt).toISOString()]);
      assert.deepEqual(full.members.map(({ role }) => role).sort(), ["admin", "member", "owner"]);
      const key = await browser.api(`api-key/get?id=${keys.full.id}`);
      assert.deepEqual([key.name, key.expiresAt], ["full", keys.full.expiresAt.toISOString()]);

      const signUp = (invitationId) =>
        gateway
          .browser()
          .post("/api/auth/sign-up/email", { ...credentials, name: "N", email: "new@x.test", invitationId });
      assert.equal((await signUp(invitation.id)).status, 400);
      ok(await signUp(full.invitations[0].id));
    });

    await t.test("an unused backup code works once, and a used one not at all", async () => {
      const withCode = (code) => signIn(gateway, { ...ada, backupCodes: [code] });
      await assert.rejects(withCode(ada.spentCode), /INVALID_BACKUP_CODE/);
      ok(await (await withCode(ada.backupCodes[0])).get(TOKENS));
      await assert.rejects(withCode(ada.backupCodes[0]), /INVALID_BACKUP_CODE/);
    });

    await t.test("synced and device-bound passkeys sign in", async () => {
      for (const passkey of ada.passkeys) {
        passkey.origin = gateway.url;
        const browser = gateway.browser();
        const response = passkey.get(await browser.api("passkey/generate-authenticate-options"));
        assert.equal((await browser.api("passkey/verify-authentication", { response })).user.id, ada.id);
      }
    });

    await t.test("keys do what they did, and no more", async () => {
      const tries = async ({ key }) => {
        const client = gateway.browser({ authorization: `Bearer ${key}` });
        return [(await client.get(TOKENS)).status, (await client.post(MINT)).status, (await client.get(TOKENS)).status];
      };
      assert.deepEqual(await tries(keys.full), [200, 200, 200]);
      assert.deepEqual(await tries(keys.reader), [200, 403, 200]);
      assert.deepEqual(await tries(keys.member), [200, 403, 200]);
      assert.deepEqual(await tries(keys.limited), [200, 200, 429]);
      assert.deepEqual(await tries(keys.disabled), [401, 401, 401]);
      assert.deepEqual(await tries(keys.banned), [401, 401, 401]);
      assert.equal(gateway.signer.seen.length, 2);
    });

    await t.test("a ban holds, and a user without 2FA must enrol", async () => {
      await assert.rejects(signIn(gateway, eve), /BANNED_USER/);
      assert.equal((await (await signIn(gateway, bob)).get(TOKENS)).body.code, "TWO_FACTOR_SETUP_REQUIRED");
    });
  });
}
