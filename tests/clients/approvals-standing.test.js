// What a change to an account does to the power to approve, and to held requests.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import {
  addApprovalKey,
  approveWithKey,
  barred,
  decide,
  fourEyes,
  HOLDING,
  heldAs,
  hold,
  KEYS,
  linesAbout,
  newKey,
  newSigner,
  read,
} from "./support/approvals.js";
import { signInDevice } from "./support/device.js";
import { newMember, newOwner, ok, pin, refused, signIn, startGateway, until } from "./support/index.js";
import { reloaded } from "./support/operating.js";

const HOUR = 3_600_000;
let gateway, owner, key, slug;

before(async () => {
  gateway = await startGateway(HOLDING);
  owner = await newOwner(gateway);
  [key, slug] = [await newKey(gateway, owner), owner.organization.slug];
});
after(() => gateway?.close());

const configure = (changes) => reloaded(gateway, () => gateway.configure(changes));
const setRole = ({ email }, role) => gateway.cli(["org", "set-role", slug, email, role]);

async function banAndUnban(person) {
  await gateway.cli(["user", "ban", person.email]);
  await gateway.cli(["user", "unban", person.email]);
  person.browser = await signIn(gateway, person);
}

async function resetWallet(person) {
  await gateway.cli(["wallet", "reset", person.email]);
  person.browser = await signIn(gateway, person);
  await person.browser.api("wallet/pincode/enable", { pincode: person.pin });
}

test("nobody gets a quorum by inviting, promoting or resetting someone", async (t) => {
  await configure({ approvals: { eligible_after: "1h" } });
  t.after(() => configure({ approvals: { eligible_after: "0s" } }));
  const { id, again } = await hold(key);
  const waitsAnew = async (person, change) => {
    const began = Date.now();
    await change(person);
    const { eligibleAt } = await barred(decide(person, id, "approve"), "too-new");
    assert.ok(Date.parse(eligibleAt) >= began + HOUR, eligibleAt);
  };
  const [invited, promoted] = [{}, await newSigner(gateway, owner, "member")];
  await waitsAnew(invited, async () => Object.assign(invited, await newSigner(gateway, owner)));
  await waitsAnew(promoted, () => setRole(promoted, "admin"));
  await waitsAnew(promoted, resetWallet);
  await waitsAnew(promoted, banAndUnban);
  const empty = { ...(await newMember(gateway, owner, "admin")), pin: "739150" };
  await waitsAnew(empty, () => empty.browser.api("wallet/pincode/enable", { pincode: empty.pin }));
  assert.equal(heldAs(await again()), id);

  // Stopping a request takes no waiting.
  ok(await decide(invited, (await hold(key)).id, "reject"));
  await configure({ approvals: { eligible_after: "1s" } });
  await until("the wait's end", async () => (await read(empty, id)).you.mayApprove);
  ok(await decide(empty, id, "approve"));
  ok(await again());
});

test("a role that only approves is handed out as one that signs is", async (t) => {
  await configure({ rules: [fourEyes({ approvers: [{ roles: ["member"], count: 1 }] })] });
  t.after(() => configure({ rules: HOLDING.rules }));
  const inviting = owner.browser.call("organization/invite-member", { email: "twin@example.test", role: "member" });
  await refused(inviting, 403, "WALLET_VERIFICATION_REQUIRED");
});

test("a device's session decides on nothing, and adds no approval key", async () => {
  await configure({ session: { device_clients: ["cli"] } });
  const [admin, { id }] = [await newSigner(gateway, owner), await hold(key)];
  const device = { browser: await signInDevice(gateway, admin.browser), pin: admin.pin };
  for (const action of ["approve", "reject"]) await refused(decide(device, id, action), 403, "FORBIDDEN");
  await refused(device.browser.post(KEYS, {}, pin(admin.pin)), 403, "FORBIDDEN");
  assert.equal((await read(device, id)).status, "pending");
});

test("an approval counts only while its approver's standing is unbroken", async () => {
  const admin = await newSigner(gateway, owner);
  const changes = [
    () => setRole(admin, "member").then(() => setRole(admin, "admin")),
    () => banAndUnban(admin),
    () => resetWallet(admin),
    () => gateway.cli(["approval", "reset", admin.email]),
    () => gateway.cli(["org", "remove-member", slug, admin.email]),
  ];
  const { id, again } = await hold(key);
  for (const change of changes) {
    assert.equal(ok(await decide(admin, id, "approve")).status, "approved");
    await change();
    assert.equal((await read(key, id)).status, "pending", `${change}`);
    assert.equal(heldAs(await again()), id);
  }
});

test("a requester's removal, ban or recovery, or a key's revocation, ends what they asked for", async () => {
  const changes = [
    [/left/, ({ email }) => ["org", "remove-member", slug, email]],
    [/left/, ({ email }) => ["user", "remove", email]],
    [/suspended/, ({ email }) => ["user", "ban", email]],
    [/recovered/, ({ email }) => ["user", "recover", email]],
    [/key was deleted/, (_, { id }) => ["key", "revoke", id]],
  ];
  for (const [reason, command] of changes) {
    const person = await newSigner(gateway, owner);
    const theirs = await newKey(gateway, person);
    const [bySession, byKey] = [await hold(person), await hold(theirs)];
    ok(await decide(owner, byKey.id, "approve"));
    const args = command(person, theirs);
    await gateway.cli(args);
    const ended = await read(owner, byKey.id);
    assert.deepEqual([ended.status, ended.request], ["cancelled", null], args.join(" "));
    assert.match(ended.reason, reason);
    assert.equal((await read(owner, bySession.id)).status, args[0] === "key" ? "pending" : "cancelled");
    assert.equal((await linesAbout(gateway, byKey.id)).at(-1).event, "approval.cancelled");
  }
});

test("the rules at the time of the repeat decide what an approval is worth", async () => {
  const [first, second] = [await newSigner(gateway, owner), await newSigner(gateway, owner)];
  const { id, again } = await hold(key);
  ok(await decide(first, id, "approve"));
  await configure({ rules: [fourEyes({ approvers: [{ roles: ["admin"], count: 2 }] })] });
  assert.equal(heldAs(await again()), id);
  assert.equal(ok(await decide(second, id, "approve")).status, "approved");

  await configure({ rules: [fourEyes({ approve_with: "security-key" })] });
  assert.equal(heldAs(await again()), id);
  assert.deepEqual((await read(key, id)).approvers, []);
  ok(await approveWithKey(first, id, await addApprovalKey(first, gateway.url)));
  ok(await again());
});
