// A cluster through what happens to one: restarts of its database and of its nodes, and moves.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import { createNode, startCluster, startNode, via } from "./support/cluster.js";
import { newOwner, ok, pin, signIn, until } from "./support/index.js";
import { startPostgres } from "./support/postgres.js";

const [TOKENS, MINT] = ["/api/v2/tokens/all", "/api/v2/tokens/t1/mints"];
const CONFIG = { api_keys: { rate_limit: 1_000_000 } };
let postgres;

before(async () => {
  postgres = await startPostgres();
});
after(() => postgres.stop());

function closing(t, nodes) {
  t.after(() => Promise.all(nodes.map((node) => node.close())));
  return nodes;
}

/** Three nodes, an owner, and a client with the owner's session and one with their key. */
async function deploy(t) {
  const nodes = closing(t, await startCluster((await postgres.database()).url, 3, CONFIG));
  const owner = await newOwner(nodes[0]);
  const { key } = await nodes[0].json(["key", "create", "--user", owner.email]);
  return { nodes, owner, clients: [owner.browser, nodes[0].browser({ "x-api-key": key })] };
}

/** Keeps each client sending to each node that is not `draining`, and gathers the statuses. */
function load(t, nodes, clients) {
  const traffic = { answers: [], draining: null, inFlight: new Map(nodes.map((node) => [node, 0])) };
  let running = true;
  const send = async (node, client) => {
    for (; running; await pause(5)) {
      if (traffic.draining === node) continue;
      traffic.inFlight.set(node, traffic.inFlight.get(node) + 1);
      const answer = await via(node, client)
        .get(TOKENS)
        .catch((error) => ({ status: error.code }));
      traffic.inFlight.set(node, traffic.inFlight.get(node) - 1);
      traffic.answers.push(answer.status);
    }
  };
  const senders = nodes.flatMap((node) => clients.map((client) => send(node, client)));
  traffic.more = () => {
    const wanted = traffic.answers.length + 100;
    return until("more answers", () => traffic.answers.length >= wanted);
  };
  traffic.stop = async () => {
    running = false;
    await Promise.all(senders);
    return [...new Set(traffic.answers)].sort();
  };
  t.after(traffic.stop);
  return traffic;
}

async function readiness(node) {
  const response = await fetch(`${node.metricsUrl}/readyz`);
  return { status: response.status, text: await response.text() };
}

for (const [how, mode] of [
  ["restarts", "fast"],
  ["crashes", "immediate"],
]) {
  test(`while the database ${how} under load, nodes answer 503, then recover`, async (t) => {
    const { nodes, owner, clients } = await deploy(t);
    const revoked = await signIn(nodes[1], owner);
    const traffic = load(t, nodes, clients);
    await traffic.more();
    await revoked.copy().api("sign-out", {});

    await postgres.tell(`stop ${mode}`);
    try {
      await pause(1000);
      const forwarded = () => nodes.map((node) => node.app.seen.filter(({ url }) => url === TOKENS).length);
      const earlier = forwarded();
      for (const node of nodes) {
        for (const client of clients) assert.equal((await via(node, client).get(TOKENS)).status, 503);
        assert.equal((await via(node, owner.browser).post(MINT, {}, pin(owner.pin))).status, 503);
        assert.equal((await node.browser().get("/assets/app.js")).status, 200);
        const { status, text } = await readiness(node);
        assert.equal(status, 503);
        assert.match(text, /PostgreSQL at 127\.0\.0\.1/);
        assert.equal(node.signer.seen.length, 0);
      }
      await traffic.more();
      assert.deepEqual(forwarded(), earlier);
    } finally {
      await postgres.tell("start");
    }

    for (const node of nodes) {
      await until("the node is ready", async () => (await readiness(node)).status === 200);
      for (const client of clients) ok(await via(node, client).get(TOKENS));
      ok(await via(node, owner.browser).post(MINT, {}, pin(owner.pin)));
      assert.equal((await via(node, revoked.copy()).get(TOKENS)).status, 401);
      assert.ok(!node.log.includes(new URL(node.config.store.url).password));
    }
    assert.deepEqual(await traffic.stop(), [200, 503]);
  });
}

test("a rolling restart signs nobody out, and fails no request", async (t) => {
  const { nodes, owner, clients } = await deploy(t);
  const halfway = nodes[0].browser();
  await halfway.api("sign-in/email", { email: owner.email, password: owner.password });
  const traffic = load(t, nodes, clients);
  for (const [node, signal] of nodes.map((node, n) => [node, n === 1 ? "SIGKILL" : "SIGTERM"])) {
    traffic.draining = node;
    await until("the node is idle", () => traffic.inFlight.get(node) === 0);
    await node.restart(signal);
    traffic.draining = null;
    await traffic.more();
  }
  assert.deepEqual(await traffic.stop(), [200]);
  await halfway.api("two-factor/verify-totp", { code: await owner.totp.next() });
  ok(await via(nodes[2], halfway).get(TOKENS));
});

test("nodes that start together on an empty database migrate once, and refuse a newer schema", async (t) => {
  const database = await postgres.database();
  const [first] = closing(t, [await createNode(database.url)]);
  const config = { store: { key_file: first.path("master.key") } };
  const others = closing(t, await Promise.all([1, 2].map(() => createNode(database.url, null, config))));
  await Promise.all([first, ...others].map(startNode));
  assert.equal(await database.sql("SELECT count(*) FROM dalp_gateway.migrations"), "1");
  const sets = await Promise.all([first, ...others].map((node) => node.browser().api("jwks")));
  assert.deepEqual(sets, [sets[0], sets[0], sets[0]]);

  await first.stop();
  await database.sql("INSERT INTO dalp_gateway.migrations (version) VALUES (2)");
  await assert.rejects(first.start(), /format version 2, and this build reads version 1/);
});

test("backup and restore move a deployment from sled to PostgreSQL, and back", async (t) => {
  const [home] = closing(t, [await startNode(await createNode(undefined))]);
  const owner = await newOwner(home);
  const { key } = await home.json(["key", "create", "--user", owner.email]);
  const jwks = await home.browser().api("jwks");

  let from = home;
  for (const url of [(await postgres.database()).url, undefined]) {
    const spent = owner.backupCodes.at(-1);
    const browser = await signIn(from, owner);
    await from.cli(["backup", from.path("moving")]);
    const [to] = closing(t, [await createNode(url, from)]);
    await to.cli(["restore", from.path("moving")]);
    await startNode(to);

    assert.deepEqual(await to.browser().api("jwks"), jwks);
    for (const client of [owner.browser, browser]) ok(await via(to, client).post(MINT, {}, pin(owner.pin)));
    ok(await to.browser({ "x-api-key": key }).get(TOKENS));
    await assert.rejects(signIn(to, { ...owner, backupCodes: [spent] }), /INVALID_BACKUP_CODE/);
    from = to;
  }
});
