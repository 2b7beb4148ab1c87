// Single sign-on for the operator: the config, `doctor`, backups and several nodes.

import assert from "node:assert/strict";
import { rm } from "node:fs/promises";
import { test } from "node:test";
import { startCluster, via } from "./support/cluster.js";
import { newOwner, ok, refused, until } from "./support/index.js";
import { fails, prepared, reloaded } from "./support/operating.js";
import { startPostgres } from "./support/postgres.js";
import { newPerson, startProvider } from "./support/provider.js";
import { trip, userOf } from "./support/sso.js";

async function withProvider(t) {
  const gateway = await prepared(t);
  const provider = await startProvider(gateway);
  t.after(provider.close);
  await gateway.configure({ sso: { corp: provider.settings() } });
  return [gateway, provider];
}

test("a group that leads to signing is a config error without may_grant_write", async (t) => {
  const [gateway] = await withProvider(t);
  await gateway.configure({ roles: { clerk: { "*": ["read"], token: ["read", "write"] } } });
  for (const treasury of ["admin", "owner", "clerk"]) {
    await gateway.configure({ sso: { corp: { roles: { "*": undefined, treasury } } } });
    assert.match(await fails(gateway, ["check"]), /sso\.corp\.roles\.treasury.*may_grant_write = true/s);
  }
  await gateway.configure({ sso: { corp: { may_grant_write: true } } });
  assert.deepEqual((await gateway.json(["check"])).problems, []);
});

test("check names each mistake in a provider's table, and takes values as people paste them", async (t) => {
  const [gateway, provider] = await withProvider(t);
  const configure = (changes) =>
    gateway.configure({ sso: { corp: { scim_token: undefined, ...provider.settings(changes) } } });
  for (const [changes, complaint] of [
    [{ issuer: "http://login.example.com" }, /issuer: is not an https URL/],
    [{ issuer: "https://login.microsoftonline.com/common/v2.0" }, /every tenant/],
    [{ domains: [] }, /domains: is empty/],
    [{ domains: ["*.bank.test"] }, /is not a domain/],
    [{ roles: { "*": "membre" } }, /no role membre.*member/s],
    [{ client_id: undefined }, /client_id/],
    [{ client_secret: "$SSO_SECRET" }, /client_secret: looks like a variable.*\{ env = "NAME" \}/s],
    [{ scim_token: `\${SCIM_BEARER_TOKEN}` }, /scim_token: looks like a variable.*\{ env = "NAME" \}/s],
  ]) {
    await configure(changes);
    assert.match(await fails(gateway, ["check"]), complaint);
  }
  await configure({ issuer: `${provider.issuer}/.well-known/openid-configuration`, domains: ["@Bank.TEST"] });
  await gateway.start();
  await newOwner(gateway, { slug: "bank" });
  await provider.admit(gateway, newPerson());
});

test("an upstream's header that looks like a variable gets only a warning", async (t) => {
  const gateway = await prepared(t);
  for (const [authorization, expected] of [
    [`Bearer \${APP_TOKEN}`, ["warning"]],
    ["pa$$word $1", []],
  ]) {
    await gateway.configure({ upstreams: { app: { headers: { authorization } } } });
    const { problems } = await gateway.json(["check"]);
    assert.deepEqual(
      problems.filter(({ message }) => /looks like a variable/.test(message)).map(({ severity }) => severity),
      expected,
    );
  }
});

test("sso link warns of an owner whom no group would keep one", async (t) => {
  const [gateway] = await withProvider(t);
  await gateway.start();
  const { email } = await newOwner(gateway, { slug: "bank", email: newPerson().email });
  const link = async () => (await gateway.cli(["sso", "link", email, "corp"])).stdout;
  assert.match(await link(), /warning: they are an owner, and no group in sso\.corp\.roles/);
  const corp = { roles: { "*": undefined, board: "owner" }, may_grant_write: true };
  await reloaded(gateway, () => gateway.configure({ sso: { corp } }));
  assert.doesNotMatch(await link(), /they are an owner/);
});

test("doctor tries each provider", async (t) => {
  const [gateway, provider] = await withProvider(t);
  const findings = async (changes) => {
    await gateway.configure({ sso: { corp: provider.settings(changes) } });
    const { checks } = await gateway.json(["doctor"], { check: false });
    return checks.find(({ id }) => id === "sso").findings.join("\n");
  };
  await gateway.start();
  assert.match(await findings(), /there is no organization bank/);
  await newOwner(gateway, { slug: "bank" });
  await gateway.stop();
  assert.equal(await findings(), "");
  assert.match(await findings({ client_secret: "stale" }), /^sso\.corp: .*client_secret/);
  assert.match(await findings({ ca: undefined }), /^sso\.corp: .*`ca`/);
  provider.discovery = { issuer: "https://login.bank.test" };
  assert.match(await findings(), /calls itself https:\/\/login\.bank\.test/);
  [provider.discovery, provider.keys] = [{}, []];
  assert.match(await findings(), /no key/);
  provider.down = true;
  assert.match(await findings(), /^sso\.corp: .*localhost/);
});

test("links and sessions survive a backup and restore", async (t) => {
  const [gateway, provider] = await withProvider(t);
  await gateway.start();
  await newOwner(gateway, { slug: "bank" });
  const person = newPerson({ sid: "one" });
  const browser = await provider.admit(gateway, person);
  const [{ id }, links] = [await userOf(browser), await gateway.json(["sso", "list"])];
  await gateway.cli(["backup", gateway.path("backup")]);
  await gateway.stop();
  await rm(gateway.path("data"), { recursive: true });
  await gateway.cli(["restore", gateway.path("backup")]);
  await gateway.start();

  assert.deepEqual(await gateway.json(["sso", "list"]), links);
  ok(await browser.get("/page"));
  ok(await provider.logOut(gateway, { sid: "one" }));
  assert.equal(await userOf(browser), undefined);
  assert.equal((await userOf(await provider.admit(gateway, { ...person, email: "new@bank.test" }))).id, id);
});

test("a sign-in begins on one node and ends on another, once, and a logout reaches both", async (t) => {
  const postgres = await startPostgres();
  const nodes = await startCluster((await postgres.database()).url, 2);
  t.after(() => Promise.all(nodes.map((node) => node.close())).then(() => postgres.stop()));
  const [first, second] = nodes;
  const provider = await startProvider(first);
  t.after(provider.close);
  for (const node of nodes) await reloaded(node, () => node.configure({ sso: { corp: provider.settings() } }));
  await newOwner(first, { slug: "bank" });

  const [browser, person] = [first.browser(), newPerson()];
  const back = await trip(provider, browser, person);
  const before = browser.copy();
  assert.equal((await via(second, browser).get(back)).status, 302);
  await refused(before.get(back), 400, "SSO_REPLAYED");
  for (const node of nodes) ok(await via(node, browser).get("/page"));
  ok(await provider.logOut(second, { sub: person.sub }));
  await until("the logout on the other node", async () => (await browser.get("/page")).status === 401);

  const newcomer = newPerson();
  const browsers = await Promise.all([...nodes, ...nodes].map((node) => provider.admit(node, newcomer)));
  assert.equal(new Set(await Promise.all(browsers.map(async (each) => (await userOf(each)).id))).size, 1);
});
