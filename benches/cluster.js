// What each kind of work costs the database, with real gateway processes and a full session table.
//
//   DALP_GATEWAY=target/release/dalp-gateway node benches/cluster.js [NODES] [SESSIONS]
//
// Costs are the processor time of all PostgreSQL's processes, less what idle nodes cost meanwhile.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { createRequire } from "node:module";
import { setTimeout as pause } from "node:timers/promises";
import { createNode, startNode, via } from "../tests/clients/support/cluster.js";
import { addUser, newOwner, ok, pin, signIn } from "../tests/clients/support/index.js";
import { startPostgres } from "../tests/clients/support/postgres.js";
import { familyTime } from "./compare/family-time.js";

const pg = createRequire(new URL("../tests/clients/", import.meta.url))("pg");
const [size = 50, sessions = 1_000_000] = process.argv.slice(2).map(Number);
const [TOKENS, MINT] = ["/api/v2/tokens/all", "/api/v2/tokens/t1/mints"];
const CONFIG = { server: { threads: 1 }, store: { connections: 4 }, api_keys: { rate_window: "10m" } };

const postgres = await startPostgres();
const [database, postmaster] = [await postgres.database(), await postgres.tell("pid")];
const client = new pg.Client(database.url);
const one = async (sql) => Object.values((await client.query(sql)).rows[0])[0];
const nodes = [];
let idleShare = 0;

const processorTime = () => familyTime(postmaster);

/**
 * Does `work` `count` times, and prints the cost of one in `per`. Returns the share of a core that was used.
 * @param {string} label
 * @param {number} count
 * @param {(n: number) => Promise<unknown>} work
 * @param {{ together?: number, per?: number }} [options]
 */
async function measure(label, count, work, { together = 1, per = count } = {}) {
  const [position, time, start] = [await one("SELECT pg_current_wal_lsn()"), processorTime(), performance.now()];
  let started = 0;
  const worker = async () => {
    while (started < count) await work(started++);
  };
  await Promise.all(Array.from({ length: together }, worker));
  const elapsed = performance.now() - start;
  const used = processorTime() - time - idleShare * elapsed;
  const log = await one(`SELECT pg_current_wal_lsn() - '${position}'`);
  console.log(
    `${label.padEnd(36)}${(used / per).toFixed(3).padStart(9)} ms${(log / per).toFixed(0).padStart(9)} B of WAL`,
  );
  return used / elapsed;
}

/**
 * Copies the one real session, with its two index entries.
 * @param {{ id: string, browser: import("../tests/clients/support/browser.js").Browser }} owner
 */
async function fillSessions({ id: user, browser }) {
  const { id } = (await browser.api("get-session")).session;
  await client.query(`INSERT INTO dalp_gateway.entries SELECT entry.* FROM generate_series(1, ${sessions}) n,
    (SELECT encode(value, 'escape') AS record FROM dalp_gateway.entries WHERE key = 'session/${id}') real,
    md5(n::text) id, md5('user' || n / 2) owner, convert_to('session/' || id, 'UTF8') pointer,
    LATERAL (VALUES ('session/' || id, decode(replace(replace(record, '${id}', id), '${user}', owner), 'escape')),
      ('session.secret/' || owner || left(id, 11), pointer), ('session.user/' || owner || '/session/' || id, pointer)) entry`);
  await client.query("VACUUM ANALYZE dalp_gateway.entries");
  await client.query("CHECKPOINT");
  console.log(
    `${sessions} sessions: ${await one("SELECT pg_size_pretty(pg_total_relation_size('dalp_gateway.entries'))")}`,
  );
}

/** The queries of a sweep. The nodes' own would fall into other measurements, so it is claimed. */
async function sweep() {
  const text = "SELECT * FROM dalp_gateway.entries WHERE key > $1 AND key < 'session0' ORDER BY key LIMIT 500";
  for (let after = "session/"; after; ) {
    after = (await client.query({ name: "page", text, values: [after] })).rows.at(-1)?.key;
  }
}

/**
 * The one real session stays in the database's buffers. This is what reading any other costs.
 * @param {number} n
 */
async function lookUpAnywhere(n) {
  const text = "SELECT value FROM dalp_gateway.entries WHERE key = $1";
  const id = createHash("md5")
    .update(String(1 + ((n * 7919) % sessions)))
    .digest("hex");
  assert.equal((await client.query({ name: "get", text, values: [`session/${id}`] })).rowCount, 1);
}

async function run() {
  const uncached = await startNode(await createNode(database.url, null, { ...CONFIG, session: { cache_for: "0s" } }));
  nodes.push(uncached);
  const claim = Buffer.from(`\x01${JSON.stringify({ chore: "sweep", at: new Date() })}`);
  await client.query("INSERT INTO dalp_gateway.entries VALUES ('claim/sweep', $1)", [claim]);
  const [owner, newcomer] = [await newOwner(uncached), await addUser(uncached)];
  const { key } = await uncached.json(["key", "create", "--user", owner.email]);
  await fillSessions(owner);
  await measure("sweep of all sessions", 1, sweep);
  await measure("one lookup anywhere in the table", 20_000, lookUpAnywhere);
  await measure("cache miss", 3000, async () => ok(await owner.browser.get(TOKENS)));

  while (nodes.length < size) nodes.push(await startNode(await createNode(database.url, uncached, CONFIG)));
  const last = nodes.at(-1);
  idleShare = await measure(`one second of ${size} idle nodes`, 10, () => pause(1000));
  await measure("password sign-in", 100, () => signIn(last, newcomer));
  const browser = via(last, owner.browser);
  await measure("wallet verification", 300, async () => ok(await browser.post(MINT, {}, pin(owner.pin))));
  const choice = { organizationId: owner.organization.id };
  await measure("session change, heard by all", 200, () => browser.api("organization/set-active", choice));

  const [first, statuses] = [await one("SELECT txid_current()"), { 200: 0, 429: 0 }];
  const request = async (n) =>
    statuses[(await nodes[1 + (n % (size - 1))].browser().get(TOKENS, { "x-api-key": key })).status]++;
  await measure("a key's whole window, on all nodes", 10_200, request, { together: size, per: 1 });
  assert.equal(statuses[200] + statuses[429], 10_200);
  console.log(`  ${statuses[200]} admitted with ${(await one("SELECT txid_current()")) - first} commits`);

  const lags = [];
  for (let round = 0; round < 20; round++) {
    const session = await signIn(nodes[1], newcomer);
    const far = via(last, session.copy());
    assert.ok(await far.api("get-session"));
    await session.api("sign-out", {});
    const start = performance.now();
    while (await far.api("get-session"));
    lags.push(performance.now() - start);
  }
  console.log(
    `sign-out until another node refuses: at most ${Math.max(...lags).toFixed(0)} ms in ${lags.length} rounds`,
  );
}

try {
  await client.connect();
  await run();
} finally {
  await Promise.all(nodes.map((node) => node.close()));
  await client.end();
  await postgres.stop();
}
