// Let's Encrypt's test authority, with a DNS server that sends every name to this machine.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { freePort, until } from "./net.js";
import { run, scratch } from "./operating.js";
import { certify } from "./pki.js";
import { tool } from "./tools.js";

/**
 * `settings` go into Pebble's config: `tlsPort` and `httpPort` are where it looks for challenges.
 * `acme` is the `[tls.acme]` table that reaches it. It is not started yet, and stops when the test `t` ends.
 */
export async function createPebble(t, settings) {
  const folder = await scratch(t);
  const [port, management, dns, dnsManagement, closed] = await Promise.all(Array.from({ length: 5 }, freePort));
  const own = await certify(folder, "pebble", { hosts: ["localhost"] });
  const children = [];
  const launch = (name, args, env) => {
    const child = spawn(tool(name), args, { env: { ...process.env, ...env } });
    for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (pebble.log += chunk));
    children.push({ child, closed: once(child, "close") });
  };
  const fetchRoot = ["-sf", "--noproxy", "*", "--cacert", own.cert, `https://localhost:${management}/roots/0`];
  const pebble = {
    log: "",
    acme: { email: "ops@example.test", directory: `https://localhost:${port}/dir`, ca: own.cert },
    /** Each start makes a new `root`, and forgets every account. */
    root: "",
    issued: () => pebble.log.match(/Issued certificate serial/g)?.length ?? 0,
    async start(changes) {
      const config = {
        listenAddress: `127.0.0.1:${port}`,
        managementListenAddress: `127.0.0.1:${management}`,
        certificate: own.cert,
        privateKey: own.key,
        tlsPort: closed,
        httpPort: closed,
        ...settings,
        ...changes,
      };
      await writeFile(join(folder, "pebble.json"), JSON.stringify({ pebble: config }));
      const off = ["-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv6="];
      launch("pebble-challtestsrv", [...off, `-dns01=127.0.0.1:${dns}`, `-management=127.0.0.1:${dnsManagement}`]);
      const env = { PEBBLE_VA_NOSLEEP: "1", PEBBLE_AUTHZREUSE: "0", PEBBLE_WFE_NONCEREJECT: "0" };
      launch("pebble", ["-config", join(folder, "pebble.json"), "-dnsserver", `127.0.0.1:${dns}`], env);
      pebble.root = await until("Pebble", async () => (await run("curl", fetchRoot, { check: false })).stdout);
    },
    async stop() {
      for (const { child, closed } of children.splice(0)) {
        child.kill("SIGKILL");
        await closed;
      }
    },
  };
  t.after(pebble.stop);
  return pebble;
}
