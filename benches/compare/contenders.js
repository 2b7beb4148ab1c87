// Starts the contenders on the first core and the upstream on the second, all on loopback.

import { execFileSync, spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { freePort } from "../../tests/clients/support/net.js";

/** @typedef {{ port: number, pid: number, startedIn: number, stop: () => Promise<void> }} Server */
/** @typedef {Server & { cookies: string[], keys: string[] }} Gateway */
/** @typedef {{ settings?: string, routes?: string, token?: string, to?: number }} Setup `to` is another upstream's port */

export const [PROXY_CORE, LOAD_CORE] = ["0", "1"];
const KEY = "sm_dalp_0123456789abcdef";
export const PEER_KEY = `X-Api-Key: ${KEY}`;
/** As many WebSockets as a proxy may hold here, up to 10,000. Each takes two of its file descriptors. */
export const SOCKETS = Math.min(10_000, (Number(execFileSync("sh", ["-c", "ulimit -Hn"])) >> 1) - 200);
export const LARGE = "/api/v2/tokens/0xAb/export";
const binary = resolve(process.env.DALP_GATEWAY ?? "target/release/dalp-gateway");
const tools = resolve("target/release/examples/bench-tools");

export const root = mkdtempSync(join(tmpdir(), "dalp-bench-"));
const certs = join(root, "certs");
/** @type {Set<import("node:child_process").ChildProcess>} */
const running = new Set();
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(130));
process.on("exit", () => {
  for (const child of running) child.kill("SIGKILL");
  rmSync(root, { recursive: true, maxRetries: 5 });
});
execFileSync(binary, ["init"], { cwd: root });

const upstream = await freePort();
/** The upstream also plays Better Auth, which knows one person. */
const ANSWERS = {
  "= /api/auth/get-session": {
    user: { id: "u".repeat(32), email: "user0@bench.test", name: "User 0", twoFactorEnabled: true },
    session: { id: "s".repeat(32), activeOrganizationId: "o".repeat(32) },
  },
  "= /api/auth/api-key/get": { id: "s".repeat(32), metadata: { organizationId: "o".repeat(32) } },
  "/api/auth/organization/": { userId: "u".repeat(32), organizationId: "o".repeat(32), role: "owner" },
  "/": "x".repeat(1022),
};
const locations = Object.entries(ANSWERS).map(
  ([at, json]) => `location ${at} { return 200 '${JSON.stringify(json)}'; }`,
);
writeFileSync(join(root, "large"), "x".repeat(1e6));
locations.push(`location = ${LARGE} { sendfile on; alias ${root}/large; }`);
await nginx(`default_type application/json; ${locations.join(" ")}`, upstream, LOAD_CORE);

export const startNginx = () => nginx("location / { proxy_pass http://app; }");

/** @param {number} to */
export const startNginxForSockets = (to) =>
  nginx(`location / { proxy_pass http://127.0.0.1:${to}; proxy_read_timeout 10m;
    proxy_set_header Upgrade websocket; proxy_set_header Connection upgrade; }`);

export const startAuthRequest = () =>
  nginx(`location / { auth_request /yes; proxy_pass http://app; }
    location = /yes { internal; proxy_method HEAD; proxy_pass http://app; }`);

export async function startHaproxy(to = upstream) {
  const port = await freePort();
  const folder = prepare("haproxy.cfg", { PORT: port, UPSTREAM: to, SOCKETS });
  const pem = ["fullchain.pem", "privkey.pem"].map((name) => readFileSync(join(certs, name)));
  writeFileSync(join(folder, "both.pem"), Buffer.concat(pem));
  writeFileSync(join(folder, "keys.map"), `${createHash("sha256").update(KEY).digest("hex").toUpperCase()} user\n`);
  return serve(["haproxy", "-db", "-f", "haproxy.cfg"], folder, port);
}

export async function startPingora() {
  const port = await freePort();
  return serve([tools, "pingora", `127.0.0.1:${port}`, `127.0.0.1:${upstream}`, certs, KEY], root, port);
}

/**
 * A gateway whose store holds `users` users with `each` sessions and keys. One of each is in use.
 * @param {Setup & { users?: number, each?: number }} options
 * @returns {Promise<Gateway & { folder: string, again: (changes: Setup) => Promise<Gateway> }>} `again` serves the same store, once this one has stopped
 */
export async function startGateway({ users = 1, each = 1, ...setup } = {}) {
  const [port, metrics] = [await freePort(), await freePort()];
  const folder = configure(port, metrics, setup);
  const lines = tool(folder, ["seed", "gateway.toml", `${users}`, `${each}`]).split("\n");
  const cookies = lines.map((line) => `Cookie: __Host-dalp.session_token=${line.split(" ")[0]}`);
  const keys = lines.map((line) => `X-Api-Key: ${line.split(" ")[1]}`);
  /** @param {Setup} changes */
  const again = async (changes) => {
    configure(port, metrics, { ...setup, ...changes }, folder);
    return { ...(await serve([binary, "run"], folder, port)), cookies, keys };
  };
  return { ...(await again({})), folder, again };
}

/**
 * What one of benches/tools prints.
 * @param {string} cwd
 * @param {string[]} args
 */
export function tool(cwd, args) {
  return `${execFileSync("taskset", ["-c", `${PROXY_CORE},${LOAD_CORE}`, tools, ...args], { cwd, maxBuffer: 1e9 })}`.trim();
}

/** A gateway whose upstream keeps the accounts, with a count of the look-ups that it has made there. */
export async function startInFrontOfBackend() {
  const [port, METRICS] = [await freePort(), await freePort()];
  const settings = 'identity = { source = "backend", upstream = "app", cache_for = "10m" }';
  return {
    ...(await serve([binary, "run"], configure(port, METRICS, { settings }), port)),
    cookies: [`Cookie: __Secure-better-auth.session_token=${"t".repeat(32)}.${"s".repeat(43)}%3D`],
    keys: [PEER_KEY],
    async lookups() {
      const metrics = await (await fetch(`http://127.0.0.1:${METRICS}/metrics`)).text();
      return metrics.match(/^dalp_gateway_backend_lookups_total.*/gm)?.join();
    },
  };
}

/**
 * @param {number} PORT
 * @param {number} METRICS
 * @param {Setup} setup
 * @param {string} [folder]
 */
function configure(PORT, METRICS, { settings = "", routes = "", token = "1m", to = upstream }, folder) {
  const values = { PORT, METRICS, SETTINGS: settings, ROUTES: routes, TOKEN: token, UPSTREAM: to };
  return prepare("gateway.toml", values, folder);
}

/**
 * @param {string} body
 * @param {number} [plainPort] without it, TLS on a free port
 */
async function nginx(body, plainPort, core = PROXY_CORE) {
  const port = plainPort ?? (await freePort());
  const SERVER = `listen 127.0.0.1:${port} ${plainPort ? "" : "ssl http2"}; ${body}`;
  const folder = prepare("nginx.conf", { SERVER });
  return serve(["nginx", "-e", "stderr", "-p", folder, "-c", "nginx.conf"], folder, port, core);
}

/**
 * A folder with a config from benches/peers.
 * @param {string} name
 * @param {Record<string, string | number>} values
 */
function prepare(name, values, folder = mkdtempSync(join(root, "server-"))) {
  /** @type {Record<string, string | number>} */
  const all = { CERTS: certs, UPSTREAM: upstream, ...values };
  const template = readFileSync(new URL(`../peers/${name}`, import.meta.url), "utf8").replace(/^#.*\n/gm, "");
  const filled = template.replace(/\$([A-Z]+)/g, (_, key) => `${all[key]}`);
  writeFileSync(join(folder, name), filled);
  return folder;
}

/**
 * @param {string[]} command
 * @param {string} cwd
 * @param {number} port
 * @returns {Promise<Server>}
 */
async function serve(command, cwd, port, core = PROXY_CORE) {
  const begun = performance.now();
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
  const child = spawn("taskset", ["-c", core, ...command], { cwd, env, stdio: ["ignore", "ignore", "pipe"] });
  let log = "";
  child.stderr.on("data", (text) => {
    log = (log + text).slice(-4000);
  });
  running.add(child);
  while (!(await answers(port))) {
    if (child.exitCode !== null || performance.now() - begun > 600_000) throw new Error(`${command[0]}: ${log}`);
    await pause(5);
  }
  const stop = async () => {
    child.kill("SIGKILL");
    await once(child, "exit");
    running.delete(child);
  };
  return { port, pid: child.pid ?? 0, startedIn: (performance.now() - begun) / 1000, stop };
}

/**
 * Whether a server reacts to input. Accepting is not enough, since a port is bound before it is served.
 * @param {number} port
 * @returns {Promise<boolean>}
 */
function answers(port) {
  return new Promise((resolve) => {
    const socket = connect(port, "127.0.0.1", () => socket.write("GET / HTTP/1.0\r\n\r\n")).resume();
    socket.on("error", (error) => resolve(!error.message.includes("ECONNREFUSED")));
    socket.on("close", () => resolve(true));
  });
}
