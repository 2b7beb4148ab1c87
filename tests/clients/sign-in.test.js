import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import {
  addPasskey,
  addUser,
  answerChallenge,
  enrol,
  newOwner,
  newPassword,
  ok,
  refused,
  SoftwarePasskey,
  signIn,
  startGateway,
} from "./support/index.js";

const COOKIE = "__Host-dalp.session_token";

let gateway;

before(async () => {
  gateway = await startGateway({ session: { fresh_for: "1h" }, accounts: { sign_up: "open" } });
});
after(() => gateway.close());

const isSignedIn = async (browser) => (await browser.api("get-session")) !== null;
const withPassword = (browser, { email, password }, more) =>
  browser.call("sign-in/email", { email, password, ...more });

async function withPasskey(passkey, browser = gateway.browser()) {
  return browser.call("passkey/verify-authentication", await answerChallenge(browser, passkey));
}

test("the cookie is opaque, and the token in answers is not it", async () => {
  const user = await addUser(gateway);
  const cookie = ({ headers }) => headers.getSetCookie().find((line) => line.startsWith(COOKIE));
  const answer = await withPassword(gateway.browser(), user);
  assert.match(cookie(answer), /=\w{43}; Max-Age=604800; Path=\/; HttpOnly; Secure; SameSite=Lax$/);
  assert.equal(await isSignedIn(gateway.browser({ cookie: `${COOKIE}=${answer.body.token}` })), false);
  assert.doesNotMatch(cookie(await withPassword(gateway.browser(), user, { rememberMe: false })), /Max-Age/);
});

test("whenever authentication strengthens, a copy of the cookie stops working", async () => {
  const owner = await newOwner(gateway);
  const passkey = new SoftwarePasskey(gateway.url);
  await addPasskey(owner.browser, passkey);
  const { browser, password } = owner;
  const steps = [
    async () => browser.api("reauthenticate", { password }),
    async () => browser.api("reauthenticate", await answerChallenge(browser, passkey)),
    async () => browser.api("two-factor/disable", { password }),
    async () => browser.api("sign-in/email", { email: owner.email, password }),
  ];
  for (const step of steps) {
    const stolen = browser.copy();
    await step();
    assert.deepEqual([await isSignedIn(browser), await isSignedIn(stolen)], [true, false]);
  }
  const stolen = browser.copy();
  const enrolled = await enrol(gateway, owner);
  assert.equal(await isSignedIn(stolen), false, "enrolling ends the other sessions");
  const copy = enrolled.browser.copy();
  await enrolled.browser.api("change-password", { currentPassword: password, newPassword: newPassword() });
  assert.deepEqual([await isSignedIn(enrolled.browser), await isSignedIn(copy)], [true, false]);
});

test("a password may be any Unicode in any composition, but not a common one", async () => {
  const user = { name: "Zoë", email: "zoe@example.test", password: "Grüße aus 東京 ﬁn 🔑" };
  const signUp = (password) => gateway.browser().call("sign-up/email", { ...user, password });
  assert.match((await refused(signUp("password123"), 400, "PASSWORD_TOO_WEAK")).message, /common/);
  await refused(signUp(user.email), 400, "PASSWORD_TOO_WEAK");
  ok(await signUp(user.password));
  ok(await withPassword(gateway.browser(), { email: " Zoe@Example.TEST ", password: user.password.normalize("NFKD") }));
});

test("a password reset ends sessions, trusted devices and unfinished sign-ins, and skips no second factor", async () => {
  const user = await enrol(gateway, await addUser(gateway));
  await user.browser.api("two-factor/verify-backup-code", { code: user.backupCodes.pop(), trustDevice: true });
  const halfway = gateway.browser();
  ok(await withPassword(halfway, user));
  const token = new URL((await gateway.json(["user", "reset-link", user.email])).link).pathname.split("/").pop();
  const [resetter, password] = [gateway.browser(), newPassword()];
  await resetter.api("reset-password", { token, newPassword: password });

  assert.deepEqual([await isSignedIn(resetter), await isSignedIn(user.browser)], [false, false]);
  await refused(
    halfway.call("two-factor/verify-backup-code", { code: user.backupCodes[0] }),
    401,
    "INVALID_TWO_FACTOR_COOKIE",
  );
  await refused(withPassword(user.browser, user), 401, "INVALID_EMAIL_OR_PASSWORD");
  assert.equal(ok(await withPassword(user.browser, { ...user, password })).twoFactorRedirect, true);
});

test("a code is accepted in any spelling, and once", async () => {
  const user = await enrol(gateway, await addUser(gateway));
  const present = async (path, code) => {
    const browser = gateway.browser();
    ok(await withPassword(browser, user));
    return browser.call(`two-factor/${path}`, { code });
  };
  const [code, [backup]] = [await user.totp.next(), user.backupCodes];
  ok(await present("verify-totp", `${code.slice(0, 3)} ${code.slice(3)}`));
  await refused(present("verify-totp", code), 401, "INVALID_CODE");
  ok(await present("verify-backup-code", backup.toUpperCase().replace("-", "")));
  await refused(present("verify-backup-code", backup), 401, "INVALID_BACKUP_CODE");
});

test("a trusted device skips the second factor for its own user, until it is revoked", async () => {
  const [user, other] = [await enrol(gateway, await addUser(gateway)), await enrol(gateway, await addUser(gateway))];
  await user.browser.api("two-factor/verify-backup-code", { code: user.backupCodes.pop(), trustDevice: true });
  assert.equal(ok(await withPassword(user.browser, user)).user.id, user.id);
  const device = user.browser.copy();
  device.cookies.delete(COOKIE);
  assert.equal(ok(await withPassword(device.copy(), other)).twoFactorRedirect, true);
  await user.browser.api("two-factor/revoke-trusted-devices", {});
  assert.equal(ok(await withPassword(device, user)).twoFactorRedirect, true);
});

test("a passkey signs in without a code, but not replayed, cloned, unverified or from another site", async () => {
  const owner = await newOwner(gateway);
  const [synced, counting] = [new SoftwarePasskey(gateway.url, { synced: true }), new SoftwarePasskey(gateway.url)];
  for (const passkey of [synced, counting]) await addPasskey(owner.browser, passkey);

  const browser = gateway.browser();
  const answer = await answerChallenge(browser, synced);
  const eavesdropper = browser.copy();
  await browser.api("passkey/verify-authentication", answer);
  ok(await browser.get("/dashboard"));
  await refused(eavesdropper.call("passkey/verify-authentication", answer), 400, "CHALLENGE_NOT_FOUND");

  ok(await withPasskey(counting));
  counting.counter -= 1;
  await refused(withPasskey(counting), 401, "AUTHENTICATION_FAILED");
  await refused(withPasskey(Object.assign(synced, { verifies: false })), 401, "AUTHENTICATION_FAILED");
  await refused(
    withPasskey(Object.assign(synced, { verifies: true, origin: "https://elsewhere.test" })),
    401,
    "AUTHENTICATION_FAILED",
  );

  const stranger = (await newOwner(gateway)).browser;
  await refused(stranger.call("reauthenticate", await answerChallenge(stranger, counting)), 401, "PASSKEY_NOT_FOUND");
  const response = counting.create(await stranger.api("passkey/generate-register-options"));
  await refused(stranger.call("passkey/verify-registration", { response }), 400, "FAILED_TO_VERIFY_REGISTRATION");
});

test("a passkey passes neither a ban nor required enrolment", async () => {
  const owner = await newOwner(gateway);
  const [passkey, browser] = [new SoftwarePasskey(gateway.url), gateway.browser()];
  await addPasskey(owner.browser, passkey);
  await owner.browser.api("two-factor/disable", { password: owner.password });
  ok(await withPasskey(passkey, browser));
  await refused(browser.get("/dashboard"), 403, "TWO_FACTOR_SETUP_REQUIRED");
  await gateway.cli(["user", "ban", owner.email]);
  await refused(withPasskey(passkey), 403, "BANNED_USER");
});

test("registration asks for a discoverable, verified passkey of the chosen kind", async () => {
  const browser = await signIn(gateway, await newOwner(gateway));
  const { authenticatorSelection } = await browser.api(
    "passkey/generate-register-options?authenticatorAttachment=cross-platform",
  );
  const { residentKey, userVerification, authenticatorAttachment } = authenticatorSelection;
  assert.deepEqual(
    [residentKey, userVerification, authenticatorAttachment],
    ["required", "required", "cross-platform"],
  );
});
