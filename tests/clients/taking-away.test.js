// Whatever was taken away stays away.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { startCluster, via } from "./support/cluster.js";
import {
  addPasskey,
  addUser,
  answerChallenge,
  enrol,
  Gateway,
  newMember,
  newOwner,
  newPassword,
  ok,
  pin,
  refused,
  SoftwarePasskey,
  signIn,
  until,
} from "./support/index.js";
import { startMailServer } from "./support/mail.js";
import { newKey } from "./support/operating.js";
import { startPostgres } from "./support/postgres.js";

const [MINT, TOKENS] = ["/api/v2/tokens/0x1/mints", "/api/v2/tokens/all"];
const [READ_ONLY, WRITE] = [{ permissions: { token: ["read"] } }, { permissions: { token: ["write"] } }];

let gateway, mail;

before(async () => {
  gateway = await Gateway.create({ session: { fresh_for: "1h" }, accounts: { sign_up: "open" } });
  mail = await startMailServer(gateway);
  await gateway.configure({ mail: mail.config });
  await gateway.start();
});
after(async () => {
  await gateway.close();
  await mail.close();
});

const withKey = ({ key }) => gateway.browser({ "x-api-key": key });
const address = () => `${newPassword().toLowerCase()}@b.test`;
const gone = (answer) => refused(answer, 400, "INVITATION_NOT_FOUND");
const signUp = (email, invitationId) =>
  gateway.browser().call("sign-up/email", { email, name: "N", password: newPassword(), invitationId });
const invite = async (manager, email, role = "admin") =>
  (await manager.browser.api("organization/invite-member", { email, role }, pin(manager.pin))).id;

async function newPasskey(browser, name) {
  const device = new SoftwarePasskey(gateway.url);
  const use = async (client = gateway.browser()) =>
    client.call("passkey/verify-authentication", await answerChallenge(client, device));
  return { ...(await addPasskey(browser, device, name)), use };
}

async function openResetLink(user, link, browser = gateway.browser()) {
  const password = newPassword();
  await browser.api("reset-password", { token: new URL(link).pathname.split("/").pop(), newPassword: password });
  return { ...user, password };
}

async function resetByMail(user, browser) {
  await gateway.browser().api("request-password-reset", { email: user.email });
  return openResetLink(user, (await mail.next(user.email, /Reset your/)).link, browser);
}

test("an operator's reset of the password or of 2FA removes passkeys, and says so", async () => {
  const admin = await newOwner(gateway, { admin: true });
  for (const command of ["set-password", "reset-2fa", null]) {
    const victim = await newOwner(gateway);
    const passkey = await newPasskey(victim.browser.copy());
    if (command) {
      const { stdout } = await gateway.cli(["user", command, victim.email], { input: newPassword() });
      assert.match(stdout, /Passkeys removed: 1\.\n$/);
    } else await admin.browser.api("admin/reset-two-factor", { userId: victim.id });
    await refused(passkey.use(), 401, "PASSKEY_NOT_FOUND");
    await mail.next(victim.email, /and removed the passkeys/);
  }
});

test("a partial reset names what still works", async () => {
  const owner = await newOwner(gateway);
  await Promise.all([newPasskey(owner.browser), newKey(gateway, owner)]);
  assert.match((await gateway.json(["wallet", "reset", owner.email])).warning, /passkeys 1, API keys 1.*user recover/);
  assert.match((await gateway.json(["user", "reset-2fa", owner.email])).warning, /passkeys 0, API keys 1/);
});

test("user recover ends every way in", async () => {
  const victim = await newOwner(gateway);
  const { email, password } = victim;
  const [passkey, key, accomplice] = [await newPasskey(victim.browser), await newKey(gateway, victim), address()];
  const invitation = await invite(victim, accomplice);
  const { link: olderLink } = await gateway.json(["user", "reset-link", email]);
  const waiting = gateway.browser();
  await waiting.api("sign-in/email", { email, password });

  const { link, ...ended } = await gateway.json(["user", "recover", email]);
  assert.deepEqual(ended, { userId: victim.id, user: email, sessions: 1, passkeys: 1, keys: 1, invitations: 1 });
  await refused(victim.browser.get(TOKENS), 401, "UNAUTHORIZED");
  await refused(passkey.use(), 401, "PASSKEY_NOT_FOUND");
  await refused(key.client.post(MINT), 401, "INVALID_API_KEY");
  await gone(signUp(accomplice, invitation));
  await assert.rejects(openResetLink(victim, olderLink), /INVALID_TOKEN/);
  await refused(gateway.browser().call("sign-in/email", { email, password }), 401, "INVALID_EMAIL_OR_PASSWORD");
  const code = victim.backupCodes.pop();
  await refused(waiting.call("two-factor/verify-backup-code", { code }), 401, "INVALID_TWO_FACTOR_COOKIE");
  await gateway.browser().api("request-password-reset", { email });

  const { browser } = await enrol(gateway, await openResetLink(victim, link));
  await mail.next(email, /Your password was reset/);
  assert.ok(!mail.received.some(({ to, subject }) => to === email && /Reset your/.test(subject)), "no link is mailed");
  await refused(browser.post(MINT, {}, pin(victim.pin)), 403, "WALLET_FACTOR_NOT_SET");
  await browser.api("wallet/pincode/enable", { pincode: "905173" });
  ok(await browser.post(MINT, {}, pin("905173")));
  await resetByMail(victim);
});

test("commands and platform admins list and remove passkeys", async () => {
  const [admin, user] = [await newOwner(gateway, { admin: true }), await newOwner(gateway)];
  const keys = [];
  for (const name of ["A", "B", "C"]) keys.push(await newPasskey(user.browser, name));
  const names = async () => (await gateway.json(["passkey", "list", "--user", user.email])).map(({ name }) => name);
  assert.deepEqual(await names(), ["A", "B", "C"]);
  const { passkeys } = await admin.browser.api("admin/list-user-passkeys", { userId: user.id });
  assert.deepEqual(passkeys, await user.browser.api("passkey/list-user-passkeys"));

  await gateway.cli(["passkey", "remove", keys[0].id]);
  await refused(user.browser.get(TOKENS), 401, "UNAUTHORIZED");
  await refused(admin.browser.call("admin/remove-user-passkey", { userId: user.id, id: keys[0].id }), 404, "NOT_FOUND");
  await admin.browser.api("admin/remove-user-passkey", { userId: user.id, id: keys[1].id });
  assert.deepEqual(await names(), ["C"]);
  ok(await keys[2].use());
  assert.equal((await gateway.json(["passkey", "remove", "--user", user.email])).removed, 1);
  for (const key of keys) await refused(key.use(), 401, "PASSKEY_NOT_FOUND");
});

test("deleting a passkey ends the other sessions that it opened", async () => {
  const [owner, thief] = [await newOwner(gateway), gateway.browser()];
  const [passkey, elsewhere] = [await newPasskey(owner.browser), await signIn(gateway, owner)];
  ok(await passkey.use(thief));
  await owner.browser.api("passkey/delete-passkey", { id: passkey.id });
  await refused(thief.get(TOKENS), 401, "UNAUTHORIZED");
  ok(await elsewhere.get(TOKENS));
});

test("joining, leaving and being deleted each close an address's invitations", async () => {
  const [owner, other, email] = [await newOwner(gateway), await newOwner(gateway), address()];
  const [link, elsewhere] = [await invite(owner, email), await invite(other, email)];
  const { browser } = await enrol(gateway, await addUser(gateway, { email, org: owner.organization.slug }));
  await owner.browser.api("organization/remove-member", { memberIdOrEmail: email });
  await gone(browser.call("organization/accept-invitation", { invitationId: link }));
  ok(await browser.call(`organization/get-invitation?id=${elsewhere}`));
  await gateway.cli(["user", "remove", email]);
  for (const id of [link, elsewhere]) await gone(signUp(email, id));
});

test("a manager who loses the role cannot come back by a link that they have seen", async () => {
  const owner = await newOwner(gateway);
  const { slug } = owner.organization;
  const ways = [
    (email) => ["org", "remove-member", slug, email],
    (email) => ["org", "set-role", slug, email, "member"],
    (email) => ["user", "ban", email],
  ];
  for (const way of ways) {
    const [admin, seen, unseen] = [await newMember(gateway, owner, "admin"), address(), address()];
    const link = await invite(owner, seen);
    assert.ok((await admin.browser.api("organization/list-invitations")).some(({ id }) => id === link));
    const later = await invite(owner, unseen);
    await gateway.cli(way(admin.email));
    await gone(signUp(seen, link));
    ok(await signUp(unseen, later));
  }
});

test("a secret issued without wallet verification never comes to sign", async () => {
  const owner = await newOwner(gateway);
  const [thief, verified] = [owner.browser.copy(), pin(owner.pin)];
  const { id: keyId } = await owner.browser.api("api-key/create", WRITE, verified);
  const widen = (id) => owner.browser.call("api-key/update", { keyId: id, ...WRITE }, verified);
  await thief.api("api-key/update", { keyId, ...READ_ONLY });
  ok(await widen(keyId), "its own secret may have write back");

  await thief.api("api-key/update", { keyId, ...READ_ONLY });
  for (const stolen of [await thief.api("api-key/rotate", { keyId }), await thief.api("api-key/create", READ_ONLY)]) {
    assert.match((await refused(widen(stolen.id), 400, "VALIDATION_ERROR")).message, /rotate it/);
    await refused(thief.call("api-key/rotate", { keyId: stolen.id }, pin("000001")), 403, "WALLET_VERIFICATION_FAILED");
    const own = await owner.browser.api("api-key/rotate", { keyId: stolen.id }, verified);
    ok(await widen(stolen.id));
    await refused(withKey(stolen).post(MINT), 401, "INVALID_API_KEY");
    ok(await withKey(own).post(MINT));
  }

  const stolen = await thief.api("api-key/create", READ_ONLY);
  await gateway.cli(["wallet", "reset", owner.email]);
  const again = await signIn(gateway, owner);
  await refused(again.call("api-key/update", { keyId: stolen.id, ...WRITE }), 400, "VALIDATION_ERROR");
});

test("whoever made an account cannot void the reset link of its unproved address", async () => {
  const user = await squatter();
  await gateway.browser().api("request-password-reset", { email: user.email });
  const { link } = await mail.next(user.email, /Reset your/);
  await user.browser.api("change-password", { currentPassword: user.password, newPassword: newPassword() });
  await openResetLink(user, link);
  await refused(user.passkey.use(), 401, "PASSKEY_NOT_FOUND");
});

test("nobody else undoes the operator's ban, or enables a key that the operator disabled", async () => {
  const [admin, user] = [await newOwner(gateway, { admin: true }), await newOwner(gateway)];
  const forbidden = (person, path, input) =>
    refused(person.browser.call(path, input, pin(person.pin)), 403, "FORBIDDEN");
  const key = await newKey(gateway, user);
  await gateway.cli(["key", "disable", key.id]);
  await user.browser.api("api-key/update", { keyId: key.id, enabled: false });
  await forbidden(user, "api-key/update", { keyId: key.id, enabled: true });
  const rotated = withKey(await user.browser.api("api-key/rotate", { keyId: key.id }, pin(user.pin)));
  await refused(rotated.post(MINT), 401, "KEY_DISABLED");
  await gateway.cli(["key", "enable", key.id]);

  await gateway.cli(["user", "ban", user.email, "--for", "1d"]);
  await forbidden(admin, "admin/ban-user", { userId: user.id, banExpiresIn: 1 });
  await admin.browser.api("admin/ban-user", { userId: user.id });
  await forbidden(admin, "admin/unban-user", { userId: user.id });
  const alone = await gateway.json(["user", "ban", (await addUser(gateway)).email]);
  await forbidden(admin, "admin/remove-user", { userId: alone.id });
  await refused(rotated.post(MINT), 401, "INVALID_API_KEY");
  await gateway.cli(["user", "unban", user.email]);
  ok(await rotated.post(MINT));
});

/** An account under someone else's address, with every factor. */
async function squatter(invitationId, email = address()) {
  const user = { email, name: "Squatter", password: newPassword() };
  await gateway.browser().api("sign-up/email", { ...user, invitationId });
  const enrolled = { ...(await enrol(gateway, user)), pin: "905173" };
  await enrolled.browser.api("wallet/pincode/enable", { pincode: enrolled.pin });
  return { ...enrolled, passkey: await newPasskey(enrolled.browser) };
}

test("an unproved address is marked as such, and its first proof shuts out whoever made the account", async () => {
  const [inviter, bank, email] = [await newOwner(gateway), await newOwner(gateway), address()];
  const user = await squatter(await invite(inviter, email), email);
  const grants = [
    ["org", "add-member", bank.organization.slug, email],
    ["org", "set-role", bank.organization.slug, email, "admin"],
    ["org", "create", user.id, "--owner", email],
    ["user", "set-role", email, "admin"],
  ];
  for (const grant of grants) assert.match((await gateway.cli(grant)).stdout, /\nwarning: \S+ is not verified/);
  assert.equal((await gateway.json(["org", "add-member", bank.organization.slug, inviter.email])).warning, undefined);

  const told = async (client) => {
    const { headers } = ok(await client.get(TOKENS, { "x-gateway-email-verified": "forged" }));
    const claims = JSON.parse(Buffer.from(headers["x-gateway-token"].split(".")[1], "base64url"));
    return [headers["x-gateway-email-verified"], claims.email_verified];
  };
  await user.browser.api("organization/set-active", { organizationId: bank.organization.id });
  const [key, accomplice] = [await user.browser.api("api-key/create", {}, pin(user.pin)), address()];
  const link = await invite(user, accomplice);
  for (const client of [user.browser, withKey(key)]) assert.deepEqual(await told(client), ["false", false]);

  const real = await resetByMail(user);
  await refused(withKey(key).post(MINT), 401, "KEY_DISABLED");
  await refused(user.passkey.use(), 401, "PASSKEY_NOT_FOUND");
  await gone(signUp(accomplice, link));
  // A mailbox alone still gets past neither 2FA nor the wallet.
  const { twoFactorRedirect } = await gateway.browser().api("sign-in/email", { email, password: real.password });
  assert.equal(twoFactorRedirect, true);
  const browser = await signIn(gateway, real);
  assert.deepEqual(await told(browser), ["true", true]);
  await refused(browser.post(MINT, {}, pin(user.pin)), 403, "WALLET_FACTOR_NOT_SET");
  await refused(browser.call("wallet/pincode/enable", { pincode: "271828" }), 403, "WALLET_VERIFICATION_REQUIRED");
  assert.match(ok(await browser.get("/auth/wallet-setup")), /Ask an administrator to reset it/);
  await refused(browser.call("api-key/update", { keyId: key.id, enabled: true }), 403, "FORBIDDEN");
});

test("a first proof clears an account that holds no power, and costs its own maker nothing", async () => {
  const factors = async (user) => {
    const { emailVerified, twoFactorEnabled, pincodeEnabled, secretCodesConfirmed } = (
      await (await signIn(gateway, user)).api("get-session")
    ).user;
    return [emailVerified, twoFactorEnabled, pincodeEnabled, secretCodesConfirmed, (await user.passkey.use()).status];
  };
  assert.deepEqual(await factors(await resetByMail(await squatter())), [true, false, false, false, 401]);
  const maker = await squatter();
  assert.deepEqual(await factors(await resetByMail(maker, maker.browser)), [true, true, true, false, 200]);
});

/** Runs `removal` while each of `writes` is sent without pause, four at a time. */
async function despite(writes, removal) {
  let [done, sent] = [false, 0];
  const deadline = Date.now() + 60_000;
  const loops = [...writes, ...writes, ...writes, ...writes].map(async (write) => {
    while (!done && Date.now() < deadline) await write(sent++);
  });
  try {
    await until("the writes to be under way", () => sent > 30);
    await removal();
  } finally {
    done = true;
    await Promise.all(loops);
  }
}

async function assertUnblockable(node, other) {
  const owner = await newOwner(node);
  const busy = await newMember(node, owner, "admin");
  const browser = via(other, busy.browser);
  for (let n = 0; n < 150; n++) await browser.api("organization/invite-member", { email: address(), role: "member" });
  await browser.api("wallet/pincode/enable", { pincode: owner.pin });
  const key = await browser.api("api-key/create", {}, pin(owner.pin));
  const writes = [
    (n) => browser.call("update-user", { name: `Busy ${n}` }),
    () => browser.call("api-key/create", READ_ONLY),
    (n) => browser.call("api-key/update", { keyId: key.id, name: `Key ${n}` }),
  ];
  await despite(writes, () => owner.browser.api("organization/remove-member", { memberIdOrEmail: busy.email }));
  assert.deepEqual(await node.json(["key", "list", "--user", busy.email]), []);

  await node.cli(["org", "add-member", owner.organization.slug, busy.email, "--role", "admin"]);
  await browser.api("organization/set-active", { organizationId: owner.organization.id });
  for (let n = 0; n < 150; n++) await browser.api("organization/invite-member", { email: address(), role: "member" });
  await despite(writes, () => node.cli(["user", "ban", busy.email]));
  await refused(via(node, browser).get(TOKENS), 401, "UNAUTHORIZED");
}

test("a user who writes without pause cannot hold off their removal or ban, on any node", async (t) => {
  const [postgres, alone] = [await startPostgres(), await Gateway.create({ session: { fresh_for: "1h" } })];
  const nodes = await startCluster((await postgres.database()).url, 2, { session: { fresh_for: "1h" } });
  t.after(async () => {
    await Promise.all([alone, ...nodes].map((node) => node.close()));
    await postgres.stop();
  });
  await alone.start();
  await assertUnblockable(alone, alone);
  await assertUnblockable(...nodes);
});
