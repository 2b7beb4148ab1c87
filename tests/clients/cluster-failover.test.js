// Two nodes through the failovers of a primary with a real, synchronous, streaming standby.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import { startCluster, via } from "./support/cluster.js";
import { newOwner, ok, pin, signIn, until } from "./support/index.js";
import { startPostgres } from "./support/postgres.js";

const [TOKENS, MINT] = ["/api/v2/tokens/all", "/api/v2/tokens/t1/mints"];
const CONFIG = { api_keys: { rate_limit: 1_000_000 } };

async function set(server, name, value) {
  await server.tell(`sql postgres ALTER SYSTEM SET ${name} = '${value}'`);
  await server.tell("sql postgres SELECT pg_reload_conf()");
}

async function deploy(t) {
  const primary = await startPostgres();
  const { url } = await primary.database();
  const standby = await startPostgres(["--follow", primary.url]);
  const nodes = [];
  t.after(async () => {
    await Promise.all(nodes.map((node) => node.close()));
    await Promise.all([primary.stop(), standby.stop()]);
  });
  await set(primary, "synchronous_standby_names", "*");
  const state = () => primary.tell("sql postgres SELECT sync_state FROM pg_stat_replication");
  await until("the standby streams", async () => (await state()) === "sync");
  const [first, second] = [primary, standby].map((server) => new URL(server.url).host);
  nodes.push(...(await startCluster(url.replace(first, `${first},${second}`), 2, CONFIG)));
  return { primary, standby, nodes, owner: await newOwner(nodes[0]) };
}

/** Makes keys and deletes every other one. What was not acknowledged is in neither list. */
function write(t, owner) {
  const ledger = { live: [], revoked: [] };
  let running = true;
  const attempt = async (call, body) => {
    const answer = await owner.browser.call(call, body, pin(owner.pin));
    assert.ok([200, 503].includes(answer.status), `${call}: ${answer.status} ${JSON.stringify(answer.body)}`);
    return answer.status === 200 ? answer.body : null;
  };
  const writing = (async () => {
    for (let turn = 0; running; turn++, await pause(20)) {
      const made = await attempt("api-key/create", {});
      if (made && turn % 2) ledger.live.push(made.key);
      else if (made && (await attempt("api-key/delete", { keyId: made.id }))) ledger.revoked.push(made.key);
    }
  })();
  ledger.more = () => {
    const wanted = ledger.revoked.length + 3;
    return Promise.race([writing, until("more changes", () => ledger.revoked.length >= wanted, 60_000)]);
  };
  ledger.stop = () => {
    running = false;
    return writing;
  };
  t.after(ledger.stop);
  return ledger;
}

/** Signs out on one node as soon as that works. A second later the other must not serve it. */
async function assertSignOutHolds([near, far], browser) {
  const signOut = () => via(near, browser.copy()).post("/api/auth/sign-out", {});
  await until("the sign-out is acknowledged", async () => (await signOut()).status === 200, 60_000);
  await pause(1000);
  await until(
    "the other node knows",
    async () => {
      const { status } = await via(far, browser.copy()).get(TOKENS);
      assert.notEqual(status, 200, "it serves a revoked session");
      return status === 401;
    },
    60_000,
  );
}

const freeze = (primary) => primary.tell("freeze");
const FAILURES = {
  "a switchover that leaves the old primary up and read-only": (primary) =>
    set(primary, "default_transaction_read_only", "on"),
  "a switchover that only closes the old primary to new writers": (primary) =>
    primary.tell("sql postgres ALTER DATABASE test0 SET default_transaction_read_only = on"),
  "a promotion that the old primary never learns of": async () => {},
  "a killed primary": (primary) => primary.tell("kill"),
  "a primary that hangs": freeze,
};

async function failOver(t, cause) {
  const { primary, standby, nodes, owner } = await deploy(t);
  const [early, late] = [await signIn(nodes[0], owner), await signIn(nodes[0], owner)];
  const other = await newOwner(nodes[0]);
  const ledger = write(t, other);
  await ledger.more();
  // The second node only reads, and has these in its cache.
  for (const browser of [early, late]) ok(await via(nodes[1], browser).get(TOKENS));

  await cause(primary);
  await standby.tell("promote");
  await standby.tell("sql postgres ALTER DATABASE test0 RESET default_transaction_read_only");
  await assertSignOutHolds(nodes, early);
  await ledger.more();
  await ledger.stop();

  // An old primary that wakes up still calls itself one, also to a node that starts now.
  if (cause === freeze) {
    await nodes[1].restart();
    await primary.tell("thaw");
    await nodes[0].restart();
  }
  for (const node of nodes) {
    assert.equal((await fetch(`${node.metricsUrl}/readyz`)).status, 200);
    ok(await via(node, late).post(MINT, {}, pin(owner.pin)));
    assert.equal((await via(node, early.copy()).get(TOKENS)).status, 401);
    for (const key of ledger.live) ok(await node.browser({ "x-api-key": key }).get(TOKENS));
    for (const key of ledger.revoked) assert.equal((await node.browser({ "x-api-key": key }).get(TOKENS)).status, 401);
  }
  await assertSignOutHolds(nodes.toReversed(), late);
}

test("a failover loses nothing, serves nothing revoked, and needs no restart", async (t) => {
  for (const [failure, cause] of Object.entries(FAILURES)) await t.test(failure, (t) => failOver(t, cause));
});
