// One story that uses every call the gateway shares with Better Auth, told through the real client.
// It must hold on both servers.

import assert from "node:assert/strict";
import { data, fails, plugIn } from "../support/better-auth.js";
import { newPassword, SoftwarePasskey, Totp } from "../support/index.js";

/**
 * `server` has `url`, `client()`, `open(link)`, `resetLink(email)`, `makeAdmin(email)` and
 * `verifyAddress(email)`.
 */
export async function walk(server) {
  const ada = await signUp(server, "Ada Müller", "ada@example.test");
  const bob = await signUp(server, "Bob", "bob@example.test");
  await sessions(server, ada);
  await passwords(server, ada);
  await passkeys(server, ada);
  await organizations(server, ada, bob);
  await administration(server, ada, bob);
  await twoFactor(server, ada);
}

async function signUp(server, name, email) {
  const [client, password] = [server.client(), newPassword()];
  const { user } = await data(client.signUp.email({ name, email: email.toUpperCase(), password }));
  assert.deepEqual([user.name, user.email, user.role, user.emailVerified], [name, email, "user", false]);
  return { client, id: user.id, email, password };
}

async function signIn(server, { email, password }, more = {}) {
  const client = server.client();
  return { client, ...(await data(client.signIn.email({ email, password, ...more }))) };
}

async function sessions(server, ada) {
  const [stranger, { client, email, password }] = [server.client(), ada];
  assert.equal((await data(stranger.ok())).ok, true);
  assert.equal(await data(stranger.getSession()), null);
  await fails(stranger.listSessions(), 401, "UNAUTHORIZED");
  await fails(stranger.signUp.email({ name: "A", email, password }), 422, "USER_ALREADY_EXISTS_USE_ANOTHER_EMAIL");
  const newcomer = { name: "N", email: "n@example.test" };
  await fails(stranger.signUp.email({ ...newcomer, password: "short" }), 400, "PASSWORD_TOO_SHORT");
  await fails(stranger.signUp.email({ ...newcomer, password: "x".repeat(129) }), 400, "PASSWORD_TOO_LONG");
  await fails(stranger.signUp.email({ ...newcomer, password, role: "admin" }), 400, "FIELD_NOT_ALLOWED");
  await fails(stranger.signIn.email({ email, password: newPassword() }), 401, "INVALID_EMAIL_OR_PASSWORD");
  await fails(stranger.signIn.email({ email: 7, password }), 400, "VALIDATION_ERROR");
  const elsewhere = { email, password, callbackURL: "https://elsewhere.test/" };
  await fails(stranger.signIn.email(elsewhere), 403, "INVALID_CALLBACK_URL");

  await data(client.updateUser({ name: "Дима Müller", image: "https://example.test/a.png" }));
  const { user, session } = await data(client.getSession());
  assert.deepEqual([user.name, user.image, session.userId], ["Дима Müller", "https://example.test/a.png", ada.id]);
  assert.ok(session.expiresAt instanceof Date);

  const second = await signIn(server, ada, { callbackURL: "/app" });
  assert.deepEqual([second.redirect, second.url], [true, "/app"]);
  const third = await signIn(server, ada, { rememberMe: false });
  assert.equal((await data(client.listSessions())).length, 3);
  await data(client.revokeSession({ token: second.token }));
  assert.equal(await data(second.client.getSession()), null);
  assert.ok(await data(third.client.getSession()));
  await data(client.revokeOtherSessions());
  assert.equal(await data(third.client.getSession()), null);
  await data(client.revokeSessions());
  assert.equal(await data(client.getSession()), null);
  await data(client.signIn.email({ email, password }));
  await data(client.signOut());
  assert.equal(await data(client.getSession()), null);
  await data(client.signIn.email({ email, password }));
}

async function passwords(server, ada) {
  const { client, email } = ada;
  const change = { currentPassword: ada.password, newPassword: newPassword(), revokeOtherSessions: true };
  await fails(client.changePassword({ ...change, currentPassword: newPassword() }), 400, "INVALID_PASSWORD");
  await data(client.changePassword(change));

  await data(client.requestPasswordReset({ email: "nobody@example.test" }));
  await data(client.requestPasswordReset({ email, redirectTo: "/new-password" }));
  const link = await server.resetLink(email);
  const page = await server.open(link);
  assert.equal(page.pathname, "/new-password");
  ada.password = newPassword();
  const reset = { token: page.searchParams.get("token"), newPassword: ada.password };
  await data(client.resetPassword(reset));
  await fails(client.resetPassword(reset), 400, "INVALID_TOKEN");
  assert.equal((await server.open(link)).searchParams.get("error"), "INVALID_TOKEN");
  await data(client.signIn.email({ email, password: ada.password }));
}

async function passkeys(server, { client, id }) {
  plugIn(new SoftwarePasskey(server.url, { synced: true }));
  const added = await data(client.passkey.addPasskey({ name: "Phone", authenticatorAttachment: "platform" }));
  assert.deepEqual([added.name, added.deviceType, added.backedUp, added.counter], ["Phone", "multiDevice", true, 0]);
  for (const _ of ["once", "again, with the counter still 0"]) {
    assert.equal((await data(server.client().signIn.passkey())).user.id, id);
  }
  assert.equal((await data(client.passkey.updatePasskey({ id: added.id, name: "Old" }))).passkey.name, "Old");
  assert.deepEqual(
    (await data(client.passkey.listUserPasskeys())).map(({ name }) => name),
    ["Old"],
  );
  await data(client.passkey.deletePasskey({ id: added.id }));
  await fails(server.client().signIn.passkey(), 401, "PASSKEY_NOT_FOUND");
}

async function organizations(server, ada, bob) {
  const [owner, guest] = [ada.client.organization, bob.client.organization];
  const permissions = { member: ["create"] };
  await fails(owner.hasPermission({ permissions }), 400, "NO_ACTIVE_ORGANIZATION");
  const { id: organizationId, members } = await data(owner.create({ name: "Acme", slug: "acme", metadata: { a: 1 } }));
  assert.equal(members[0].role, "owner");
  await fails(guest.create({ name: "Acme", slug: "acme" }), 400, "ORGANIZATION_ALREADY_EXISTS");
  await fails(guest.setActive({ organizationId }), 403, "USER_IS_NOT_A_MEMBER_OF_THE_ORGANIZATION");
  assert.equal((await data(owner.update({ data: { name: "Acme AG" } }))).name, "Acme AG");
  assert.equal(await data(owner.setActive({ organizationId: null })), null);
  assert.equal((await data(owner.setActive({ organizationSlug: "acme" }))).id, organizationId);
  assert.deepEqual(
    (await data(owner.list())).map(({ slug }) => slug),
    ["acme"],
  );
  await apiKeys(ada);

  await server.verifyAddress(bob.email);
  const invite = async () => (await data(owner.inviteMember({ email: bob.email, role: "member" }))).id;
  const canceled = await invite();
  assert.equal((await data(owner.cancelInvitation({ invitationId: canceled }))).status, "canceled");
  await fails(guest.acceptInvitation({ invitationId: canceled }), 400, "INVITATION_NOT_FOUND");
  assert.equal((await data(guest.rejectInvitation({ invitationId: await invite() }))).invitation.status, "rejected");
  const invitationId = await invite();
  assert.equal((await data(owner.listInvitations())).length, 3);
  assert.equal((await data(guest.getInvitation({ query: { id: invitationId } }))).organizationName, "Acme AG");
  assert.deepEqual(
    (await data(guest.listUserInvitations())).map(({ id }) => id),
    [invitationId],
  );
  await fails(owner.acceptInvitation({ invitationId }), 403, "YOU_ARE_NOT_THE_RECIPIENT_OF_THE_INVITATION");
  const { member } = await data(guest.acceptInvitation({ invitationId }));

  assert.equal((await data(guest.getActiveMember())).id, member.id);
  assert.equal((await data(guest.getActiveMemberRole())).role, "member");
  assert.equal((await data(owner.getActiveMemberRole({ query: { userId: bob.id } }))).role, "member");
  assert.equal((await data(guest.hasPermission({ permissions }))).success, false);
  assert.equal((await data(owner.updateMemberRole({ memberId: member.id, role: "admin" }))).role, "admin");
  assert.equal((await data(guest.hasPermission({ permissions }))).success, true);
  const full = await data(owner.getFullOrganization());
  assert.deepEqual(
    full.members.map(({ user }) => user.email),
    [ada.email, bob.email],
  );
  const roles = async (query) => (await data(owner.listMembers({ query }))).members.map(({ role }) => role);
  assert.deepEqual(await roles({ sortBy: "role", sortDirection: "asc" }), ["admin", "owner"]);
  assert.deepEqual(await roles({ filterField: "role", filterValue: "owner", filterOperator: "ne" }), ["admin"]);
  assert.deepEqual(await roles({ limit: 1, offset: 1 }), ["admin"]);

  await fails(owner.leave({ organizationId }), 400, "YOU_CANNOT_LEAVE_THE_ORGANIZATION_AS_THE_ONLY_OWNER");
  await data(guest.leave({ organizationId }));
  await data(guest.acceptInvitation({ invitationId: await invite() }));
  assert.equal((await data(owner.removeMember({ memberIdOrEmail: bob.email }))).member.userId, bob.id);
  await data(owner.delete({ organizationId }));
  assert.deepEqual(await data(owner.list()), []);
}

async function apiKeys({ client: { apiKey }, id: userId }) {
  const key = await data(apiKey.create({ name: "ci", expiresIn: 172_800, metadata: { team: "ops" } }));
  assert.deepEqual([key.referenceId, key.metadata], [userId, { team: "ops" }]);
  assert.equal(Math.round((key.expiresAt - key.createdAt) / 3_600_000), 48);
  await data(apiKey.create({ name: "backup" }));
  assert.equal((await data(apiKey.update({ keyId: key.id, enabled: false }))).enabled, false);
  assert.equal((await data(apiKey.get({ query: { id: key.id } }))).key, undefined);
  const listed = await data(apiKey.list({ query: { sortBy: "name", sortDirection: "asc" } }));
  assert.deepEqual([listed.total, listed.apiKeys.map(({ name }) => name)], [2, ["backup", "ci"]]);
  await data(apiKey.delete({ keyId: key.id }));
  await fails(apiKey.get({ query: { id: key.id } }), 404, "KEY_NOT_FOUND");
}

async function administration(server, ada, bob) {
  await server.makeAdmin(ada.email);
  const { admin } = ada.client;
  const eve = { name: "Eve", email: "eve@example.test", password: newPassword() };
  const { id: userId } = (await data(admin.createUser(eve))).user;
  assert.equal((await data(admin.getUser({ query: { id: userId } }))).email, eve.email);
  assert.equal((await data(admin.setRole({ userId, role: "admin" }))).user.role, "admin");
  const emails = async (query) => (await data(admin.listUsers({ query }))).users.map(({ email }) => email);
  assert.deepEqual(await emails({ limit: 1, offset: 1 }), [bob.email]);
  assert.deepEqual(await emails({ searchValue: "eve", searchField: "email" }), [eve.email]);
  const admins = { filterField: "role", filterValue: "admin", sortBy: "email", sortDirection: "desc" };
  assert.deepEqual(await emails(admins), [eve.email, ada.email]);

  const [first, second] = [await signIn(server, eve), await signIn(server, eve)];
  await data(admin.revokeUserSession({ sessionToken: first.token }));
  const { sessions } = await data(admin.listUserSessions({ userId }));
  assert.deepEqual(
    sessions.map(({ token }) => token),
    [second.token],
  );
  await data(admin.revokeUserSessions({ userId }));
  assert.equal(await data(second.client.getSession()), null);
  const { user } = await data(admin.banUser({ userId, banReason: "Left", banExpiresIn: 3600 }));
  assert.deepEqual([user.banned, user.banReason], [true, "Left"]);
  await fails(second.client.signIn.email({ email: eve.email, password: eve.password }), 403, "BANNED_USER");
  assert.equal((await data(admin.unbanUser({ userId }))).user.banned, false);
  await data(admin.removeUser({ userId }));
  await fails(admin.getUser({ query: { id: userId } }), 404, "USER_NOT_FOUND");
}

async function twoFactor(server, ada) {
  const { password, email } = ada;
  const own = ada.client.twoFactor;
  await fails(own.getTotpUri({ password }), 400, "TOTP_NOT_ENABLED");
  await fails(own.enable({ password: newPassword() }), 400, "INVALID_PASSWORD");
  const totp = new Totp((await data(own.enable({ password }))).totpURI);
  await data(own.verifyTotp({ code: await totp.next() }));
  assert.equal((await data(ada.client.getSession())).user.twoFactorEnabled, true);
  await fails(own.enable({ password }), 400, "TOTP_ALREADY_ENABLED");
  assert.equal(new Totp((await data(own.getTotpUri({ password }))).totpURI).secret, totp.secret);
  const { backupCodes } = await data(own.generateBackupCodes({ password }));
  assert.equal(backupCodes.length, 10);

  await fails(server.client().twoFactor.verifyTotp({ code: totp.wrong() }), 401, "INVALID_TWO_FACTOR_COOKIE");
  const { client, twoFactorRedirect } = await signIn(server, ada);
  assert.equal(twoFactorRedirect, true);
  assert.equal(await data(client.getSession()), null);
  await fails(client.twoFactor.verifyTotp({ code: totp.wrong() }), 401, "INVALID_CODE");
  await data(client.twoFactor.verifyTotp({ code: await totp.next(), trustDevice: true }));
  await data(client.signOut());
  assert.equal((await data(client.signIn.email({ email, password }))).user.id, ada.id);

  await data((await signIn(server, ada)).client.twoFactor.verifyBackupCode({ code: backupCodes[0] }));
  const again = (await signIn(server, ada)).client.twoFactor;
  await fails(again.verifyBackupCode({ code: backupCodes[0] }), 401, "INVALID_BACKUP_CODE");
  await data(own.disable({ password }));
  assert.equal((await signIn(server, ada)).user.twoFactorEnabled, false);
}
