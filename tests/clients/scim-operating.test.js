// SCIM for the operator: the config, backups, a failing trail and several nodes.

import assert from "node:assert/strict";
import { mkdir, rename, rm, rmdir } from "node:fs/promises";
import { test } from "node:test";
import { startCluster, via } from "./support/cluster.js";
import { newOwner, ok, refused, until } from "./support/index.js";
import { fails, newKey, reloaded, started } from "./support/operating.js";
import { startPostgres } from "./support/postgres.js";
import { newPerson, startProvider } from "./support/provider.js";
import { answers, Directory, roleIn, SCIM, tokenOf } from "./support/scim.js";
import { SIGNERS, userOf } from "./support/sso.js";

/** Gives these nodes a provider and its organization. */
async function provide(t, ...nodes) {
  const provider = await startProvider(nodes[0]);
  t.after(provider.close);
  const sso = { corp: provider.settings({ ...SIGNERS, scim_token: tokenOf("corp") }) };
  for (const node of nodes) await reloaded(node, () => node.configure({ sso }));
  await newOwner(nodes[0], { slug: "bank" });
  return provider;
}

test("SCIM is off without a token, a new token keeps the directory, and no two share one", async (t) => {
  const gateway = await started(t);
  await refused(gateway.browser().get(`${SCIM}/Users`), 404, "NOT_FOUND");
  const provider = await provide(t, gateway);
  const person = await new Directory(gateway).addUser();
  await reloaded(gateway, () => gateway.configure({ sso: { corp: { scim_token: tokenOf("next") } } }));
  await answers(new Directory(gateway).send("GET", "Users"), 401);
  assert.deepEqual(await new Directory(gateway, "next").get(`Users/${person.id}`), person);

  await gateway.stop();
  for (const [scim_token, complaint] of [
    ["short", /shorter than 16/],
    [tokenOf("next"), /is also that of sso\.corp/],
    [tokenOf("twin"), /would reach the people of sso\.corp/],
  ]) {
    await gateway.configure({ sso: { twin: provider.settings({ scim_token }) } });
    assert.match(await fails(gateway, ["check"]), complaint);
  }
});

test("provisioned people and groups survive a backup and restore, and a leaver stays out", async (t) => {
  const gateway = await started(t);
  const [provider, corp] = [await provide(t, gateway), new Directory(gateway)];
  const [stays, leaves] = [newPerson({ groups: undefined }), newPerson({ groups: ["staff"] })];
  const people = [await corp.addUser(stays.email), await corp.addUser(leaves.email)];
  const group = await corp.addGroup("treasury", people);
  await corp.setActive(people[1], false);
  const all = () => Promise.all([corp.get("Users"), corp.get("Groups")]);
  const before = await all();
  await gateway.cli(["backup", gateway.path("backup")]);
  await gateway.stop();
  await rm(gateway.path("data"), { recursive: true });
  await gateway.cli(["restore", gateway.path("backup")]);
  await gateway.start();

  assert.deepEqual(await all(), before);
  assert.deepEqual(await corp.find("Users", `userName eq "${stays.email}"`), [people[0].id]);
  await refused(provider.signIn(gateway.browser(), leaves), 403, "SSO_DEACTIVATED");
  const browser = await provider.admit(gateway, stays);
  assert.equal((await userOf(browser)).id, people[0].id);
  await corp.members(group, "remove", people[0]);
  assert.equal(await userOf(browser), undefined);
});

test("while the trail is down a leaver is shut out and nobody is let in", async (t) => {
  const gateway = await started(t);
  const [provider, corp] = [await provide(t, gateway), new Directory(gateway)];
  const claims = [1, 2, 3].map(() => newPerson({ groups: undefined }));
  const people = await Promise.all(claims.map(({ email }) => corp.addUser(email)));
  const group = await corp.addGroup("treasury", people);
  const browsers = await Promise.all(claims.map((each) => provider.admit(gateway, each)));

  // A folder takes the file's place. The gateway is paused, or it may start a new file in between.
  const trail = gateway.path("audit.jsonl");
  gateway.signal("SIGSTOP");
  await rename(trail, `${trail}.1`);
  await mkdir(trail);
  gateway.signal("SIGCONT");
  await until("the outage", async () => {
    await gateway.browser().get(`${SCIM}/Users`);
    return !(await fetch(`${gateway.metricsUrl}/readyz`)).ok;
  });
  await corp.setActive(people[0], false);
  await corp.remove(people[1]);
  await corp.members(group, "remove", people[2]);
  for (const browser of browsers) assert.equal(await userOf(browser), undefined);
  await answers(corp.send("POST", "Users", { userName: "new@bank.test" }), 503);
  await answers(corp.patch(`Users/${people[0].id}`, { op: "replace", value: { active: true } }), 503);
  await answers(
    corp.patch(`Groups/${group.id}`, { op: "add", path: "members", value: [{ value: people[2].id }] }),
    503,
  );

  await rmdir(trail);
  const written = async () => (await gateway.audit().catch(() => [])).filter(({ result }) => result === "ok");
  for (const name of ["scim/update-user", "scim/delete-user", "scim/update-group"]) {
    await until(`the line of ${name}`, async () => (await written()).some(({ event }) => event === name));
  }
});

test("a directory ends with its organization, and does not pass to the next of that slug", async (t) => {
  const gateway = await started(t);
  await provide(t, gateway);
  const corp = new Directory(gateway);
  await corp.addGroup("treasury", [await corp.addUser()]);
  await gateway.cli(["org", "delete", "bank"]);
  await newOwner(gateway, { slug: "bank" });
  assert.match((await answers(corp.send("GET", "Users"), 400)).detail, /organization of sso\.corp does not exist/);
});

test("nodes provision a person once, lose no change to a group, and all shut a leaver out", async (t) => {
  const postgres = await startPostgres();
  const nodes = await startCluster((await postgres.database()).url, 2);
  t.after(() => Promise.all(nodes.map((node) => node.close())).then(() => postgres.stop()));
  const provider = await provide(t, ...nodes);
  const [first, second] = nodes.map((node) => new Directory(node));
  const four = [first, second, first, second];

  const claims = newPerson({ groups: undefined });
  const raced = await Promise.all(four.map((each) => each.send("POST", "Users", { userName: claims.email })));
  assert.deepEqual(raced.map(({ status }) => status).sort(), [201, 409, 409, 409]);
  const person = raced.find(({ status }) => status === 201).body;
  const people = [person, ...(await Promise.all(four.slice(1).map((each) => each.addUser())))];
  const group = await first.addGroup("treasury");
  await Promise.all(four.map((each, index) => each.members(group, "add", people[index])));
  for (const each of people) assert.equal(await roleIn(nodes[1], each), "admin");

  const [browser, key] = [await provider.admit(nodes[0], claims), await newKey(nodes[0], claims)];
  const clients = nodes.flatMap((node) => [via(node, browser), via(node, key.client)]);
  for (const client of clients) ok(await client.get("/api/v2/tokens/all"));
  await second.setActive(person, false);
  for (const client of clients)
    await until("a refusal", async () => (await client.get("/api/v2/tokens/all")).status === 401);
});
