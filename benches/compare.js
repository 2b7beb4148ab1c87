// Runs the named measurements, or all, and prints Markdown tables. docs/performance.md has the method.
//
//   [ROUNDS=7] node benches/compare.js [NAME...]

import { execFileSync } from "node:child_process";
import { backend } from "./compare/backend.js";
import { LOAD_CORE } from "./compare/contenders.js";
import { handshakes, http2, large, latency, throughput } from "./compare/peers.js";
import { rules } from "./compare/rules.js";
import { embedded, flood, idle, scale, stores, tenfold } from "./compare/scale.js";
import { signing } from "./compare/signing.js";
import { sockets } from "./compare/sockets.js";

/** @type {Record<string, () => Promise<void>>} */
const all = {
  throughput,
  http2,
  large,
  handshakes,
  idle,
  sockets,
  latency,
  backend,
  scale,
  flood,
  stores,
  signing,
  rules,
  embedded,
  tenfold,
};
const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(all);
const unknown = names.find((name) => !Object.hasOwn(all, name));
if (unknown) {
  console.error(`There is no measurement "${unknown}". Choose from: ${Object.keys(all).join(", ")}`);
  process.exit(2);
}

// What this process starts inherits its core, PostgreSQL included.
execFileSync("taskset", ["-a", "-p", "-c", LOAD_CORE, `${process.pid}`]);
for (const name of names) await all[name]();
process.exit();
