// Each step meets a reload, the Back button and a second tab, in Chromium.

import assert from "node:assert/strict";
import { test } from "node:test";
import { useSite } from "./support/chromium.js";
import { addUser, enrol, newOwner, newPassword, ok, pin, signIn, Totp } from "./support/index.js";

const site = useSite({ accounts: { sign_up: "open" } });
const PIN = { "New PIN": "482916", "Repeat the PIN": "482916" };
const MINT = "/api/v2/tokens/EURD/mints";

const sessionOf = ({ page }) =>
  page.evaluate(async () => (await (await fetch("/api/auth/get-session")).json())?.session.id);
const secretIn = (visitor) => visitor.page.locator("[data-secret]").filter({ visible: true }).textContent();

/** Checks that `read` finds the same after a reload, after Back and, if a path is given, in a new tab. Returns that tab. */
async function survives(visitor, read, path) {
  const shown = await read(visitor);
  await visitor.page.reload();
  assert.deepEqual(await read(visitor), shown, "after a reload");
  await visitor.page.goto("/assets/elsewhere");
  await visitor.page.goBack();
  assert.deepEqual(await read(visitor), shown, "after Back");
  const tab = path && (await visitor.newTab(path));
  if (tab) assert.deepEqual(await read(tab), shown, "in a new tab");
  return { shown, tab };
}

async function arrives(visitor, path) {
  await visitor.reaches("Backend");
  assert.equal(visitor.page.url(), site.gateway.url + path);
}

test("tabs that wait at the password or the code all go on, in the first one's session", async () => {
  const user = await newOwner(site.gateway);
  const first = await site.visit("/one");
  const [atPassword, atCode] = [await first.newTab("/two#part"), await first.newTab("/three#part")];
  for (const tab of [first, atCode]) {
    await tab.signIn(user);
    await tab.reaches("Enter your code");
  }
  await survives(first, () => first.reaches("Enter your code"));
  const code = { "Authenticator code": await user.totp.next() };
  await first.submit(code, "Verify");
  await arrives(first, "/one");
  const session = await sessionOf(first);

  await atPassword.signIn({ ...user, email: user.email.toUpperCase() });
  await arrives(atPassword, "/two#part");
  await atCode.submit(code, "Verify");
  await arrives(atCode, "/three#part");
  assert.equal(await sessionOf(first), session);
  await first.close();
});

test("a password sent by a backend's own form leaves that person's session, and ends another's", async () => {
  const [user, other] = [await newOwner(site.gateway), await newOwner(site.gateway)];
  const send = ({ email, password }) => user.browser.api("sign-in/email", { email, password });
  assert.equal((await send(user)).twoFactorRedirect, true);
  ok(await user.browser.get("/one"));
  await send(other);
  assert.equal((await user.browser.get("/one")).status, 401);
});

test("a second tab goes on past a sign-up and an organization that the first has made", async () => {
  const account = { "Full name": "Twice", "E-mail address": "twice@example.test", Password: newPassword() };
  const first = await site.visit("/auth/sign-up");
  for (const tab of [first, await first.newTab("/auth/sign-up")]) {
    await tab.submit(account, "Create account");
    await tab.reaches("Set up two-factor authentication");
  }
  await first.close();

  const user = await enrol(site.gateway, await addUser(site.gateway));
  const founder = await site.visit("/one", { user });
  const second = await founder.newTab("/two");
  await founder.submit({ "Organization name": "Once" }, "Create organization");
  await founder.reaches("Set up your wallet");
  await second.submit({ "Organization name": "Again" }, "Create organization");
  await arrives(second, "/two");
  assert.equal((await user.browser.api("organization/list")).length, 1);
  await founder.close();
});

test("the scanned QR code and the stored backup codes stay the ones that work", async () => {
  const user = await addUser(site.gateway);
  await site.gateway.cli(["org", "create", "Scan", "--slug", "scan", "--owner", user.email]);
  const first = await site.visit("/one#part", { user: { browser: await signIn(site.gateway, user) } });
  const early = await first.newTab("/two");
  const totp = new Totp(await first.scanQr());
  const { tab: late } = await survives(first, secretIn, "/three");
  assert.equal(await secretIn(early), totp.secret);
  await first.audit();

  const code = { "Authenticator code": await totp.next() };
  await first.submit(code, "Verify");
  const { shown: backupCodes } = await survives(first, (tab) => tab.codes(), "/auth/account");
  assert.ok(!(await first.page.evaluate(() => JSON.stringify(localStorage))).includes(backupCodes[0]));
  await late.submit(code, "Verify");
  await arrives(late, "/three");

  const codesStep = first.page.url();
  await first.storeCodes("Finish");
  await arrives(first, "/one#part");
  await first.page.goto(codesStep);
  await arrives(first, "/one#part");
  ok(await (await signIn(site.gateway, { ...user, backupCodes })).get("/one"));
  await first.close();
});

test("a set-up that another browser has begun again says so, and starts over", async () => {
  const user = await addUser(site.gateway);
  const visitor = await site.visit("/one", { user: { browser: await signIn(site.gateway, user) } });
  const replaced = await secretIn(visitor);
  await (await signIn(site.gateway, user)).api("two-factor/enable", { password: user.password });
  await visitor.submit({ "Authenticator code": "135790" }, "Verify");
  await visitor.sees("begun again in another browser");
  await visitor.press("Continue");
  assert.notEqual(await secretIn(visitor), replaced);
  await visitor.close(["400 /api/auth/two-factor/verify-totp"]);
});

test("a new wallet's recovery codes stay the ones that work", async () => {
  const user = await newOwner(site.gateway, { pin: null });
  const first = await site.visit("/auth/wallet-setup?redirectTo=/one", { user });
  const second = await first.newTab("/auth/wallet-setup?redirectTo=/two");
  await first.submit(PIN, "Set PIN");
  const { shown } = await survives(first, (tab) => tab.codes());
  await second.submit(PIN, "Set PIN");
  assert.deepEqual(await second.storeCodes("Finish"), shown);
  await arrives(second, "/two");
  await first.storeCodes("Finish");
  await arrives(first, "/one");
  ok(await user.browser.post(MINT, {}, pin(shown[0], "SECRET_CODES")));
  await first.close();
});

test("recovery codes that the browser has lost are made anew, for the PIN", async () => {
  const user = await newOwner(site.gateway, { pin: null });
  const visitor = await site.visit("/auth/wallet-setup", { user });
  await visitor.submit(PIN, "Set PIN");
  await visitor.codes();
  await visitor.page.evaluate(() => localStorage.clear());
  await visitor.page.reload();
  await visitor.approve(PIN["New PIN"]);
  const [code] = await visitor.storeCodes("Finish");
  await arrives(visitor, "/");
  ok(await user.browser.post(MINT, {}, pin(code, "SECRET_CODES")));
  await visitor.close(["403 /api/auth/wallet/secret-codes/generate"]);
});

test("what the account page shows once stays until it is confirmed", async () => {
  const user = await newOwner(site.gateway);
  const first = await site.visit("/auth/account", { user });
  const second = await first.newTab("/auth/account");
  await first.press("Set up: Wallet authenticator");
  await first.approve(user.pin);
  const totp = new Totp(await first.scanQr());
  await survives(first, secretIn);
  await second.press("Set up: Wallet recovery codes");
  assert.equal(await secretIn(second), totp.secret);
  const code = { "Wallet authenticator code": await totp.next() };
  for (const tab of [first, second]) {
    await tab.submit(code, "Verify");
    await tab.sees("The wallet authenticator was added.");
  }

  await first.press("Set up: Wallet recovery codes");
  await first.page.getByRole("radio", { name: "PIN" }).check();
  await first.approve(user.pin);
  const { shown } = await survives(first, (tab) => tab.codes());
  await first.storeCodes("Done");
  await first.sees("16 left");
  ok(await user.browser.post(MINT, {}, pin(shown[0], "SECRET_CODES")));

  await first.press("New backup codes: Two-factor authentication");
  await first.submit({ Password: user.password }, "Continue");
  await survives(first, (tab) => tab.codes());
  await signIn(site.gateway, { ...user, backupCodes: await first.storeCodes("Done") });
  await first.close(["two-factor/enable", "secret-codes/generate"].map((path) => `403 /api/auth/wallet/${path}`));
});

test("an invitation's link is shown again until it is taken, and only to the session that made it", async () => {
  const user = await newOwner(site.gateway);
  const visitor = await site.visit("/auth/members", { user });
  await visitor.press("Invite someone");
  await visitor.submit({ "E-mail address": "guest@example.test" }, "Invite");
  await survives(visitor, secretIn);
  const kept = () => visitor.page.evaluate(() => JSON.stringify(localStorage));
  const storage = await kept();
  await visitor.takeSecret("Invitation link");
  assert.doesNotMatch(await kept(), /sealed/);

  const later = await site.visit("/auth/account", { user: { browser: await signIn(site.gateway, user) } });
  const resumed = await later.page.evaluate(async (copied) => {
    Object.assign(localStorage, JSON.parse(copied));
    return (await import("/auth/assets/kept.js")).resume("secret of /auth/members");
  }, storage);
  assert.match(storage, /secret of \/auth\/members.*sealed/);
  assert.equal(resumed, undefined);
  await later.close();
  await visitor.close();
});

test("a change never lands on the organization or account that another tab has switched to", async () => {
  const [user, other] = [await newOwner(site.gateway), await newOwner(site.gateway)];
  await user.browser.api("organization/create", { name: "Next", slug: "next", keepCurrentActiveOrganization: true });
  const first = await site.visit("/auth/members", { user });
  await first.press("Invite someone");
  const second = await first.newTab("/auth/account");
  await second.press("Switch: Next");
  await second.sees("Active", second.row("Next"));
  await first.submit({ "E-mail address": "astray@example.test" }, "Invite");
  await first.sees("Another tab has switched the organization.");
  assert.deepEqual(await user.browser.api("organization/list-invitations"), []);

  const cookies = Array.from(other.browser.cookies, ([name, value]) => ({ name, value, url: site.gateway.url }));
  await second.press("Change: Name");
  await second.page.context().addCookies(cookies);
  await second.submit({ Name: "Astray" }, "Save");
  await second.sees(`Another tab has signed in as ${other.email}.`);
  assert.equal((await other.browser.api("get-session")).user.name, other.name);
  await first.close();
});

test("both halves of a password reset still say that they are done", async () => {
  const user = await addUser(site.gateway);
  const visitor = await site.visit("/auth/forgot-password");
  await visitor.submit({ "E-mail address": user.email }, "Send link");
  await survives(visitor, () => visitor.reaches("Check your inbox"));
  await visitor.page.goto((await site.mail.next(user.email, /Reset/)).link);
  await survives(visitor, () => visitor.reaches("Choose a new password"));
  await visitor.submit({ "New password": newPassword() }, "Set password");
  await survives(visitor, () => visitor.reaches("Your password is set"));
  await visitor.close();
});
