// The reset links and recoveries of platform admins.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { addUser, enrol, newOwner, newPassword, ok, pin, refused, signIn, startGateway } from "./support/index.js";

const CALLS = ["admin/create-reset-link", "admin/recover-user"];
const MINT = "/api/v2/tokens/EURD/mints";

let gateway;
before(async () => {
  gateway = await startGateway({ session: { fresh_for: "1h" } });
});
after(() => gateway.close());

const make = (admin, user, call = CALLS[0]) => admin.browser.api(call, { userId: user.id }, pin(admin.pin));
const use = ({ link }, password = newPassword()) =>
  gateway.browser().call("reset-password", { token: new URL(link).pathname.split("/").pop(), newPassword: password });

test("an admin gets no way into an account without wallet verification", async () => {
  const [admin, empty] = [
    await newOwner(gateway, { admin: true }),
    await newOwner(gateway, { admin: true, pin: null }),
  ];
  const user = await newOwner(gateway);
  for (const call of CALLS) {
    for (const { browser } of [admin, empty]) {
      await refused(browser.call(call, { userId: user.id }), 403, "WALLET_VERIFICATION_REQUIRED");
    }
    await refused(admin.browser.call(call, { userId: user.id }, pin("000000")), 403, "WALLET_VERIFICATION_FAILED");
    await refused(admin.browser.call(call, { userId: admin.id }, pin(admin.pin)), 400, "NOT_ALLOWED_ON_YOURSELF");
  }
  ok(await user.browser.post(MINT, {}, pin(user.pin)));

  const [earlier, link, password] = [await make(admin, user), await make(admin, user), newPassword()];
  await refused(use(earlier), 400, "INVALID_TOKEN");
  ok(await use(link, password));
  await refused(use(link), 400, "INVALID_TOKEN");
  // It has changed the password alone.
  const browser = await signIn(gateway, { ...user, password });
  assert.equal(user.backupCodes.length, 9);
  await refused(browser.post(MINT, {}), 403, "WALLET_VERIFICATION_REQUIRED");
  const line = (await gateway.audit()).findLast(({ event }) => event === CALLS[0]);
  assert.deepEqual([line.user, line.details.subject, line.verification], [admin.id, user.id, "PINCODE"]);
  assert.ok(!JSON.stringify(await gateway.audit()).includes(new URL(link.link).pathname.split("/").pop()));
});

test("an admin's reset link proves no address, and so takes no factor from an unproved one", async (t) => {
  const open = await startGateway({ accounts: { sign_up: "open" } });
  t.after(() => open.close());
  const [admin, person] = [await newOwner(open, { admin: true }), { email: "new@example.test", name: "New" }];
  const [password, newer] = [newPassword(), newPassword()];
  await open.browser().api("sign-up/email", { ...person, password });
  const user = await enrol(open, { ...person, password });
  const { link } = await make(admin, user);
  await open.browser().api("reset-password", { token: new URL(link).pathname.split("/").pop(), newPassword: newer });
  const { user: shown } = await (await signIn(open, { ...user, password: newer })).api("get-session");
  assert.deepEqual([shown.emailVerified, shown.twoFactorEnabled], [false, true]);
});

test("an admin's reset link ends with their role, a ban or their own recovery", async () => {
  const user = await newOwner(gateway);
  for (const [command, ...rest] of [["set-role", "user"], ["ban"], ["recover"]]) {
    const admin = await newOwner(gateway, { admin: true });
    const link = await make(admin, user);
    await gateway.cli(["user", command, admin.email, ...rest]);
    await refused(use(link), 400, "INVALID_TOKEN");
  }
});

test("an admin's recovery ends every way in, and leaves the operator's ban", async () => {
  const [admin, user] = [await newOwner(gateway, { admin: true }), await newOwner(gateway)];
  const { key } = await user.browser.api("api-key/create", {}, pin(user.pin));
  await make(admin, user, CALLS[1]);
  assert.equal(await user.browser.api("get-session"), null);
  await refused(gateway.browser({ "x-api-key": key }).post(MINT, {}), 401, "INVALID_API_KEY");
  const details = () => admin.browser.api(`admin/get-user-details?id=${user.id}`);
  const { hasPassword, recovering, backupCodesLeft, walletFactors, apiKeys, organizations } = await details();
  assert.deepEqual([hasPassword, recovering, backupCodesLeft, walletFactors, apiKeys], [false, true, null, [], []]);
  assert.equal(organizations[0].role, "owner");

  await gateway.cli(["user", "ban", user.email]);
  await make(admin, user, CALLS[1]);
  assert.equal((await details()).bannedByOperator, true);
});

test("the last sign-in outlasts its session, and a key is revoked only under its own user", async () => {
  const [admin, other] = [await newOwner(gateway, { admin: true }), await newOwner(gateway)];
  const user = await addUser(gateway);
  const { id } = (await admin.browser.api(`admin/list-users?searchValue=${user.email}`)).users[0];
  const lastSignIn = async () => (await admin.browser.api(`admin/get-user-details?id=${id}`)).lastSignIn;
  assert.equal(await lastSignIn(), null);
  const browser = await signIn(gateway, user);
  const { session } = await browser.api("get-session");
  await browser.api("sign-out", {});
  assert.equal(await lastSignIn(), session.createdAt);

  const { id: keyId } = await other.browser.api("api-key/create", {}, pin(other.pin));
  await refused(admin.browser.call("admin/revoke-user-api-key", { userId: id, keyId }), 404, "KEY_NOT_FOUND");
});
