// What provisioning does to accounts, and what it cannot do.

import assert from "node:assert/strict";
import { after, beforeEach, test } from "node:test";
import { HOLDING, heldAs, large, read, transfer } from "./support/approvals.js";
import { signInDevice } from "./support/device.js";
import {
  addPasskey,
  addUser,
  answerChallenge,
  newOwner,
  ok,
  refused,
  SoftwarePasskey,
  signIn,
  until,
} from "./support/index.js";
import { fails, newKey, reloaded } from "./support/operating.js";
import { newPerson } from "./support/provider.js";
import { answers, Directory, roleIn, SCIM, tokenOf } from "./support/scim.js";
import { roleOf, SIGNERS, useProviders, userOf } from "./support/sso.js";
import { echoed, openEvents, openSocket, startStreamer } from "./support/streams.js";

const [PIN, TOKENS] = ["482916", "/tokens"];

const world = useProviders(
  {
    corp: { ...SIGNERS, scim_token: tokenOf("corp") },
    readers: { scim_token: tokenOf("readers") },
    rival: { organization: "rival", scim_token: tokenOf("rival") },
  },
  { ...HOLDING, session: { device_clients: ["cli"] } },
);
let corp, treasury, streamer;

// Once, when the gateway is up.
beforeEach(async () => {
  if (corp) return;
  streamer = await startStreamer();
  const { gateway } = world;
  const live = { path: "/live", upstream: "live", namespace: "token" };
  const changes = {
    upstreams: { live: { url: streamer.url } },
    routes: [live, { ...live, path: TOKENS, upstream: "app" }, ...HOLDING.routes],
  };
  await reloaded(gateway, () => gateway.configure(changes));
  await newOwner(gateway, { slug: "rival" });
  corp = new Directory(gateway);
  treasury = await corp.addGroup("treasury");
});
after(() => streamer.close());

const attempt = (claims, provider = world.corp) => provider.signIn(world.gateway.browser(), claims);
const rename = (person, value) => corp.patch(`Users/${person.id}`, { op: "replace", path: "userName", value });

/** Provisioned into `treasury`, and signed in with a token that names no groups. */
async function newSigner() {
  const claims = newPerson({ groups: undefined });
  const { id } = await corp.addUser(claims.email);
  await corp.members(treasury, "add", { id });
  const browser = await world.corp.admit(world.gateway, claims);
  await browser.api("wallet/pincode/enable", { pincode: PIN });
  return { id, claims, email: claims.email, browser, pin: PIN };
}

test("a provisioned person is the one who later signs in, in the role of their groups", async () => {
  const person = await newSigner();
  assert.deepEqual([(await userOf(person.browser)).id, await roleOf(person.browser)], [person.id, "admin"]);
  ok(await transfer(person, large("1")));
  await refused(attempt(newPerson({ email: person.email, groups: ["staff"] })), 403, "SSO_ACCOUNT_NOT_LINKED");
  await refused(attempt(person.claims, world.readers), 403, "SSO_ACCOUNT_NOT_LINKED");

  await corp.addGroup("staff", [person]);
  await corp.members(treasury, "remove", person);
  await refused(transfer(person, large("1")), 403, "FORBIDDEN");

  const early = newPerson({ groups: ["treasury"] });
  const browser = await world.corp.admit(world.gateway, early);
  assert.equal((await corp.addUser(early.email)).id, (await userOf(browser)).id);
  assert.equal(await roleOf(browser), "admin");
});

test("deactivating or deleting a person ends their sessions, keys, streams and held requests", async (t) => {
  const { gateway, owner } = world;
  for (const end of [(person) => corp.setActive(person, false), (person) => corp.remove(person)]) {
    const person = await newSigner();
    const { browser } = person;
    const [key, device] = [await newKey(gateway, person), await signInDevice(gateway, browser)];
    const passkey = new SoftwarePasskey(gateway.url);
    await addPasskey(browser, passkey);
    const [socket, events] = [await openSocket(browser, "/live"), await openEvents(key.client, streamer, "/live")];
    t.after(() => [socket.terminate(), events.close()]);
    assert.deepEqual([await echoed(socket, "ping"), await events.pass("tick")], ["ping", "tick"]);
    const held = heldAs(await transfer(person, large()));
    for (const client of [browser, key.client, device]) ok(await client.get(TOKENS));

    await end(person);
    for (const client of [browser, key.client, device]) assert.equal((await client.get(TOKENS)).status, 401);
    await until("both streams to close", () => events.ended && socket.readyState === socket.CLOSED);
    assert.equal((await read(owner, held)).status, "cancelled");
    await refused(attempt({ ...person.claims, groups: ["treasury"] }), 403, "SSO_DEACTIVATED");
    const other = gateway.browser();
    const withPasskey = other.call("passkey/verify-authentication", await answerChallenge(other, passkey));
    await refused(withPasskey, 403, "SSO_DEACTIVATED");
  }
});

test("a person who is active again gets back their role, and no session or key", async () => {
  const person = await newSigner();
  const key = await newKey(world.gateway, person);
  await corp.setActive(person, false);
  await corp.members(treasury, "add", person);
  assert.equal(await roleIn(world.gateway, person), undefined);
  await corp.setActive(person, true);
  for (const client of [person.browser, key.client]) assert.equal((await client.get(TOKENS)).status, 401);
  ok(await transfer({ ...person, browser: await world.corp.admit(world.gateway, person.claims) }, large("1")));

  await world.gateway.cli(["user", "ban", person.email]);
  for (const active of [false, true]) await corp.setActive(person, active);
  await refused(attempt(person.claims), 403, "BANNED_USER");
});

test("a leaver is deactivated even if the rest of the call is refused", async () => {
  const person = await newSigner();
  const value = { active: false, userName: "archived@elsewhere.test" };
  await answers(corp.patch(`Users/${person.id}`, { op: "replace", value }), 400, "invalidValue");
  assert.equal((await person.browser.get("/page")).status, 401);

  const [path, off] = [`Users/${person.id}`, { op: "replace", path: "active", value: false }];
  const address = { op: "replace", path: 'addresses[type eq "work" and primary eq true].locality', value: "Ghent" };
  for (const [call, status, scimType] of [
    [() => corp.patch(path, { op: "replace", path: "title" }, off), 400, "invalidValue"],
    [() => corp.patch(path, off, { op: "move" }), 400, "invalidSyntax"],
    [() => corp.patch(path, off, { ...off, value: "no" }), 400, "invalidValue"],
    [() => corp.patch(path, { op: "remove", path: "emails[type pr]" }, off), 400, "invalidPath"],
    [() => corp.patch(path, { op: "replace", value: { "a b": 1, active: false } }), 400, "invalidPath"],
    [() => corp.patch(`${path}?count=many`, off), 400, "invalidValue"],
    [() => corp.send("PUT", path, { "a b": 1, userName: person.email, active: false }), 400, "invalidPath"],
    [() => corp.patch(path, address, off), 200],
  ]) {
    await corp.setActive(person, true);
    await answers(call(), status, scimType);
    assert.equal(await roleIn(world.gateway, person), undefined, `${call}`);
  }
});

test("SCIM takes away a role that came from an ID token", async () => {
  const other = await corp.addGroup("canteen");
  const patch = (operation) => answers(corp.patch(`Groups/${treasury.id}`, operation), 204);
  for (const lower of [
    ({ id }) => patch({ op: "remove", path: `members[value eq "${id}"]` }),
    (person) => corp.members(treasury, "remove", person),
    () => corp.members(treasury, "replace"),
    (person) => corp.members(other, "add", person),
  ]) {
    const claims = newPerson({ groups: ["treasury"] });
    await world.corp.admit(world.gateway, claims);
    const person = await corp.addUser(claims.email);
    assert.equal(await roleIn(world.gateway, person), "admin");
    await lower(person);
    assert.notEqual(await roleIn(world.gateway, person), "admin", `${lower}`);
  }
  const stays = await newSigner();
  await corp.members(other, "remove", stays, { id: "nobody" });
  await answers(corp.patch(`Groups/${treasury.id}`, { op: "remove", path: "members[value pr]" }), 400, "invalidPath");
  assert.equal(await roleIn(world.gateway, stays), "admin");
});

test("a successor's address lets no deleted person back in", async () => {
  const { gateway } = world;
  const leaver = await addUser(gateway, { email: newPerson().email });
  await gateway.cli(["sso", "link", leaver.email, "corp"]);
  await corp.remove(await corp.addUser(leaver.email));
  const { detail } = await answers(corp.send("POST", "Users", { userName: leaver.email }), 409, "uniqueness");
  assert.match(detail, /unlink it and link it again/);
  await refused(gateway.browser().call("sign-in/email", leaver), 403, "SSO_DEACTIVATED");

  await gateway.cli(["sso", "unlink", leaver.email]);
  await gateway.cli(["sso", "link", leaver.email, "corp"]);
  await corp.addUser(leaver.email);
  await signIn(gateway, leaver);

  const withoutPassword = await newSigner();
  await corp.remove(withoutPassword);
  await answers(corp.send("POST", "Users", { userName: withoutPassword.email }), 409, "uniqueness");
  await refused(attempt(withoutPassword.claims), 403, "SSO_DEACTIVATED");
});

test("SCIM takes over no account, by making one or by changing an address", async () => {
  const { gateway } = world;
  const victim = await newOwner(gateway, { email: newPerson().email });
  const unused = await corp.addUser();
  await answers(corp.send("POST", "Users", { userName: victim.email.toUpperCase() }), 409, "uniqueness");
  await answers(rename(unused, victim.email), 409, "uniqueness");
  await answers(corp.send("DELETE", `Users/${victim.id}`), 404);
  await answers(
    corp.patch(`Groups/${treasury.id}`, { op: "add", path: "members", value: [{ value: victim.id }] }),
    400,
    "invalidValue",
  );
  ok(await victim.browser.get("/page"));

  // Once an account is someone's, only their own sign-in moves its address.
  const [person, thief] = [await newSigner(), newPerson({ groups: ["staff"] })];
  await answers(rename(person, thief.email), 200);
  assert.equal((await userOf(person.browser)).email, person.email);
  assert.notEqual((await userOf(await world.corp.admit(gateway, thief))).id, person.id);
});

test("a SCIM token reaches only its own provider's people, groups and domains", async () => {
  const { gateway, owner } = world;
  const person = await newSigner();
  for (const other of [new Directory(gateway, "rival"), new Directory(gateway, "readers")]) {
    for (const [kind, { id }] of [
      ["Users", person],
      ["Groups", treasury],
    ]) {
      assert.equal((await other.get(kind)).totalResults, 0);
      assert.deepEqual(await other.find(kind, `id eq "${id}"`), []);
      await answers(other.patch(`${kind}/${id}`, { op: "replace", value: { active: false } }), 404);
      await answers(other.send("PUT", `${kind}/${id}`, { userName: person.email, displayName: "x" }), 404);
      for (const method of ["GET", "DELETE"]) await answers(other.send(method, `${kind}/${id}`), 404);
    }
    assert.deepEqual(await other.find("Groups", `members eq "${person.id}"`), []);
    await answers(other.send("POST", "Users", { userName: person.email }), 409, "uniqueness");
    assert.deepEqual((await other.addGroup("treasury", [person])).members, []);
  }
  ok(await transfer(person, large("1")));
  for (const userName of ["a@elsewhere.test", "a@sub.bank.test", "a@bank.test.evil.test", "no address"]) {
    assert.match((await answers(corp.send("POST", "Users", { userName }), 400, "invalidValue")).detail, /bank\.test/);
  }

  const key = await newKey(gateway, owner);
  for (const client of [gateway.browser(), owner.browser, key.client]) await answers(client.get(`${SCIM}/Users`), 401);
  await answers(new Directory(gateway, "nobody").send("GET", "Schemas"), 401);
  assert.equal((await gateway.browser({ authorization: `Bearer ${corp.token}` }).get("/page")).status, 401);
  const big = { displayName: "x".repeat(100_000) };
  assert.equal((await new Directory(gateway, "nobody").send("POST", "Groups", big)).status, 413);
});

test("no SCIM call hands out the power to sign unless the config says so", async () => {
  const [readers, claims] = [new Directory(world.gateway, "readers"), newPerson()];
  const person = await readers.addUser(claims.email, { roles: [{ value: "owner" }], role: "admin" });
  for (const name of ["admin", "owner"]) await readers.addGroup(name, [person], { externalId: "treasury" });
  const browser = await world.readers.admit(world.gateway, claims);
  await browser.api("wallet/pincode/enable", { pincode: PIN });
  const seen = world.gateway.signer.seen.length;
  await refused(transfer({ browser, pin: PIN }, large("1")), 403, "FORBIDDEN");
  assert.deepEqual([world.gateway.signer.seen.length, (await userOf(browser)).role], [seen, "user"]);
});

test("a person leaves the directory with their account or their link", async () => {
  const { gateway } = world;
  const unused = await corp.addUser();
  await corp.remove(unused);
  assert.match(await fails(gateway, ["user", "show", unused.id]), /no user/);
  for (const command of [
    (id) => ["user", "remove", id],
    (id) => ["sso", "unlink", id],
    (id) => ["sso", "link", id, "readers"],
  ]) {
    const person = await corp.addUser();
    await corp.members(treasury, "add", person);
    await gateway.cli(command(person.id));
    await answers(corp.send("GET", `Users/${person.id}`), 404);
    assert.ok(!(await corp.get(`Groups/${treasury.id}`)).members.some(({ value }) => value === person.id));
  }
});

test("each SCIM change is in the audit trail with what it did, and no token is", async () => {
  const { gateway } = world;
  const person = await corp.addUser();
  await corp.members(treasury, "add", person);
  await corp.setActive(person, false);
  await corp.remove(person);
  const about = async () =>
    (await gateway.audit()).filter((line) => line.method === "scim" && JSON.stringify(line).includes(person.id));
  await until("the last line", async () => (await about()).at(-1)?.event === "scim/delete-user");
  const lines = await about();
  assert.deepEqual(
    lines.map(({ event, result, details, organization }) => [event, result, details.provider, organization]),
    ["create-user", "update-group", "update-user", "delete-user"].map((event) => [
      `scim/${event}`,
      "ok",
      "corp",
      world.owner.organization.id,
    ]),
  );
  assert.match(JSON.stringify(lines[1]), /"to":\{"role":"admin"\}/);
  assert.match(JSON.stringify(lines[2]), /"to":\{"active":false\}/);

  await new Directory(gateway, "nobody").send("GET", "Users");
  const isRefusal = ({ event, result }) => event === "scim" && result === "UNAUTHORIZED";
  await until("the refusal's line", async () => (await gateway.audit()).some(isRefusal));
  assert.ok(!(JSON.stringify(await gateway.audit()) + gateway.log).includes(tokenOf("")));
});
