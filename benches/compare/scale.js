// The gateway against itself: large stores, cache misses, PostgreSQL and a flood of wrong passwords.

import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { startPostgres } from "../../tests/clients/support/postgres.js";
import { startGateway } from "./contenders.js";
import { familyTime } from "./family-time.js";
import { median, megabytes, overall, race, raceTogether, table, timed, wrk } from "./measure.js";

/** @typedef {import("./contenders.js").Gateway} Gateway */

const HEAD = ["Deployment", "Sessions", "Keys", "Peak memory, MB", "Start, s"];
/** Two of a token's 30 seconds and one rate window, in two-second rounds. */
const FULL_CYCLE = 30;
/** As a generated table has them: all under one prefix, and none of them the one that is asked for. */
const MANY_ROUTES = Array.from({ length: 995 }, (_, n) => {
  const path = n % 2 ? `/api/v2/tokens/*/report${n}` : `/api/v2/kind${n}/*/holders`;
  return `{ path = "${path}", methods = ["GET"], upstream = "app", namespace = "token" },`;
}).join("\n");

/**
 * Both ways in to `gateway`, each as a ratio to a gateway on sled with one user that is loaded at the same moment.
 * @param {string} name
 * @param {Gateway} gateway
 * @param {{ rounds?: number, database?: string }} options `database` is PostgreSQL's process id
 */
async function besideOne(name, gateway, { rounds, database } = {}) {
  const one = await startGateway();
  const [ratios, databaseCosts] = [[], []];
  for (const way of /** @type {const} */ (["cookies", "keys"])) {
    const load = wrk(gateway, gateway[way]);
    for (let seen = 0; seen < gateway[way].length; ) seen += (await load()).answers;
    const before = database ? familyTime(database) : 0;
    const { own, base } = await raceTogether(
      { base: timed(one, wrk(one, one[way])), own: timed(gateway, load) },
      rounds,
    );
    ratios.push(overall(own) / overall(base));
    const answers = own.reduce((sum, turn) => sum + turn.answers, 0);
    if (database) databaseCosts.push((1000 * (familyTime(database) - before)) / answers);
  }
  const row = [name, ...ratios, megabytes(gateway, "VmHWM"), gateway.startedIn, ...databaseCosts];
  await Promise.all([one.stop(), gateway.stop()]);
  return row;
}

export async function idle() {
  const gateway = await startGateway();
  await pause(3000);
  table("At rest", [
    ["Memory, MB", "Start, s"],
    [megabytes(gateway, "VmRSS"), gateway.startedIn],
  ]);
  await gateway.stop();
}

export async function scale() {
  const gateway = await startGateway({ users: 10_000, routes: MANY_ROUTES });
  table("Many callers", [HEAD, await besideOne("10,000 in use, 1,000 routes", gateway, { rounds: FULL_CYCLE / 2 })]);
}

export async function tenfold() {
  const postgres = await startPostgres();
  const settings = `store.cache_entries = 110000\nstore.url = "${(await postgres.database()).url}"`;
  const gateway = await startGateway({ users: 100_000, each: 10, settings });
  const options = { rounds: FULL_CYCLE, database: await postgres.tell("pid") };
  table("PostgreSQL with 1,000,000 of each stored and 100,000 in use", [
    [...HEAD, "Database, µs a request: sessions", "keys"],
    await besideOne("default", gateway, options),
    await besideOne('token_lifetime = "none"', await gateway.again({ token: "none" }), options),
  ]);
  await postgres.stop();
}

/** What the embedded store costs as it grows. SLED_USERS=100000 takes several minutes and 10 GB of disk. */
export async function embedded() {
  const users = Number(process.env.SLED_USERS ?? 10_000);
  const gateway = await startGateway({ users, each: 10 });
  const disk = Number.parseInt(`${execFileSync("du", ["-sB1", join(gateway.folder, "data")])}`, 10);
  table("sled at rest", [
    ["Sessions and keys", "Memory, MB", "Disk, MB", "Start, s"],
    [20 * users, megabytes(gateway, "VmHWM"), disk / 1e6, gateway.startedIn],
  ]);
  await gateway.stop();
}

export async function stores() {
  const postgres = await startPostgres();
  const shared = async () => `store.url = "${(await postgres.database()).url}"`;
  const uncached = 'session.cache_for = "0s"';
  const rows = [];
  for (const [name, settings] of [
    ["PostgreSQL, cached", await shared()],
    ["sled, every request a cache miss", uncached],
    ["PostgreSQL, every request a cache miss", `${await shared()}\n${uncached}`],
  ]) {
    rows.push(await besideOne(name, await startGateway({ settings })));
  }
  table("Stores and cache misses", [HEAD, ...rows]);
  await postgres.stop();
}

export async function flood() {
  const rows = [];
  for (const [name, settings] of [
    ["one address", ""],
    ["a new address each time", 'server.trusted_proxies = ["127.0.0.1"]'],
  ]) {
    const gateway = await startGateway({ settings });
    const addresses = Array.from({ length: 20_000 }, (_, n) => `X-Forwarded-For: 2001:db8:${n.toString(16)}::1`);
    const guessing = wrk(gateway, addresses, {
      path: "/api/auth/sign-in/email",
      body: (n) => JSON.stringify({ email: `user${n}@bench.test`, password: "not the password" }),
      seconds: 2,
    });
    const reading = timed(gateway, wrk(gateway, gateway.cookies, { seconds: 1 }));
    const turns = await race({
      calm: () => pause(1500).then(reading),
      flooded: async () => (await Promise.all([pause(500).then(reading), guessing()]))[0],
    });
    rows.push([name, median("perSecond", turns.flooded, turns.calm), megabytes(gateway, "VmHWM")]);
    await gateway.stop();
  }
  table("Signed-in traffic in a flood of wrong passwords", [["Flood from", "Share kept", "Peak memory, MB"], ...rows]);
}
