import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { enrol, newMember, newOwner, newPassword, ok, pin, refused, signIn, startGateway } from "./support/index.js";

const TOKENS = "/api/v2/tokens";
const MINT = `${TOKENS}/0x1/mints`;

let gateway;

before(async () => {
  const roles = {
    admin: { "*": ["read"], token: ["write"] },
    minter: { token: ["read", "write"] },
    root: { "*": ["read", "write"] },
  };
  gateway = await startGateway({ session: { fresh_for: "1h" }, roles });
});
after(() => gateway.close());

const forbidden = (answer) => refused(answer, 403, "FORBIDDEN");
const withKey = ({ key }) => gateway.browser({ "x-api-key": key });

test("signing up takes an invitation to that address, and neither accepts it nor verifies the address", async () => {
  const owner = await newOwner(gateway);
  const user = { name: "Guest", email: "guest@example.test", password: newPassword() };
  const signUp = (changes) => gateway.browser().call("sign-up/email", { ...user, ...changes });
  const { id: invitationId } = await owner.browser.api("organization/invite-member", {
    email: " Guest@Example.test",
    role: "member",
  });
  await refused(signUp({}), 403, "INVITATION_REQUIRED");
  await refused(signUp({ email: owner.email }), 403, "INVITATION_REQUIRED");
  await refused(
    signUp({ invitationId, email: "other@example.test" }),
    403,
    "YOU_ARE_NOT_THE_RECIPIENT_OF_THE_INVITATION",
  );
  assert.equal(ok(await signUp({ invitationId })).user.emailVerified, false);

  const { browser } = await enrol(gateway, user);
  assert.equal((await refused(browser.get(TOKENS), 403, "NO_ACTIVE_ORGANIZATION")).data.location, "/auth/invitation");
  await forbidden(browser.call("organization/create", { name: "Mine", slug: "mine" }));
  const other = await newOwner(gateway);
  await other.browser.api("organization/invite-member", { email: user.email, role: "member" });
  assert.deepEqual(
    (await browser.api("organization/list-user-invitations")).map(({ id }) => id),
    [invitationId],
  );
  await browser.api("organization/accept-invitation", { invitationId });
  assert.equal(ok(await browser.get(TOKENS)).headers["x-gateway-organization-id"], owner.organization.id);
  await refused(browser.call("organization/accept-invitation", { invitationId }), 400, "INVITATION_NOT_FOUND");
});

test("nobody grants, takes or withdraws a role above their own", async () => {
  const owner = await newOwner(gateway);
  const [admin, member] = [await newMember(gateway, owner, "admin"), await newMember(gateway, owner)];
  const invite = (by, role, more) =>
    by.browser.call("organization/invite-member", { email: "x@example.test", role, ...more }, pin(owner.pin));
  const setRole = (by, memberId, role) => by.browser.call("organization/update-member-role", { memberId, role });
  const ownerId = (await owner.browser.api("organization/get-active-member")).id;

  await forbidden(invite(member, "member"));
  await forbidden(setRole(member, member.member.id, "admin"));
  await forbidden(member.browser.call("organization/remove-member", { memberIdOrEmail: admin.email }));
  await forbidden(member.browser.call("organization/update", { data: { name: "Mine" } }));
  for (const role of ["owner", "root"]) {
    await forbidden(invite(admin, role));
    await forbidden(setRole(admin, admin.member.id, role));
  }
  await forbidden(setRole(admin, ownerId, "member"));
  await forbidden(admin.browser.call("organization/remove-member", { memberIdOrEmail: owner.email }));
  await forbidden(admin.browser.call("organization/delete", { organizationId: owner.organization.id }));
  await forbidden(admin.browser.call("organization/list-api-keys"));
  await refused(setRole(admin, member.member.id, "emperor"), 400, "ROLE_NOT_FOUND");
  await refused(setRole(owner, ownerId, "member"), 400, "YOU_CANNOT_LEAVE_THE_ORGANIZATION_AS_THE_ONLY_OWNER");

  const { id: invitationId } = ok(await invite(owner, "owner"));
  for (const { browser } of [admin, member]) {
    assert.ok((await browser.api("organization/list-invitations")).every(({ role }) => role !== "owner"));
    await forbidden(browser.call("organization/cancel-invitation", { invitationId }));
  }
  await refused(invite(admin, "member", { resend: true }), 400, "USER_IS_ALREADY_INVITED_TO_THIS_ORGANIZATION");

  ok(await setRole(admin, member.member.id, "minter"));
  assert.equal(ok(await member.browser.get(TOKENS)).headers["x-gateway-role"], "minter");
  await forbidden(member.browser.get("/dashboard"));
});

test("an invitation dies with its inviter's right to make it", async () => {
  const owner = await newOwner(gateway);
  const admin = await newMember(gateway, owner, "admin");
  const user = { name: "Friend", email: "friend@example.test", password: newPassword() };
  const { id: invitationId } = await admin.browser.api("organization/invite-member", {
    email: user.email,
    role: "minter",
  });
  await owner.browser.api("organization/update-member-role", { memberId: admin.member.id, role: "member" });
  await refused(gateway.browser().call("sign-up/email", { ...user, invitationId }), 400, "INVITATION_NOT_FOUND");
  await owner.browser.api(
    "organization/update-member-role",
    { memberId: admin.member.id, role: "admin" },
    pin(owner.pin),
  );
  await refused(gateway.browser().call("sign-up/email", { ...user, invitationId }), 400, "INVITATION_NOT_FOUND");
});

test("a key follows its creator's role, ban and membership from the next request", async () => {
  const owner = await newOwner(gateway, { admin: true });
  const minter = await newMember(gateway, owner, "minter");
  const key = withKey(await minter.browser.api("api-key/create", {}));
  ok(await key.post(MINT));
  await owner.browser.api("organization/update-member-role", { memberId: minter.member.id, role: "member" });
  await forbidden(key.post(MINT));
  await owner.browser.api("admin/ban-user", { userId: minter.id });
  await refused(key.get(TOKENS), 401, "INVALID_API_KEY");
  await owner.browser.api("admin/unban-user", { userId: minter.id });
  ok(await key.get(TOKENS));
  await owner.browser.api("organization/remove-member", { memberIdOrEmail: minter.email });
  await gateway.cli(["org", "add-member", owner.organization.slug, minter.email]);
  await refused(key.get(TOKENS), 401, "INVALID_API_KEY");
});

test("an owner sees the use of the organization's keys, and revokes them", async () => {
  const owner = await newOwner(gateway);
  const member = await newMember(gateway, owner);
  const created = await member.browser.api("api-key/create", { name: "report" });
  assert.match(created.key, /^sm_dalp_[A-Za-z0-9]{16}$/);
  ok(await withKey(created).get(TOKENS));
  const [listed] = (await owner.browser.api("organization/list-api-keys")).apiKeys;
  assert.deepEqual([listed.referenceId, listed.requestCount, listed.key], [member.id, 1, undefined]);
  assert.ok(listed.lastRequest >= created.createdAt);
  await refused(owner.browser.call("api-key/rotate", { keyId: created.id }, pin(owner.pin)), 404, "KEY_NOT_FOUND");
  await member.browser.api("api-key/update", { keyId: created.id, enabled: false });
  await refused(withKey(created).get(TOKENS), 401, "KEY_DISABLED");
  await owner.browser.api("organization/revoke-api-key", { keyId: created.id });
  await refused(withKey(created).get(TOKENS), 401, "INVALID_API_KEY");
});

test("someone in two organizations takes no role, key or member from one into the other", async () => {
  const [ada, bob] = [await newOwner(gateway), await newOwner(gateway)];
  const key = await ada.browser.api("api-key/create", {}, pin(ada.pin));
  const { id: bobsMemberId } = await bob.browser.api("organization/get-active-member");
  await refused(
    ada.browser.call("organization/remove-member", { memberIdOrEmail: bobsMemberId }),
    400,
    "MEMBER_NOT_FOUND",
  );
  await refused(ada.browser.call(`organization/get-active-member-role?userId=${bob.id}`), 400, "MEMBER_NOT_FOUND");
  const bySlug = async (organizationSlug) =>
    (await ada.browser.call("organization/set-active", { organizationSlug })).body;
  assert.deepEqual(await bySlug(bob.organization.slug), await bySlug("no-such-slug"));

  const { id: invitationId } = await bob.browser.api("organization/invite-member", {
    email: ada.email,
    role: "member",
  });
  await ada.browser.api("organization/accept-invitation", { invitationId });
  await forbidden(ada.browser.post(MINT, {}, pin(ada.pin)));
  await forbidden(ada.browser.get(TOKENS, { "x-organization-id": ada.organization.id }));
  assert.equal((await ada.browser.api("api-key/list")).total, 0);
  await refused(ada.browser.call(`api-key/get?id=${key.id}`), 404, "KEY_NOT_FOUND");
  await refused(ada.browser.call(`api-key/list?organizationId=${ada.organization.id}`), 400, "VALIDATION_ERROR");
  assert.equal((await bob.browser.api("organization/list-api-keys")).total, 0);
  assert.equal(ok(await withKey(key).get(TOKENS)).headers["x-gateway-organization-id"], ada.organization.id);
  assert.equal(
    (await (await signIn(gateway, ada)).api("get-session")).session.activeOrganizationId,
    bob.organization.id,
  );

  await bob.browser.api("organization/remove-member", { memberIdOrEmail: ada.email });
  await refused(ada.browser.get(TOKENS), 403, "NO_ACTIVE_ORGANIZATION");
  ok(await withKey(key).get(TOKENS));
});
