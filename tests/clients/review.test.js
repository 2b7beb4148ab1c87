// `explain` and `doctor`.

import assert from "node:assert/strict";
import { chmod, readFile, writeFile } from "node:fs/promises";
import { test } from "node:test";
import {
  addPasskey,
  addUser,
  enrol,
  newMember,
  newOwner,
  ok,
  pin,
  SoftwarePasskey,
  signIn,
  until,
} from "./support/index.js";
import { addRecoveryCodes, fails, inCheckout, newKey, prepared, selfSigned, started } from "./support/operating.js";

const MINT = "/api/v2/tokens/1/mints";
const GUARDED = [
  { path: "/api/v2/tokens/*/mints", methods: ["POST"], upstream: "signer", namespace: "token", signing: true },
  { path: "/api/**", upstream: "app", signing: true },
  { path: "/**", upstream: "app", websocket: false },
];

/** The findings of the points that fail, each point's as one text. */
async function findings(gateway) {
  const { code, stdout } = await gateway.cli(["doctor", "--json"], { check: false });
  const failed = JSON.parse(stdout).checks.filter((check) => !check.ok);
  assert.equal(code, failed.length > 0 ? 1 : 0);
  return Object.fromEntries(failed.map(({ id, findings }) => [id, findings.join("\n")]));
}

async function assertFinds(gateway, expected) {
  const found = await findings(gateway);
  assert.deepEqual(Object.keys(found), Object.keys(expected), JSON.stringify(found));
  for (const [id, pattern] of Object.entries(expected)) assert.match(found[id], pattern);
}

test("explain gives the verdict that a real request then gets, at each check", async (t) => {
  const gateway = await started(t);
  const [owner, walletless] = [await newOwner(gateway), await newOwner(gateway, { pin: null })];
  const [member, homeless] = [await newMember(gateway, owner), await enrol(gateway, await addUser(gateway))];
  const unenrolled = await addUser(gateway);
  unenrolled.browser = await signIn(gateway, unenrolled);
  const [writer, reader] = [await newKey(gateway, owner), await newKey(gateway, owner, ["--permission", "token:read"])];
  const spent = await newKey(gateway, owner);
  await gateway.cli(["key", "set-limit", spent.id, "1"]);
  ok(await spent.client.post(MINT));

  const user = ({ email, browser }) => [["--user", email], browser];
  const key = ({ id, client }) => [["--key", id], client];
  const cases = [
    [[], gateway.browser(), "UNAUTHORIZED", "session or API key"],
    [...key(spent), "RATE_LIMITED", "rate limit"],
    [...user(unenrolled), "TWO_FACTOR_SETUP_REQUIRED", "account 2FA"],
    [...user(homeless), "NO_ACTIVE_ORGANIZATION", "organization"],
    [...user(member), "FORBIDDEN", "permission"],
    [...key(reader), "FORBIDDEN", "permission"],
    [...user(walletless), "WALLET_FACTOR_NOT_SET", "wallet verification"],
    [...user(owner), "allowed-with-wallet"],
    [...key(writer), "allowed"],
  ];
  for (const [flags, client, expected, check] of cases) {
    const { result, checks } = await gateway.json(["explain", "POST", MINT, ...flags]);
    assert.deepEqual([result, checks.find(({ verdict }) => verdict === expected)?.check], [expected, check]);
    const { status, body } = await client.post(MINT, {}, pin(owner.pin));
    assert.equal(status === 200 ? undefined : body.code, check && expected);
  }
});

test("explain counts, records and forwards nothing", async (t) => {
  const gateway = await started(t);
  const owner = await newOwner(gateway);
  const key = await newKey(gateway, owner);
  await gateway.cli(["key", "set-limit", key.id, "1"]);
  const state = async () => [
    await gateway.json(["key", "list"]),
    await gateway.json(["session", "list"]),
    await gateway.json(["audit", "search"]),
    (await gateway.metrics()).match(/^dalp_gateway_(decisions|wallet|sign_ins).*/gm),
  ];
  const before = await state();
  for (const flags of [["--key", key.key], ["--key", key.id], ["--user", owner.email], []]) {
    await gateway.cli(["explain", "POST", MINT, ...flags]);
  }
  assert.deepEqual([await state(), gateway.signer.seen], [before, []]);
  ok(await key.client.post(MINT));
});

test("explain names the route and its line for any spelling, with the gateway stopped", async (t) => {
  const gateway = await prepared(t);
  const { route } = await gateway.json(["explain", "post", `${gateway.url}/API/v2/tokens/1/mints/?a=b`]);
  assert.deepEqual([route.upstream, route.signing], ["signer", true]);
  const lines = (await readFile(gateway.configFile, "utf8")).split("\n");
  assert.deepEqual(lines.slice(route.line - 1, route.line + 1), ["[[routes]]", `path = "${route.path}"`]);

  const result = async (path) => (await gateway.json(["explain", "GET", path])).result;
  assert.equal(await result("/assets/a"), "allowed");
  assert.equal(await result("/api/auth/jwks"), "gateway");
  assert.equal(await result("https://other.example/"), "UNKNOWN_HOST");
  assert.match(await fails(gateway, ["explain", "GET", "api/v2/tokens"]), /slash/);
  assert.match(await fails(gateway, ["explain", "GET", "/", "--user", "nobody@example.test"]), /nobody@example\.test/);
});

test("doctor passes the sample routes", async (t) => {
  const gateway = await prepared(t);
  const sample = await readFile(inCheckout("gateway.toml"), "utf8");
  const local = sample
    .replace("http://127.0.0.1:3000", gateway.app.url)
    .replace("http://127.0.0.1:3001", gateway.signer.url);
  await writeFile(gateway.configFile, local);
  await assertFinds(gateway, {});
});

test("doctor finds optional 2FA and split onboarding", async (t) => {
  const gateway = await prepared(t, { routes: GUARDED, two_factor: { required: false, split_onboarding: true } });
  await assertFinds(gateway, {
    "two-factor": /two_factor\.required = true/,
    "split-onboarding": /if that is intended/,
  });
  assert.match(await fails(gateway, ["doctor"]), /^FAIL 2FA is enforced\n +a password alone signs in/);
});

test("doctor finds each way that a write reaches a signing service unverified", async (t) => {
  const gateway = await prepared(t);
  const [mints, api, rest] = GUARDED;
  const cases = [
    [[rest], /no route has signing = true/],
    [[{ path: "/api/v2/**", upstream: "app", websocket: false }, api], /\/api\/v2\/\*\* .*takes writes to \/api\/\*\*/],
    [[{ ...api, methods: ["POST"] }, rest], /\/\*\* .*takes writes to \/api\/\*\*/],
    [[{ path: "/api/rpc/**", upstream: "app", action: "read" }, api], /takes writes/],
    [[api, { ...rest, websocket: true }], /opens WebSockets/],
  ];
  for (const [routes, finding] of cases) {
    await gateway.configure({ routes });
    await assertFinds(gateway, { "signing-routes": finding });
  }
  const routes = [mints, { ...rest, upstream: "alias" }];
  for (const url of [gateway.signer.url, gateway.signer.url.replace("127.0.0.1", "localhost")]) {
    await gateway.configure({ upstreams: { alias: { url } }, routes });
    await assertFinds(gateway, { "signing-routes": /signer under another name/, config: /shares an address/ });
  }
  await gateway.configure({ routes: [routes[1]] });
  assert.match((await findings(gateway))["signing-routes"], /signer under another name/);
});

test("doctor follows an operator until they have a wallet factor and both kinds of recovery code", async (t) => {
  const gateway = await started(t, { routes: GUARDED });
  const user = await addUser(gateway);
  await assertFinds(gateway, {});
  await gateway.cli(["org", "create", "Bank", "--owner", user.email]);
  await assertFinds(gateway, { "recovery-codes": /no backup codes/, "wallet-factors": new RegExp(user.email) });

  const owner = { ...(await enrol(gateway, user)), pin: "482916" };
  await addPasskey(owner.browser, new SoftwarePasskey(gateway.url));
  const noWalletCodes = /^\S+ has no wallet recovery codes$/;
  await assertFinds(gateway, { "recovery-codes": noWalletCodes, "wallet-factors": /a passkey does not count/ });
  await owner.browser.api("wallet/pincode/enable", { pincode: owner.pin });
  await assertFinds(gateway, { "recovery-codes": noWalletCodes });
  await addRecoveryCodes(owner);
  await assertFinds(gateway, {});
  while (owner.backupCodes.length > 0) await signIn(gateway, owner);
  await assertFinds(gateway, { "recovery-codes": /no backup codes left/ });
});

test("doctor finds keys that are unscoped, unused or overdue for rotation", async (t) => {
  const gateway = await prepared(t, { routes: GUARDED });
  const user = await addUser(gateway);
  await gateway.cli(["org", "create", "Bank", "--owner", user.email]);
  const [scoped, unscoped] = [await newKey(gateway, user), await newKey(gateway, user, [])];
  const found = async () => (await findings(gateway))["api-keys"];
  assert.match(await found(), new RegExp(`^key ${unscoped.id} is unscoped[^\n]*$`));
  await gateway.cli(["key", "revoke", unscoped.id]);
  assert.equal(await found(), undefined);

  await gateway.configure({ api_keys: { unused_after: "1s" } });
  assert.match(await until("an unused key", found), new RegExp(`^key ${scoped.id} has been unused[^\n]*$`));
  await gateway.configure({ api_keys: { unused_after: undefined, rotate_after: "1s" } });
  assert.match(await found(), new RegExp(`^key ${scoped.id} .*rotate it$`));
});

test("doctor finds an expiring certificate, readable secrets and an upstream that is down", async (t) => {
  const gateway = await prepared(t, { routes: GUARDED });
  await assertFinds(gateway, {});
  // A review makes no key file, and a change does.
  await gateway.cli(["rotate", "signing-key"]);
  await gateway.configure({ tls: await selfSigned(gateway, "short", { days: 5 }) });
  for (const name of ["short.key", "master.key"]) await chmod(gateway.path(name), 0o644);
  gateway.signer.close();
  await assertFinds(gateway, {
    certificates: /tls\.cert expires at/,
    "file-permissions": /short\.key has mode 644.*\n.*master\.key has mode 644/,
    upstreams: /^signer at 127\.0\.0\.1:\d+: [^\n]+$/,
  });
});
