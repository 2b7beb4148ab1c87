// The table of keys, a user's page, the organization's settings and the role pickers, in Chromium.

import assert from "node:assert/strict";
import { test } from "node:test";
import { MARKUP, useSite } from "./support/chromium.js";
import { addUser, enrol, newOwner, newPassword, pin, signIn } from "./support/index.js";

const site = useSite({
  session: { fresh_for: "1h" },
  roles: { editor: { report: ["read", "write"], token: ["read"] }, minter: { token: ["read", "write"] } },
  routes: [
    { path: "/tokens/**", upstream: "app", namespace: "token", signing: true },
    { path: "/reports/**", upstream: "app", namespace: "report" },
    { path: "/vault/**", upstream: "app", namespace: "vault", signing: true, organizations: ["another-bank"] },
    { path: "/**", upstream: "app" },
  ],
});
const PHONE = { viewport: { width: 360, height: 740 } };
const DAY = 86_400;

const newKey = (user, settings) => user.browser.api("api-key/create", settings, pin(user.pin));
const join = async (owner, role, options) =>
  enrol(site.gateway, await addUser(site.gateway, { org: owner.organization.slug, role, ...options }));

async function badges(visitor, row) {
  await visitor.row(row).waitFor();
  return visitor.row(row).locator(".badge").allTextContents();
}

test("keys are marked for what makes them a risk, and can sign only where a signing route is in scope", async () => {
  const user = await newOwner(site.gateway);
  const expiresIn = 90 * DAY;
  await newKey(user, { name: "Everything" });
  const { key } = await newKey(user, { name: "Minting", expiresIn, permissions: { token: ["read", "write"] } });
  await newKey(user, { name: "Reporting", expiresIn: DAY, permissions: { report: ["write"], token: ["read"] } });
  await newKey(user, { name: "Elsewhere", expiresIn, permissions: { vault: ["write"] } });
  await site.gateway.browser({ "x-api-key": key }).get("/tokens");
  await (await join(user, "editor")).browser.api("api-key/create", { name: "Editing", expiresIn });

  const visitor = await site.visit("/auth/api-keys", { user });
  assert.deepEqual(await badges(visitor, "Everything"), ["Can sign", "Never used", "No expiry"]);
  assert.deepEqual(await badges(visitor, "Minting"), ["Can sign"]);
  assert.deepEqual(await badges(visitor, "Reporting"), ["Never used", "Expires soon"]);
  assert.deepEqual(await badges(visitor, "Elsewhere"), ["Never used"]);
  assert.deepEqual(await badges(visitor, "Editing"), ["Never used"]);

  await visitor.page.getByLabel("Manage: Everything").click();
  const colour = (name) => visitor.page.getByRole("button", { name }).evaluate((it) => getComputedStyle(it).color);
  assert.notEqual(await colour("Revoke: Everything"), await colour("Rotate: Everything"));
  await visitor.audit();

  await visitor.press("Create key");
  const signing = visitor.dialog("Create an API key").getByRole("rowheader").filter({ hasText: "can sign" });
  assert.deepEqual(await signing.allTextContents(), ["token Write can sign", "All namespaces Write can sign"]);
  await visitor.audit();

  await visitor.page.clock.setFixedTime(Date.now() + 100 * DAY * 1000);
  await visitor.page.reload();
  assert.deepEqual(await badges(visitor, "Minting"), ["Unused for 100 days", "Expired"]);
  await visitor.close();
});

test("a key's metadata is edited without the wallet, and its large numbers stay exact", async () => {
  const user = await newOwner(site.gateway);
  const { id, expiresAt } = await newKey(user, { name: "Robot", expiresIn: DAY });
  const visitor = await site.visit("/auth/api-keys", { user, ...PHONE, colorScheme: "dark" });
  const stored = async () => (await user.browser.fetch(`/api/auth/api-key/get?id=${id}`)).text();

  await visitor.manage("Robot", "Edit");
  await visitor.submit({ Metadata: "team: treasury" }, "Save");
  await visitor.seesBeside("Metadata", "Write a JSON object");
  await visitor.audit();
  await visitor.submit({ Metadata: `{"ledger": 9007199254740993, "note": ${JSON.stringify(MARKUP)}}` }, "Save");
  await visitor.sees(`ledger: 9007199254740993, note: ${MARKUP}`);
  await visitor.audit();

  await visitor.manage("Robot", "Edit");
  const typed = await visitor.dialog("Edit this key").getByLabel("Metadata").inputValue();
  await visitor.submit({ Name: "Payments", Metadata: typed.replace("note", "remark") }, "Save");
  await visitor.sees("remark:", visitor.row("Payments"));
  assert.match(await stored(), /"ledger":9007199254740993/);
  assert.equal(JSON.parse(await stored()).expiresAt, expiresAt);

  await visitor.manage("Payments", "Edit");
  await visitor.dialog("Edit this key").getByLabel("Expires").selectOption("Never");
  await visitor.submit({ Metadata: "" }, "Save");
  await visitor.approve(user.pin);
  await visitor.sees("No expiry");
  assert.equal(JSON.parse(await stored()).metadata, null);
  await visitor.close(["403 /api/auth/api-key/update"]);
});

test("a role picker says what each role may do, and offers only those that one may grant", async () => {
  const owner = await newOwner(site.gateway);
  const visitor = await site.visit("/auth/members", { user: await join(owner, "admin") });
  await visitor.press("Invite someone");
  const dialog = visitor.dialog("Invite someone");
  await dialog.waitFor();
  assert.deepEqual(await dialog.getByRole("option").allTextContents(), [
    "member: read only",
    "editor: writes, cannot sign",
    "minter: can sign",
    "admin: can sign, manages members",
  ]);
  await dialog.getByRole("combobox", { name: "Role" }).selectOption("editor");
  const powers = await dialog.getByRole("listitem").allTextContents();
  assert.deepEqual(powers, ["Reads in report, token", "Writes in report", "Cannot sign"]);
  await visitor.audit();
  await visitor.close();
});

test("an organization is renamed by an admin, and deleted by an owner who types its short name", async () => {
  const [owner, other] = [await newOwner(site.gateway), await newOwner(site.gateway)];
  const admin = await site.visit("/auth/account", { user: await join(owner, "admin"), ...PHONE });
  await admin.follow("Organization");
  await admin.press("Edit");
  await admin.submit({ "Organization name": MARKUP, "Short name": other.organization.slug }, "Save");
  await admin.seesBeside("Short name", "This short name is taken.");
  await admin.submit({ "Short name": "renamed", Metadata: '{"lei": "5493"}' }, "Save");
  await admin.sees(MARKUP, admin.page.getByRole("banner"));
  await admin.sees("lei: 5493");
  await admin.sees("Leave organization");
  assert.equal(await admin.page.getByRole("button", { name: "Delete organization" }).count(), 0);
  await admin.close(["400 /api/auth/organization/update"]);

  const visitor = await site.visit("/auth/organization", { user: owner });
  await visitor.audit();
  assert.equal(await visitor.page.getByRole("link", { name: "freeze page" }).getAttribute("href"), "/_gateway/freeze");
  await visitor.press("Delete organization: Delete");
  const confirm = (typed) => visitor.submit({ "Type its short name to confirm": typed }, "Delete organization");
  await confirm("something");
  await visitor.seesBeside("Type its short name to confirm", "Type renamed.");
  await visitor.audit();
  await confirm(" Renamed ");
  await visitor.sees("You belong to no organization yet.");
  await visitor.close();
});

test("a user's page shows their standing, and ends a session and a key", async () => {
  const user = await newOwner(site.gateway, { admin: true });
  const subject = await newOwner(site.gateway, { name: `Ann ${MARKUP}`, organizationName: "Northern Bank" });
  const { key } = await newKey(subject, { name: "Settlement" });
  const phone = await signIn(site.gateway, subject, site.gateway.browser({ "user-agent": "Safari iPhone" }));
  const visitor = await site.visit("/auth/users", { user });
  await visitor.audit();
  await visitor.follow(subject.name);
  await visitor.reaches(subject.name);
  await visitor.sees(/\d:\d\d/, visitor.row("Last sign-in"));
  assert.deepEqual(await badges(visitor, subject.organization.slug), ["owner", "Can sign"]);
  assert.deepEqual(await badges(visitor, "Settlement"), ["Can sign", "Never used", "No expiry"]);
  await visitor.sees("Backup codes left: 9");
  await visitor.sees("PIN", visitor.row("Wallet factors"));
  await visitor.audit();

  await visitor.press("Sign out: Safari on iPhone");
  await visitor.sees("That session has ended.");
  assert.equal(await phone.api("get-session"), null);
  await visitor.press("Revoke: Settlement");
  await visitor.press("Revoke");
  await visitor.sees("They have no keys.");
  assert.equal((await site.gateway.browser({ "x-api-key": key }).get("/tokens")).status, 401);
  await visitor.press("Mail reset link: Password");
  await site.mail.next(subject.email, /Reset/);

  await visitor.press("Delete user: Deletion");
  await visitor.press("Delete user");
  await visitor.sees("An organization needs an owner.");
  await visitor.page.goto(`/auth/user?id=${user.id}`);
  await visitor.sees("This is you.");
  await visitor.audit();
  assert.equal(await visitor.page.getByRole("main").getByRole("button").count(), 0);
  await visitor.close(["400 /api/auth/admin/remove-user"]);
});

test("a stolen account is recovered from its page, for the admin's PIN", async () => {
  const user = await newOwner(site.gateway, { admin: true });
  const victim = await join(user, "minter");
  const visitor = await site.visit(`/auth/user?id=${victim.id}`, { user, ...PHONE });
  await visitor.press("Recover account: Recovery");
  await visitor.audit();
  await visitor.press("Recover account");
  await visitor.approve(user.pin);
  const link = await visitor.takeSecret("Reset link");
  await visitor.sees("awaits its owner");
  await visitor.sees("They are not signed in anywhere.");
  await visitor.sees(/\d:\d\d/, visitor.row("Last sign-in"));

  const owner = await site.visit(link);
  await owner.submit({ "New password": newPassword() }, "Set password");
  await owner.reaches("Your password is set");
  await owner.close();

  await visitor.press("Delete user: Deletion");
  await visitor.press("Delete user");
  await visitor.reaches("Users");
  await visitor.close(["403 /api/auth/admin/recover-user"]);
});
