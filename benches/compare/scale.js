// The gateway against itself: large stores, cache misses, PostgreSQL and a flood of wrong passwords.

import { setTimeout as pause } from "node:timers/promises";
import { startPostgres } from "../../tests/clients/support/postgres.js";
import { startGateway } from "./contenders.js";
import { median, megabytes, race, table, timed, wrk } from "./measure.js";

/** @typedef {import("./contenders.js").Gateway} Gateway */

/**
 * Both ways in to `gateway`, each as a ratio to a gateway on sled with one user.
 * @param {string} name
 * @param {Gateway} gateway
 */
async function besideOne(name, gateway) {
  const one = await startGateway();
  /** @type {(string | number)[]} */
  const row = [name];
  for (const way of /** @type {const} */ (["cookies", "keys"])) {
    const load = wrk(gateway, gateway[way]);
    for (let seen = 0; seen < gateway[way].length; ) seen += (await load()).answers;
    const turns = await race({ base: timed(one, wrk(one, one[way])), own: timed(gateway, load) });
    row.push(median("perCpuSecond", turns.own, turns.base));
  }
  row.push(megabytes(gateway, "VmHWM"), gateway.startedIn);
  await Promise.all([one.stop(), gateway.stop()]);
  return row;
}

const HEAD = ["Deployment", "Sessions", "Keys", "Peak memory, MB", "Start, s"];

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
  const gateway = await startGateway({ users: 10_000, each: 10 });
  table("A large store", [HEAD, await besideOne("100,000 of each stored, 10,000 in use", gateway)]);
}

export async function tenfold() {
  const postgres = await startPostgres();
  const rows = [];
  for (const [name, store] of [
    ["sled", ""],
    ["PostgreSQL", `store.url = "${(await postgres.database()).url}"`],
  ]) {
    const settings = `store.cache_entries = 110000\n${store}`;
    rows.push(await besideOne(name, await startGateway({ users: 100_000, each: 10, settings })));
  }
  table("1,000,000 of each stored, 100,000 in use", [HEAD, ...rows]);
  await postgres.stop();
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
    const reading = timed(gateway, wrk(gateway, gateway.cookies));
    const turns = await race({
      calm: () => pause(1500).then(reading),
      flooded: async () => (await Promise.all([pause(500).then(reading), guessing()]))[0],
    });
    rows.push([name, median("perSecond", turns.flooded, turns.calm), megabytes(gateway, "VmHWM")]);
    await gateway.stop();
  }
  table("Signed-in traffic in a flood of wrong passwords", [["Flood from", "Share kept", "Peak memory, MB"], ...rows]);
}
