// A new deployment's first day, in Chromium. Each step builds on the one before.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { after, before, test } from "node:test";
import { launch, MARKUP, startBackend, Visitor } from "./support/chromium.js";
import { addUser, newPassword, startGateway, Totp } from "./support/index.js";

const DEEP_LINK = "/tokens/caf%C3%A9?a=1&b=x%26y;z&c=a+b%20c&redirectTo=%2F%2Fx#part";
const TRANSFER = "/api/v2/tokens/EURD/transfers";
const ORGANIZATION = `Bank ${MARKUP}`;
const PIN = "482916";

let backend, gateway, browser, founder, first;

before(async () => {
  backend = await startBackend();
  gateway = await startGateway({ upstreams: { app: { url: backend.url } } });
  browser = await launch();
  founder = await addUser(gateway, { admin: true, name: `Founder ${MARKUP}` });
  first = await Visitor.open(browser, gateway.url, { permissions: ["clipboard-read", "clipboard-write"] });
});

after(async () => {
  await browser?.close();
  await gateway?.close();
  backend?.close();
});

/** Runs the steps in order, and stops at the first that fails. */
function journey(name, steps) {
  test(name, async (t) => {
    for (const [title, step] of Object.entries(steps)) {
      let passed = false;
      await t.test(title, async () => {
        await step();
        passed = true;
      });
      assert.ok(passed, `stopped at: ${title}`);
    }
  });
}

async function scanAndVerify(visitor) {
  await visitor.reaches("Set up two-factor authentication");
  await visitor.sees("Step 1 of 5");
  const totp = new Totp(await visitor.scanQr());
  assert.equal(await visitor.page.locator("[data-secret]").textContent(), totp.secret);
  await visitor.audit();
  await visitor.submit({ "Authenticator code": await totp.next() }, "Verify");
  await visitor.reaches("Store your backup codes");
  await visitor.sees("Step 2 of 5");
  await visitor.sees("Sign-in backup codes");
  return totp;
}

async function signOut() {
  await first.page.goto("/auth/sign-out");
  await first.press("Sign out");
  await first.reaches("Sign in");
}

journey("from a deep link to a working key", {
  async "a deep link leads to sign-in, which works by keyboard"() {
    await first.page.goto(DEEP_LINK);
    await first.reaches("Sign in");
    await first.audit();
    await first.page.locator("[name=email]:focus").waitFor();
    await first.page.keyboard.type(founder.email);
    await first.page.keyboard.press("Tab");
    await first.page.keyboard.type("not the password\n");
    await first.seesBeside("Password", "the password is wrong");
    await first.page.keyboard.type(`${founder.password}\n`);
  },

  async "2FA is set up from a screenshot of the QR code"() {
    founder.totp = await scanAndVerify(first);
    await first.press("Continue");
    await first.seesBeside("I have stored these codes safely", "Tick the box");
    await first.audit();
    await first.press("Copy");
    await first.sees("Copied");
    const copied = await first.page.evaluate(() => navigator.clipboard.readText());
    const [download] = await Promise.all([first.page.waitForEvent("download"), first.press("Download")]);
    const downloaded = await readFile(await download.path(), "utf8");
    founder.backupCodes = await first.storeCodes("Continue");
    assert.equal(founder.backupCodes.length, 10);
    const [heading, saved] = downloaded.split("\n\n");
    assert.match(heading, /^Sign-in backup codes for localhost\n.*never approve/);
    for (const text of [copied, saved]) assert.deepEqual(text.trim().split("\n"), founder.backupCodes);
  },

  async "onboarding and the wallet's set-up end at the exact deep link"() {
    await first.reaches("Set up your organization");
    await first.sees("Step 3 of 5");
    await first.audit();
    await first.submit({ "Organization name": ORGANIZATION }, "Create organization");
    await first.reaches("Set up your wallet");
    await first.sees("Step 4 of 5");
    await first.submit({ "New PIN": PIN, "Repeat the PIN": "482917" }, "Set PIN");
    await first.seesBeside("Repeat the PIN", "differ");
    await first.audit();
    await first.submit({ "Repeat the PIN": PIN }, "Set PIN");
    await first.reaches("Store your recovery codes");
    await first.sees("Step 5 of 5");
    await first.sees("They never sign you in.");
    await first.audit();
    assert.deepEqual(backend.seen, []);
    assert.equal((await first.storeCodes("Finish")).length, 16);
    await first.reaches("Backend");
    assert.equal(first.page.url(), gateway.url + DEEP_LINK);
    assert.equal(backend.seen[0].url, DEEP_LINK.split("#")[0]);
  },

  async "a transfer goes through once the dialog has the right PIN"() {
    const body = '{"amount": 10000000000000000001}';
    const status = first.page.evaluate(
      async ([path, body]) => (await fetch(path, { method: "POST", body })).status,
      [TRANSFER, body],
    );
    await first.approve("000000");
    await first.seesBeside("Wallet PIN", "That PIN is wrong. 4 tries left");
    await first.audit();
    const writes = () => backend.seen.filter(({ method }) => method === "POST").map((write) => write.body);
    assert.deepEqual(writes(), []);
    await first.approve(PIN);
    assert.equal(await status, 200);
    assert.deepEqual(writes(), [body]);
  },

  async "a passkey is registered, and signs in with no code"() {
    await first.addAuthenticator();
    await first.page.goto("/auth/account");
    await first.press("Add passkey");
    await first.submit({ Name: `Laptop ${MARKUP}` }, "Continue");
    await first.sees(`Laptop ${MARKUP}`);
    await first.sees(founder.name);
    await first.audit();
    await signOut();
    await first.page.goto("/after-passkey");
    await first.press("Use a passkey");
    await first.reaches("Backend");
    assert.equal(first.page.url(), `${gateway.url}/after-passkey`);
  },

  async "a password is followed by a code or a backup code, until the device is trusted"() {
    await signOut();
    await first.signIn(founder);
    await first.reaches("Enter your code");
    await first.audit();
    await first.submit({ "Authenticator code": (await founder.totp.next()).replace(/.../, "$& ") }, "Verify");
    await first.reaches("Backend");

    await signOut();
    await first.signIn(founder);
    await first.press("Use a backup code");
    await first.page.getByRole("checkbox", { name: "Trust this device" }).check();
    await first.submit({ "Backup code": founder.backupCodes[0] }, "Verify");
    await first.reaches("Backend");

    await signOut();
    await first.signIn(founder);
    await first.reaches("Backend");
  },

  async "an invitation is accepted in a second browser, on a phone in the dark"() {
    await first.page.goto("/auth/members");
    await first.press("Invite someone");
    await first.page.getByRole("combobox", { name: "Role" }).selectOption("admin");
    await first.submit({ "E-mail address": "colleague@example.test" }, "Invite");
    await first.approve(PIN);
    const link = await first.takeSecret("Invitation link");

    const phone = { colorScheme: "dark", viewport: { width: 340, height: 700 } };
    const second = await Visitor.open(browser, gateway.url, phone);
    const password = newPassword();
    await second.page.goto(link);
    await second.sees(ORGANIZATION);
    await second.audit();
    await second.follow("Create an account");
    await second.submit({ "Full name": `Colleague ${MARKUP}`, Password: "password1" }, "Create account");
    await second.seesBeside("Password", /./);
    await second.audit();
    await second.submit({ Password: password }, "Create account");
    await scanAndVerify(second);
    await second.storeCodes("Continue");
    await second.sees("Step 3 of 5");
    await second.press("Accept invitation");
    await second.submit({ "New PIN": "731905", "Repeat the PIN": "731905" }, "Set PIN");
    await second.storeCodes("Finish");
    await second.reaches("Backend");
    const { headers } = backend.seen.at(-1);
    assert.deepEqual([headers["x-gateway-email"], headers["x-gateway-role"]], ["colleague@example.test", "admin"]);
    await second.page.goto(link);
    await second.reaches("Backend");
    await second.page.goto("/auth/account");
    await second.audit();
    await second.close(["400 /api/auth/sign-up/email"]);

    await first.page.reload();
    await first.sees(`Colleague ${MARKUP}`);
    await first.audit();
  },

  async "a key is created, used, rotated and revoked"() {
    const name = `Robot ${MARKUP}`;
    const use = async (key, method) =>
      (await gateway.browser({ "x-api-key": key }).request(method, TRANSFER, undefined)).status;
    await first.follow("API keys");
    await first.press("Create key");
    const dialog = first.dialog("Create an API key");
    await first.submit({ Name: name }, "Create key", dialog);
    await first.sees("Choose at least one permission.");
    await first.audit();
    await dialog.getByLabel("token: write").check();
    await first.press("Create key", dialog);
    await first.sees(name, first.dialog("Approve with your wallet"));
    await first.approve(PIN);
    const key = await first.takeSecret("Copy your new key");
    await first.sees("Never used");
    assert.ok(!(await first.page.content()).includes(key));
    assert.deepEqual([await use(key, "POST"), await use(key, "GET")], [200, 403]);

    await first.page.reload();
    await first.sees(/\d:\d\d/, first.row(name));
    await first.audit();
    await first.manage(name, "Rotate");
    await first.page.getByLabel("The old secret stops working").selectOption("At once");
    await first.press("Rotate key");
    await first.approve(PIN);
    const rotated = await first.takeSecret("Copy the new secret");
    await first.sees("The key was rotated.");
    assert.deepEqual([await use(key, "POST"), await use(rotated, "POST")], [401, 200]);

    await first.manage(name, "Revoke");
    await first.press("Revoke");
    await first.sees("You have no keys");
    assert.equal(await use(rotated, "POST"), 401);
  },

  async "no request left the origin, and the console shows only the refusals that were called for"() {
    const confirmed = ["organization/invite-member", "api-key/create", "api-key/rotate"];
    const asked = [TRANSFER, ...confirmed.map((path) => `/api/auth/${path}`)].map((path) => `403 ${path}`);
    await first.close(["401 /api/auth/sign-in/email", ...asked]);
  },
});
