// Times the activity's queries on a filled store, through HTTPS.
//
//   DALP_GATEWAY=target/release/dalp-gateway node benches/activity.js [RECORDS]
//
// $BENCH_TOOLS names `bench-tools`, if it is not in `examples` beside the gateway.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { statSync } from "node:fs";
import { dirname, join } from "node:path";
import { binary, newOwner, ok, startGateway } from "../tests/clients/support/index.js";

const [records = "1000000"] = process.argv.slice(2);
const tools = process.env.BENCH_TOOLS ?? join(dirname(binary), "examples/bench-tools");
const RUNS = 5;

const gateway = await startGateway();
try {
  const owner = await newOwner(gateway);
  await gateway.stop();
  const oldest = execFileSync(tools, ["activity", gateway.configFile, records], { encoding: "utf8" }).trim();
  await gateway.start();
  const admin = await newOwner(gateway, { admin: true });

  const found = (answer) => answer.activity?.length ?? answer.hours?.length ?? answer.split("\n").length - 2;
  const rows = [];
  for (const query of [
    "",
    "?outcome=refused",
    "?until=60d",
    "/chart?since=30d",
    `?q=${oldest}`,
    "?q=nothing",
    "?format=csv",
  ]) {
    for (const [viewer, { browser }] of Object.entries({ owner, admin })) {
      const times = [];
      let answer;
      while (times.length < RUNS) {
        const start = performance.now();
        answer = ok(await browser.get(`/_gateway/api/activity${query}`));
        times.push(Math.round(performance.now() - start));
      }
      assert.equal(found(answer) === 0, query === "?q=nothing", query);
      const [first] = times;
      rows.push({ query, viewer, found: found(answer), first, median: times.sort((a, b) => a - b)[RUNS >> 1] });
    }
  }
  console.table(rows);
  const start = performance.now();
  await gateway.cli(["backup", gateway.path("backup")]);
  console.log(
    `backup: ${statSync(gateway.path("backup")).size >> 20} MiB in ${Math.round(performance.now() - start)} ms`,
  );
  console.log(execFileSync("du", ["-sh", gateway.path("data")], { encoding: "utf8" }));
} finally {
  await gateway.close();
}
