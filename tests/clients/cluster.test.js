// Three gateway processes on one PostgreSQL, with no request routed by who sent it.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import { createLocalJWKSet, jwtVerify } from "jose";
import { PUBLIC_URL, startCluster, via } from "./support/cluster.js";
import { addUser, newOwner, ok, pin, SoftwarePasskey, signIn, Totp, until } from "./support/index.js";
import { startPostgres } from "./support/postgres.js";

const [TOKENS, MINT] = ["/api/v2/tokens/all", "/api/v2/tokens/t1/mints"];
let postgres;
let database;
let nodes;

before(async () => {
  postgres = await startPostgres();
  database = await postgres.database();
  nodes = await startCluster(database.url, 3, {
    accounts: { address_attempts: 1000 },
    api_keys: { rate_window: "10m" },
  });
});

after(async () => {
  await Promise.all(nodes.map((node) => node.close()));
  await postgres.stop();
});

/** Sends `count` requests at once, spread over the nodes, and counts the answers by code. */
async function race(count, send) {
  const answers = await Promise.all(Array.from({ length: count }, (_, n) => send(nodes[n % 3], n)));
  const tally = {};
  for (const { status, body } of answers) {
    const name = status === 200 ? "ok" : body.code;
    tally[name] = (tally[name] ?? 0) + 1;
  }
  return tally;
}

const signed = () => nodes.reduce((sum, node) => sum + node.signer.seen.length, 0);
const createKey = (user) => nodes[0].json(["key", "create", "--user", user.email]);

test("a sign-in begun on one node finishes on another, and works on the third", async () => {
  const { email, password, totp, id } = await newOwner(nodes[0]);
  const browser = nodes[0].browser();
  assert.equal((await browser.api("sign-in/email", { email, password })).twoFactorRedirect, true);
  assert.equal((await via(nodes[2], browser).get(TOKENS)).status, 401);
  await via(nodes[1], browser).api("two-factor/verify-totp", { code: await totp.next() });
  assert.equal(ok(await via(nodes[2], browser).get(TOKENS)).headers["x-gateway-user-id"], id);
});

test("passkey ceremonies cross nodes, and an answer counts once", async () => {
  const owner = await newOwner(nodes[0]);
  const passkey = new SoftwarePasskey(PUBLIC_URL, { synced: true });
  const created = passkey.create(await owner.browser.api("passkey/generate-register-options"));
  await via(nodes[1], owner.browser).api("passkey/verify-registration", { response: created });

  const browser = nodes[2].browser();
  const response = passkey.get(await browser.api("passkey/generate-authenticate-options"));
  const answer = (node) => via(node, browser.copy()).post("/api/auth/passkey/verify-authentication", { response });
  assert.deepEqual(await race(2, answer), { ok: 1, CHALLENGE_NOT_FOUND: 1 });
  assert.equal((await answer(nodes[2])).body.code, "CHALLENGE_NOT_FOUND");
});

test("every node serves the keys that verify any node's token, after a rotation too", async () => {
  const { browser, id } = await newOwner(nodes[0]);
  const check = async () => {
    const sets = await Promise.all(nodes.map((node) => node.browser().api("jwks")));
    assert.deepEqual(sets, [sets[0], sets[0], sets[0]]);
    for (const node of nodes) {
      const token = ok(await via(node, browser).get(TOKENS)).headers["x-gateway-token"];
      assert.equal((await jwtVerify(token, createLocalJWKSet(sets[0]), { issuer: PUBLIC_URL })).payload.sub, id);
    }
    return sets[0];
  };
  const first = await check();
  await nodes[1].cli(["rotate", "signing-key", "--now"]);
  await pause(1000);
  assert.notDeepEqual(await check(), first);
});

test("one wallet OTP, raced across all nodes, signs once", async () => {
  const owner = await newOwner(nodes[0]);
  const totp = new Totp((await owner.browser.api("wallet/two-factor/enable", {}, pin(owner.pin))).totpURI);
  await via(nodes[1], owner.browser).api("wallet/two-factor/verify-totp", { code: await totp.next() });
  const [otp, earlier] = [pin(await totp.next(), "OTP"), signed()];
  const tally = await race(30, (node) => via(node, owner.browser).post(MINT, {}, otp));
  assert.deepEqual(tally, { ok: 1, WALLET_VERIFICATION_FAILED: 29 });
  assert.equal(signed() - earlier, 1);
});

test("one backup code, raced across all nodes, signs in once", async () => {
  const { email, password, backupCodes } = await newOwner(nodes[0]);
  const browsers = nodes.map((node) => node.browser());
  for (const browser of browsers) await browser.api("sign-in/email", { email, password });
  const spend = (_, n) => browsers[n].post("/api/auth/two-factor/verify-backup-code", { code: backupCodes[0] });
  assert.deepEqual(await race(3, spend), { ok: 1, INVALID_BACKUP_CODE: 2 });
});

test("three nodes allow five wrong PINs in all, and right ones in parallel all pass", async () => {
  const owner = await newOwner(nodes[0]);
  const mint = (code) => (node) => via(node, owner.browser).post(MINT, {}, pin(code));
  assert.deepEqual(await race(30, mint(owner.pin)), { ok: 30 });
  const earlier = signed();
  assert.deepEqual(await race(30, mint("135791")), { WALLET_VERIFICATION_FAILED: 5, WALLET_LOCKED: 25 });
  assert.deepEqual(await race(3, mint(owner.pin)), { WALLET_LOCKED: 3 });
  assert.equal(signed(), earlier);
});

test("three nodes allow five wrong passwords in all, whether or not the account exists", async () => {
  for (const email of [(await addUser(nodes[0])).email, "nobody@example.test"]) {
    const guess = (node, n) => node.browser().post("/api/auth/sign-in/email", { email, password: `wrong guess ${n}` });
    assert.deepEqual(await race(15, guess), { INVALID_EMAIL_OR_PASSWORD: 5, ACCOUNT_TEMPORARILY_LOCKED: 10 });
  }
});

test("a revocation holds at once where it was taken, and within a second elsewhere", async () => {
  const owner = await newOwner(nodes[0]);
  const [key, second] = [await createKey(owner), await signIn(nodes[2], owner)];
  const hits = async (node) => Number((await node.metrics()).match(/^\w*cache_\w*hit\S* (\d+)/m)[1]);
  for (const [browser, revoke] of [
    [owner.browser.copy(), () => via(nodes[1], owner.browser).api("sign-out", {})],
    [nodes[0].browser({ "x-api-key": key.key }), () => nodes[1].cli(["key", "revoke", key.id])],
    [second, () => nodes[1].cli(["user", "ban", owner.email])],
  ]) {
    for (const node of nodes) {
      await until("the caller is cached", async () => {
        const earlier = await hits(node);
        ok(await via(node, browser).get(TOKENS));
        return (await hits(node)) > earlier;
      });
    }
    await revoke();
    const second = pause(1000);
    assert.equal((await via(nodes[1], browser.copy()).get(TOKENS)).status, 401);
    await second;
    for (const node of nodes) assert.equal((await via(node, browser.copy()).get(TOKENS)).status, 401);
  }
});

for (const [spread, nodeFor] of [
  ["evenly", (n) => n % 3],
  ["to nodes that then go quiet", (n) => (n < 6000 ? n % 3 : 0)],
]) {
  test(`a key's 10,000 requests are shared when they go ${spread}`, async (t) => {
    const { key } = await createKey(await newOwner(nodes[0]));
    const clients = nodes.map((node) => node.browser({ "x-api-key": key }));
    const statuses = { 200: 0, 429: 0 };
    const transactions = async () => Number(await database.sql("SELECT txid_current()"));
    const earlier = await transactions();
    let sent = 0;
    const send = async () => {
      while (sent < 10_200) statuses[(await clients[nodeFor(sent++)].get(TOKENS)).status]++;
    };
    await Promise.all(Array.from({ length: 12 }, send));
    const leases = (await transactions()) - earlier;
    t.diagnostic(`${statuses[200]} admitted with ${leases} commits`);
    assert.equal(statuses[200] + statuses[429], 10_200);
    assert.ok(statuses[200] <= 10_000 && statuses[200] >= 9_500, `${statuses[200]} admitted`);
    assert.ok(leases < 1000, `${leases} commits`);
  });
}

test("many keys that arrive together are each their own caller, and each limit is exact", async () => {
  const users = await Promise.all([newOwner(nodes[0]), newOwner(nodes[1])]);
  const keys = [];
  for (let n = 0; n < 12; n++) {
    const { id, key } = await createKey(users[n % 2]);
    await nodes[0].cli(["key", "set-limit", id, "7"]);
    keys.push({ key, user: users[n % 2].id, admitted: 0 });
  }
  const tally = await race(13 * 12, async (node, n) => {
    const sent = keys[n % 13];
    const answer = await node.browser({ "x-api-key": sent?.key ?? `sm_dalp_unknown${n}` }).get(TOKENS);
    if (answer.status === 200) {
      assert.equal(answer.body.headers["x-gateway-user-id"], sent.user);
      sent.admitted++;
    }
    return answer;
  });
  assert.deepEqual(tally, { ok: 12 * 7, RATE_LIMITED: 12 * 5, INVALID_API_KEY: 12 });
  assert.deepEqual(new Set(keys.map(({ admitted }) => admitted)), new Set([7]));
});
