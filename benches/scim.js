// Times provisioning by SCIM as the directory grows, on each engine.
//
//   DALP_GATEWAY=target/release/dalp-gateway node benches/scim.js [PEOPLE] [sled|PostgreSQL]
//
// Each person is looked up, created and added to the one group that gives a role, one call after another.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { addUser, startGateway } from "../tests/clients/support/index.js";
import { startPostgres } from "../tests/clients/support/postgres.js";
import { Directory, tokenOf } from "../tests/clients/support/scim.js";

const [people = "10000", only] = process.argv.slice(2);
const STRETCH = Math.ceil(Number(people) / 10);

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
 * @param {string} engine
 * @param {string} [url]
 */
async function measure(engine, url) {
  const gateway = await startGateway({ store: { url }, sso: { corp } });
  try {
    await gateway.cli(["org", "create", "bank", "--owner", (await addUser(gateway)).email]);
    const directory = new Directory(gateway);
    const group = await directory.addGroup("staff");
    /** @param {string} email */
    const provision = async (email) => {
      assert.deepEqual(await directory.find("Users", `userName eq "${email}"`), []);
      await directory.members(group, "add", await directory.addUser(email));
    };
    console.log(`${engine}\n   people  median ms each  processor ms each  ms for a page of 100`);
    for (let made = 0; made < Number(people); ) {
      const [times, before] = [[], processorMilliseconds(gateway.pid)];
      while (times.length < STRETCH) times.push(await milliseconds(() => provision(`p${made++}@bank.test`)));
      const median = times.sort((a, b) => a - b)[STRETCH >> 1];
      const processor = (processorMilliseconds(gateway.pid) - before) / STRETCH;
      const page = await milliseconds(async () => assert.equal((await directory.get("Users")).totalResults, made));
      const cells = [`${made}`, median.toFixed(1), processor.toFixed(1), page.toFixed(0)];
      console.log(cells.map((cell, column) => cell.padStart([9, 16, 19, 22][column])).join(""));
    }
  } finally {
    await gateway.close();
  }
}

if (only !== "PostgreSQL") await measure("sled");
if (only !== "sled") {
  const postgres = await startPostgres();
  try {
    await measure("PostgreSQL", (await postgres.database()).url);
  } finally {
    await postgres.stop();
  }
}
