// The settings pages and the password reset, in Chromium.

import assert from "node:assert/strict";
import { once } from "node:events";
import { after, before, test } from "node:test";
import { SMTPServer } from "smtp-server";
import { launch, MARKUP, startBackend, Visitor } from "./support/chromium.js";
import { addUser, enrol, newOwner, newPassword, pin, signIn, startGateway, Totp, until } from "./support/index.js";

let backend, gateway, browser;

const start = (config) => startGateway({ upstreams: { app: { url: backend.url } }, ...config });
const wallet = (...paths) => paths.map((path) => `403 /api/auth/wallet/${path}`);

before(async () => {
  backend = await startBackend();
  gateway = await start();
  browser = await launch();
});

after(async () => {
  await browser?.close();
  await gateway?.close();
  backend?.close();
});

test("the wallet's factors are added, changed and removed, each approved with another", async () => {
  const user = await newOwner(gateway);
  const visitor = await Visitor.open(browser, gateway.url, { user, colorScheme: "dark" });
  await visitor.page.goto("/auth/account");

  await visitor.press("Set up: Wallet authenticator");
  await visitor.approve(user.pin);
  const totp = new Totp(await visitor.scanQr());
  await visitor.audit();
  await visitor.submit({ "Wallet authenticator code": await totp.next() }, "Verify");
  await visitor.sees("The wallet authenticator was added.");

  await visitor.press("Set up: Wallet recovery codes");
  await visitor.page.getByRole("radio", { name: "Authenticator" }).check();
  await visitor.audit();
  await visitor.approve(await totp.next(), "Wallet authenticator code");
  const codes = await visitor.storeCodes("Done");
  await visitor.sees("16 left");

  await visitor.press("Change: Wallet PIN");
  await visitor.submit({ "New PIN": "905173", "Repeat the PIN": "905173" }, "Set PIN");
  await visitor.page.getByRole("radio", { name: "Recovery code" }).check();
  await visitor.approve(codes[0], "Wallet recovery code");
  await visitor.sees("15 left");

  await visitor.press("Remove: Wallet authenticator");
  await visitor.press("Remove");
  await visitor.approve("905173");
  await visitor.sees("The wallet authenticator was removed.");
  assert.deepEqual((await user.browser.api("wallet/status")).factors, ["PINCODE", "SECRET_CODES"]);
  await visitor.close(wallet("two-factor/enable", "secret-codes/generate", "pincode/update", "two-factor/disable"));
});

test("sessions, devices, the organization, the password and 2FA are managed on the account page", async () => {
  const user = await newOwner(gateway);
  await gateway.cli(["org", "create", MARKUP, "--slug", "second", "--owner", user.email]);
  const elsewhere = gateway.browser({ "user-agent": MARKUP.replace(/[^ -~]/g, "") });
  await elsewhere.api("sign-in/email", { email: user.email, password: user.password });
  await elsewhere.api("two-factor/verify-backup-code", { code: user.backupCodes.pop(), trustDevice: true });
  const visitor = await Visitor.open(browser, gateway.url, { user });
  await visitor.page.goto("/auth/account");
  await visitor.audit();

  await visitor.page.getByRole("button", { name: "Sign out: <img" }).click();
  await visitor.sees("That session has ended.");
  assert.equal(await elsewhere.api("get-session"), null);
  await visitor.page.getByRole("button", { name: "Stop trusting" }).click();
  await visitor.sees("No device is trusted.");

  await visitor.press(`Switch: ${MARKUP}`);
  await visitor.sees(MARKUP, visitor.page.getByRole("banner"));

  const password = newPassword();
  await visitor.press("Change: Password");
  await visitor.submit({ "Current password": "wrong", "New password": password }, "Change password");
  await visitor.seesBeside("Current password", "The password is wrong.");
  await visitor.audit();
  await visitor.submit({ "Current password": user.password }, "Change password");
  await visitor.sees("Your password was changed.");

  await visitor.press("New backup codes: Two-factor authentication");
  await visitor.submit({ Password: password }, "Continue");
  // The old codes are gone by now, so nothing but the confirmation may close the dialog.
  await visitor.dialog("Store your backup codes").waitFor();
  for (let press = 1; press <= 3; press++) await visitor.page.keyboard.press("Escape");
  assert.equal(await visitor.page.getByRole("button", { name: "Cancel" }).count(), 0);
  await signIn(gateway, { ...user, password, backupCodes: await visitor.storeCodes("Done") });

  await visitor.press("Replace: Two-factor authentication");
  await visitor.submit({ Password: password }, "Continue");
  await visitor.reaches("Set up two-factor authentication");
  await visitor.close(["400 /api/auth/change-password"]);
});

test("a stale session confirms, and carries on with what it had typed", async (t) => {
  const strict = await start();
  t.after(() => strict.close());
  const user = await newOwner(strict);
  const visitor = await Visitor.open(browser, strict.url, { user });
  await visitor.addAuthenticator();
  await visitor.page.goto("/auth/account");
  await visitor.press("Add passkey");
  await visitor.submit({ Name: "Laptop" }, "Continue");
  await visitor.sees("The passkey was added.");

  // The window is opened again before each confirmation, so that no step races against it.
  const setFreshness = async (fresh_for, status) => {
    await strict.configure({ session: { fresh_for } });
    const cookie = (await visitor.page.context().cookies()).map(({ name, value }) => `${name}=${value}`).join("; ");
    const list = () => strict.browser({ cookie }).get("/api/auth/list-sessions");
    await until(`list-sessions to answer ${status}`, async () => (await list()).status === status);
  };
  const confirmation = visitor.dialog("Confirm it is you");

  await setFreshness("1s", 403);
  await visitor.page.reload();
  await visitor.press("Show: Your sessions");
  await confirmation.waitFor();
  await visitor.audit();
  await setFreshness("5m", 200);
  await visitor.press("Use a passkey instead");
  await visitor.sees("This device");

  await setFreshness("1s", 403);
  await visitor.follow("API keys");
  await visitor.press("Create key");
  await visitor.page.getByLabel("token: read").check();
  await visitor.submit({ Name: "Reports" }, "Create key", visitor.dialog("Create an API key"));
  await confirmation.waitFor();
  await setFreshness("5m", 200);
  await visitor.submit({ Password: user.password }, "Confirm", confirmation);
  await visitor.takeSecret("Copy your new key");
  await visitor.sees("token: read", visitor.row("Reports"));
  const confirmed = (await strict.audit()).filter((line) => line.event === "reauthenticate");
  assert.equal(confirmed.length, 2);
  await visitor.close(["403 /api/auth/list-sessions", "403 /api/auth/api-key/create"]);
});

test("an owner manages members and their keys, and a platform admin bans and resets", async () => {
  const user = await newOwner(gateway, { admin: true });
  const name = `Member ${MARKUP}`;
  const member = await enrol(gateway, await addUser(gateway, { name, org: user.organization.slug, role: "member" }));
  await member.browser.api("wallet/pincode/enable", { pincode: "905173" });
  await member.browser.api("api-key/create", { name: "Theirs" }, pin("905173"));
  const visitor = await Visitor.open(browser, gateway.url, { user, viewport: { width: 360, height: 740 } });

  await visitor.page.goto("/auth/api-keys");
  await visitor.press("Revoke: Theirs");
  await visitor.press("Revoke");
  await visitor.sees("No other member has a key.");

  await visitor.follow("Members");
  await visitor.press(`Change role: ${name}`);
  await visitor.page.getByRole("combobox", { name: "Role" }).selectOption("admin");
  await visitor.press("Change role");
  await visitor.approve(user.pin);
  await visitor.sees("The role was changed.");
  assert.equal((await member.browser.api("organization/get-active-member-role")).role, "admin");
  await visitor.press("Invite someone");
  await visitor.submit({ "E-mail address": "guest@example.test" }, "Invite");
  const link = await visitor.takeSecret("Invitation link");
  await visitor.press("New link: guest@example.test");
  assert.notEqual(await visitor.takeSecret("Invitation link"), link);
  await visitor.audit();
  await visitor.press("Withdraw: guest@example.test");
  await visitor.press("Withdraw");
  await visitor.sees("Nobody is waiting to join.");
  await visitor.press(`Remove: ${name}`);
  await visitor.press("Remove");
  await visitor.row(name).waitFor({ state: "detached" });

  await visitor.follow("Users");
  await visitor.page.getByRole("searchbox").fill(member.email);
  await visitor.sees("1–1 of 1");
  const manage = (action) => visitor.manage(name, action);
  await manage("Suspend");
  await visitor.submit({ "Reason (optional)": MARKUP }, "Suspend");
  await visitor.sees("Suspended", visitor.row(name));
  await visitor.audit();
  await manage("Lift suspension");
  await visitor.sees("The suspension was lifted.");

  const factors = async () => {
    const { twoFactorEnabled, pincodeEnabled } = (await (await signIn(gateway, member)).api("get-session")).user;
    return { twoFactorEnabled, pincodeEnabled };
  };
  await manage("Reset wallet");
  await visitor.press("Reset wallet");
  await visitor.approve(user.pin);
  await visitor.sees(`Done for ${member.email}.`);
  assert.deepEqual(await factors(), { twoFactorEnabled: true, pincodeEnabled: false });
  await manage("Reset 2FA");
  await visitor.press("Reset 2FA");
  await visitor.sees("No 2FA", visitor.row(name));
  await visitor.close(["403 /api/auth/organization/update-member-role", "403 /api/auth/admin/reset-wallet"]);
});

test("a forgotten password is reset from the mailed link, which still knows the deep link", async (t) => {
  const mails = [];
  const onData = async (stream, _, done) => {
    mails.push(Buffer.concat(await stream.toArray()).toString());
    done();
  };
  const smtp = new SMTPServer({ disabledCommands: ["AUTH", "STARTTLS"], disableReverseLookup: true, onData });
  await once(smtp.listen(0, "127.0.0.1"), "listening");
  t.after(() => smtp.close());
  const mail = { host: "127.0.0.1", port: smtp.server.address().port, security: "none", from: "dalp@example.test" };
  const mailing = await start({ mail, two_factor: { required: false }, pages: { accent: "#ffd400" } });
  t.after(() => mailing.close());
  const user = await addUser(mailing);
  await mailing.cli(["org", "create", "Bank", "--slug", "bank", "--owner", user.email]);

  const visitor = await Visitor.open(browser, mailing.url);
  await visitor.page.goto("/report?a=x%26y");
  await visitor.audit();
  await visitor.follow("Forgot your password?");
  await visitor.reaches("Reset your password");
  await visitor.audit();
  await visitor.submit({ "E-mail address": user.email }, "Send link");
  await visitor.reaches("Check your inbox");
  const unquoted = (await until("the mail", () => mails[0])).replaceAll("=\r\n", "").replaceAll("=3D", "=");
  const [link] = unquoted.match(/https:\S+/);

  const password = newPassword();
  await visitor.page.goto(link);
  await visitor.audit();
  await visitor.submit({ "New password": password }, "Set password");
  await visitor.follow("Sign in");
  await visitor.signIn({ ...user, password });
  await visitor.reaches("Backend");
  assert.equal(visitor.page.url(), `${mailing.url}/report?a=x%26y`);
  await visitor.page.goto(link);
  await visitor.reaches("This link no longer works");
  await visitor.close();
});
