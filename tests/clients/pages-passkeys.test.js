// Passkeys as authenticators really hold them.

import assert from "node:assert/strict";
import { test } from "node:test";
import { SECRET, startBetterAuth } from "./support/better-auth-server.js";
import { useSite } from "./support/chromium.js";
import { addPasskey, addUser, answerChallenge, newOwner, ok, refused, SoftwarePasskey } from "./support/index.js";
import { startPostgres } from "./support/postgres.js";

const site = useSite();

async function signsInByPasskey(visitor, email) {
  await visitor.page.context().clearCookies();
  await visitor.page.goto("/auth/account");
  await visitor.press("Use a passkey");
  await visitor.reaches("Account");
  await visitor.sees(email);
}

test("a passkey signs in after its keychain begins or ends syncing", async () => {
  const user = await newOwner(site.gateway);
  const visitor = await site.visit("/auth/account", { user });
  const authenticator = await visitor.addAuthenticator();
  await visitor.press("Add passkey");
  await visitor.submit({ Name: "Phone" }, "Continue");
  await visitor.sees("The passkey was added.");
  const [{ credentialId }] = (await authenticator("getCredentials")).credentials;
  for (const synced of [true, false]) {
    await authenticator("setCredentialProperties", { credentialId, backupEligibility: synced, backupState: synced });
    await signsInByPasskey(visitor, user.email);
    const [held] = await user.browser.api("passkey/list-user-passkeys");
    assert.deepEqual([held.deviceType, held.backedUp], [synced ? "multiDevice" : "singleDevice", synced]);
  }
  await visitor.close();
});

test("prompts that are open in two tabs can both be answered, each once", async () => {
  const { gateway } = site;
  const { browser } = await newOwner(gateway);
  const [held, added] = [true, true].map((synced) => new SoftwarePasskey(gateway.url, { synced }));
  await addPasskey(browser, held);
  const response = added.create(await browser.api("passkey/generate-register-options"));
  const answers = [await answerChallenge(browser, held), await answerChallenge(browser, held)];
  await browser.api("passkey/verify-registration", { response });
  for (const answer of answers) await browser.api("passkey/verify-authentication", answer);
  await refused(browser.call("passkey/verify-authentication", answers[0]), 400, "CHALLENGE_NOT_FOUND");
});

test("an import from Better Auth", async (t) => {
  const { gateway } = site;
  const postgres = await startPostgres();
  const source = await postgres.database();
  const server = await startBetterAuth("1.7", source);
  t.after(() => server.stop().then(() => postgres.stop()));
  const [ada, twin] = [await server.signUp("ada"), await server.signUp("twin")];
  await ada.enrol();
  const passkeys = [];
  for (const algorithm of ["Ed25519", "ES512", "RS256"]) passkeys.push(await ada.addPasskey({ algorithm }));
  await addUser(gateway, { email: "twin@bücher.test" });
  await source.sql(`UPDATE "user" SET email = 'twin@xn--bcher-kva.test' WHERE id = '${twin.id}'`);
  const { skipped } = await gateway.json(["import", "better-auth", "--from", source.url], {
    env: { BETTER_AUTH_SECRET: SECRET },
  });

  await t.test("skips only the user whose address is taken under its other spelling", () => {
    assert.deepEqual(
      skipped.map(({ id, reason }) => [id, reason]),
      [[twin.id, "another user has its e-mail address"]],
    );
  });

  await t.test("brings Ed25519, P-521 and large RSA keys, which meet every check", async () => {
    for (const passkey of passkeys) {
      const present = async (changes) => {
        const [browser, before] = [gateway.browser(), { ...passkey }];
        const answer = await answerChallenge(browser, Object.assign(passkey, changes));
        Object.assign(passkey, before, { counter: before.counter + 1 });
        return browser.call("passkey/verify-authentication", answer);
      };
      passkey.origin = gateway.url;
      assert.equal(ok(await present({})).user.id, ada.id);
      const { keys } = new SoftwarePasskey(gateway.url, { algorithm: passkey.algorithm });
      for (const wrong of [{ keys }, { origin: "https://other.test" }, { verifies: false }, { counter: 0 }]) {
        await refused(present(wrong), 401, "AUTHENTICATION_FAILED");
      }
    }
  });

  await t.test("and the Ed25519 passkey signs in from Chromium", async () => {
    const [{ id, keys, userHandle }] = passkeys;
    const base64 = (text) => Buffer.from(text, "base64url").toString("base64");
    const visitor = await site.visit("/auth/sign-in");
    const authenticator = await visitor.addAuthenticator();
    await authenticator("addCredential", {
      credential: {
        credentialId: base64(id),
        userHandle: base64(userHandle),
        privateKey: keys.privateKey.export({ type: "pkcs8", format: "der" }).toString("base64"),
        rpId: "localhost",
        isResidentCredential: true,
        signCount: 100,
      },
    });
    await signsInByPasskey(visitor, ada.email);
    await visitor.close();
  });
});
