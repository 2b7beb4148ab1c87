// Holding someone's session, password or account 2FA must never be enough to sign.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import {
  addPasskey,
  answerChallenge,
  enrol,
  newMember,
  newOwner,
  newPassword,
  ok,
  pin,
  refused,
  SoftwarePasskey,
  signIn,
  startGateway,
  Totp,
} from "./support/index.js";

const MINT = "/api/v2/tokens/0x1/mints";
const READ_ONLY = { permissions: { token: ["read"] } };
const WRITE = { permissions: { token: ["write"] } };

let gateway;

before(async () => {
  gateway = await startGateway({
    session: { fresh_for: "1h" },
    accounts: { sign_up: "open" },
    roles: { minter: { token: ["read", "write"] } },
  });
});
after(() => gateway.close());

const needsWallet = (answer) => refused(answer, 403, "WALLET_VERIFICATION_REQUIRED");
const withKey = ({ key }) => gateway.browser({ "x-api-key": key });

async function resetPassword(user) {
  const token = new URL((await gateway.json(["user", "reset-link", user.email])).link).pathname.split("/").pop();
  const password = newPassword();
  await gateway.browser().api("reset-password", { token, newPassword: password });
  return { ...user, password };
}

/** A platform admin and owner with a PIN, and with all that a thief might try to turn into a signature. */
async function richVictim() {
  const owner = await newOwner(gateway, { admin: true });
  const create = (settings) => owner.browser.api("api-key/create", settings, pin(owner.pin));
  const [reader, writer, disabled] = [
    await create(READ_ONLY),
    await create({ ...WRITE, expiresIn: 3600 }),
    await create(WRITE),
  ];
  await owner.browser.api("api-key/update", { keyId: disabled.id, enabled: false });
  const [member, banned] = [await newMember(gateway, owner), await newMember(gateway, owner, "minter")];
  await owner.browser.api("admin/ban-user", { userId: banned.id });
  return { ...owner, reader, writer, disabled, member, banned };
}

async function assertPowerless(thief, { reader, writer, disabled, member, banned, password }) {
  const accomplice = { email: "accomplice@example.test", name: "A", password: newPassword() };
  const attempts = [
    ["wallet/pincode/update", { newPincode: "999999", password }],
    ["wallet/two-factor/enable", { password }],
    ["wallet/secret-codes/generate", { password }],
    ["api-key/create", {}],
    ["api-key/create", WRITE],
    ["api-key/create", { permissions: { "*": ["write"] } }],
    ["api-key/update", { keyId: reader.id, ...WRITE }],
    ["api-key/update", { keyId: reader.id, permissions: null }],
    ["api-key/update", { keyId: writer.id, expiresIn: null }],
    ["api-key/update", { keyId: disabled.id, enabled: true }],
    ["api-key/rotate", { keyId: writer.id }],
    ...["owner", "admin", "minter"].flatMap((role) => [
      ["organization/invite-member", { email: accomplice.email, role }],
      ["organization/update-member-role", { memberId: member.member.id, role }],
    ]),
    ["admin/create-user", { ...accomplice, role: "admin" }],
    ["admin/set-role", { userId: member.id, role: "admin" }],
    ["admin/reset-wallet", { userId: member.id }],
    ["admin/unban-user", { userId: banned.id }],
    ["admin/ban-user", { userId: banned.id, banExpiresIn: 1 }],
  ];
  const allowed = [];
  for (const [path, input] of attempts) {
    const { status, body } = await thief.call(path, input);
    if (body.code !== "WALLET_VERIFICATION_REQUIRED") allowed.push(`${path} ${JSON.stringify(input)}: ${status}`);
  }
  assert.deepEqual(allowed, []);

  const seen = gateway.signer.seen.length;
  const self = (await thief.api("get-session")).user.id;
  await refused(thief.call("admin/reset-wallet", { userId: self }), 400, "NOT_ALLOWED_ON_YOURSELF");
  await refused(thief.call("wallet/pincode/enable", { pincode: "999999" }), 400, "WALLET_FACTOR_ALREADY_SET");
  await refused(thief.call("wallet/pincode/disable", {}), 400, "LAST_WALLET_FACTOR");
  await refused(thief.call("wallet/secret-codes/confirm", { stored: true }), 400, "WALLET_SETUP_NOT_FOUND");
  await needsWallet(thief.post(MINT));
  await refused(withKey(await thief.api("api-key/create", READ_ONLY)).post(MINT), 403, "FORBIDDEN");
  assert.equal(gateway.signer.seen.length, seen);
}

test("a stolen fresh session with the password cannot hand out the power to sign", async () => {
  const victim = await richVictim();
  await assertPowerless(victim.browser.copy(), victim);
  await victim.browser.api("admin/unban-user", { userId: victim.banned.id }, pin(victim.pin));
  ok(await victim.browser.post(MINT, {}, pin(victim.pin)));
});

test("resetting the password and account 2FA yields no signature, wallet factor or signing key", async () => {
  const victim = await resetPassword(await richVictim());
  assert.equal(await victim.browser.api("get-session"), null);
  assert.equal(
    (await gateway.browser().api("sign-in/email", { email: victim.email, password: victim.password }))
      .twoFactorRedirect,
    true,
  );
  await (await newOwner(gateway, { admin: true })).browser.api("admin/reset-two-factor", { userId: victim.id });
  const thief = await enrol(gateway, victim);
  await assertPowerless(thief.browser, victim);
  await refused(thief.browser.post(MINT, {}, pin(await thief.totp.next(), "OTP")), 403, "WALLET_FACTOR_NOT_SET");
  ok(await thief.browser.post(MINT, {}, pin(victim.pin)), "the wallet is as it was");
});

test("lifting the ban of someone who cannot sign needs no wallet", async () => {
  const admin = await newOwner(gateway, { admin: true });
  const { id: userId } = await newMember(gateway, admin);
  await admin.browser.api("admin/ban-user", { userId });
  assert.equal((await admin.browser.api("admin/unban-user", { userId })).user.banned, false);
});

test("lists withhold the link of an open invitation to a signing role", async () => {
  const owner = await newOwner(gateway);
  const user = { name: "CFO", email: "cfo@example.test", password: newPassword() };
  const { id: secret } = await owner.browser.api(
    "organization/invite-member",
    { email: user.email, role: "minter" },
    pin(owner.pin),
  );
  const full = await owner.browser.api("organization/get-full-organization");
  const [listed] = await owner.browser.api("organization/list-invitations");
  assert.ok(!JSON.stringify([full, listed]).includes(secret));
  await refused(
    gateway.browser().call("sign-up/email", { ...user, invitationId: listed.id }),
    400,
    "INVITATION_NOT_FOUND",
  );
  await needsWallet(
    owner.browser.call("organization/invite-member", { email: user.email, role: "minter", resend: true }),
  );
  assert.equal(
    (await owner.browser.api("organization/cancel-invitation", { invitationId: listed.id })).status,
    "canceled",
  );
  assert.ok(!JSON.stringify(await owner.browser.api("organization/list-invitations")).includes(secret));
});

test("an unscoped key needs the wallet even from a member who cannot write today", async () => {
  const { browser } = await newMember(gateway, await newOwner(gateway));
  await browser.api("wallet/pincode/enable", { pincode: "314159" });
  await needsWallet(browser.call("api-key/create", {}));
  await refused(browser.call("api-key/create", WRITE, pin("314159")), 403, "FORBIDDEN");
  const { data } = await refused(
    browser.call("api-key/create", { permission: READ_ONLY.permissions }),
    400,
    "VALIDATION_ERROR",
  );
  assert.equal(data.field, "permission");
});

test("a read-only key that a thief rotated does not gain write", async () => {
  const owner = await newOwner(gateway);
  const { id: keyId } = await owner.browser.api("api-key/create", READ_ONLY);
  const stolen = await owner.browser.copy().api("api-key/rotate", { keyId, overlap: 86_400 });
  const widen = () => owner.browser.call("api-key/update", { keyId, ...WRITE }, pin(owner.pin));
  await refused(widen(), 400, "VALIDATION_ERROR");
  const own = await owner.browser.api("api-key/rotate", { keyId }, pin(owner.pin));
  ok(await widen());
  await refused(withKey(stolen).post(MINT), 401, "INVALID_API_KEY");
  ok(await withKey(own).post(MINT));
});

test("whoever signed up with another's address is shut out when its owner resets the password", async () => {
  const squatted = { name: "Squatter", email: "treasurer@example.test", password: newPassword() };
  await gateway.browser().api("sign-up/email", squatted);
  const squatter = await enrol(gateway, squatted);
  const passkey = new SoftwarePasskey(gateway.url);
  await addPasskey(squatter.browser, passkey);
  const owner = await newOwner(gateway);
  await owner.browser.api("organization/invite-member", { email: squatted.email, role: "minter" }, pin(owner.pin));
  assert.deepEqual(await squatter.browser.api("organization/list-user-invitations"), []);

  await resetPassword(squatted);
  const signInWith = async (key, browser = gateway.browser()) =>
    browser.call("passkey/verify-authentication", await answerChallenge(browser, key));
  await refused(signInWith(passkey), 401, "PASSKEY_NOT_FOUND");

  const kept = new SoftwarePasskey(gateway.url);
  await addPasskey(owner.browser, kept);
  await resetPassword(owner);
  ok(await signInWith(kept), "a verified address keeps its passkeys");
});

test("an unfinished wallet set-up belongs to its session, and is void after another change", async () => {
  const owner = await newOwner(gateway, { pin: null });
  const thief = await signIn(gateway, owner);
  const totp = new Totp((await thief.api("wallet/two-factor/enable", {})).totpURI);
  const finish = (browser) => browser.call("wallet/two-factor/verify-totp", { code: totp.at() });
  await refused(finish(owner.browser), 400, "WALLET_SETUP_NOT_FOUND");
  await owner.browser.api("wallet/pincode/enable", { pincode: "161803" });
  await refused(finish(thief), 400, "WALLET_SETUP_NOT_FOUND");
});

test("recovery codes sign only once they are stored, and no wallet code signs in", async () => {
  const owner = await newOwner(gateway);
  const { secretCodes } = await owner.browser.api("wallet/secret-codes/generate", {}, pin(owner.pin));
  await refused(owner.browser.post(MINT, {}, pin(secretCodes[0], "SECRET_CODES")), 403, "WALLET_FACTOR_NOT_SET");
  await owner.browser.api("wallet/secret-codes/confirm", { stored: true });
  const totp = new Totp(
    (await owner.browser.api("wallet/two-factor/enable", {}, pin(secretCodes[0], "SECRET_CODES"))).totpURI,
  );
  await owner.browser.api("wallet/two-factor/verify-totp", { code: await totp.next() });

  const browser = gateway.browser();
  await browser.api("sign-in/email", { email: owner.email, password: owner.password });
  await refused(browser.call("two-factor/verify-totp", { code: await totp.next() }), 401, "INVALID_CODE");
  await refused(browser.call("two-factor/verify-backup-code", { code: secretCodes[1] }), 401, "INVALID_BACKUP_CODE");
});

test("a wallet reset ends the user's sessions, so that none of them claims the empty wallet", async () => {
  const [admin, user] = [await newOwner(gateway, { admin: true }), await newOwner(gateway)];
  await admin.browser.api("admin/reset-wallet", { userId: user.id }, pin(admin.pin));
  await refused(user.browser.call("wallet/pincode/enable", { pincode: "999999" }), 401, "UNAUTHORIZED");
  const { user: after } = await (await signIn(gateway, user)).api("get-session");
  assert.deepEqual([after.pincodeEnabled, after.twoFactorEnabled], [false, true]);
});
