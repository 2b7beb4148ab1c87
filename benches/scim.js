// Compares provisioning by SCIM into a new directory and into a large one, on each engine.
//
//   DALP_GATEWAY=target/release/dalp-gateway node benches/scim.js [PEOPLE] [sled|PostgreSQL]
//
// Each person is looked up, created and added to the one group that gives a role, one call after another.
// The two gateways take turns, so that whatever else the machine does weighs on both.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { addUser, startGateway } from "../tests/clients/support/index.js";
import { startPostgres } from "../tests/clients/support/postgres.js";
import { Directory, tokenOf } from "../tests/clients/support/scim.js";

const [people = "10000", only] = process.argv.slice(2);
const [TURNS, AT_ONCE] = [300, 20];

// SCIM never calls the provider.
const corp = {
  issuer: "https://localhost",
  client_id: "gateway",
  client_secret: "unused",
  organization: "bank",
  domains: ["bank.test"],
  roles: { staff: "member" },
  scim_token: tokenOf("corp"),
};

/** @param {() => Promise<unknown>} work */
async function milliseconds(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/**
 * The processor time that a process has used, which Linux counts in hundredths of a second.
 * @param {number | undefined} pid
 */
function processorMilliseconds(pid) {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1].split(" ").slice(11, 13);
  return (Number(user) + Number(system)) * 10;
}

/**
 * @param {import("../tests/clients/support/index.js").Gateway} gateway
 * @param {number} size
 */
async function fill(gateway, size) {
  await gateway.cli(["org", "create", "bank", "--owner", (await addUser(gateway)).email]);
  const directory = new Directory(gateway);
  const group = await directory.addGroup("staff");
  for (let made = 0; made < size; made += AT_ONCE) {
    const more = Array.from({ length: Math.min(AT_ONCE, size - made) }, () => directory.addUser());
    await directory.members(group, "add", ...(await Promise.all(more)));
  }
  /** @param {string} email */
  const provision = async (email) => {
    assert.deepEqual(await directory.find("Users", `userName eq "${email}"`), []);
    await directory.members(group, "add", await directory.addUser(email));
  };
  return { size, directory, provision, pid: gateway.pid, times: /** @type {number[]} */ ([]) };
}

/**
 * @param {string} engine
 * @param {() => Promise<string | undefined>} newUrl
 */
async function measure(engine, newUrl) {
  const [gateways, sides] = [[], []];
  try {
    for (const size of [0, Number(people)]) {
      const gateway = await startGateway({ store: { url: await newUrl() }, sso: { corp } });
      gateways.push(gateway);
      sides.push(await fill(gateway, size));
    }
    const before = sides.map(({ pid }) => processorMilliseconds(pid));
    for (let turn = 0; turn < TURNS; turn++) {
      for (const { times, provision } of sides) times.push(await milliseconds(() => provision(`p${turn}@bank.test`)));
    }
    console.log(`${engine}\n   people  median ms each  processor ms each  ms for a page of 100`);
    for (const [index, { size, directory, pid, times }] of sides.entries()) {
      const median = times.sort((a, b) => a - b)[TURNS >> 1];
      const processor = (processorMilliseconds(pid) - before[index]) / TURNS;
      const list = async () => assert.equal((await directory.get("Users")).totalResults, size + TURNS);
      const cells = [`${size}`, median.toFixed(1), processor.toFixed(1), (await milliseconds(list)).toFixed(0)];
      console.log(cells.map((cell, column) => cell.padStart([9, 16, 19, 22][column])).join(""));
    }
  } finally {
    for (const gateway of gateways) await gateway.close();
  }
}

if (only !== "PostgreSQL") await measure("sled", async () => undefined);
if (only !== "sled") {
  const postgres = await startPostgres();
  try {
    await measure("PostgreSQL", async () => (await postgres.database()).url);
  } finally {
    await postgres.stop();
  }
}
