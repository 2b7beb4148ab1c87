import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, readFile, rename, rm, writeFile } from "node:fs/promises";
import { Agent } from "node:https";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { text } from "node:stream/consumers";
import { fileURLToPath } from "node:url";
import { Browser } from "./browser.js";
import { freePort, until } from "./net.js";
import { merge, toToml } from "./toml.js";
import { startUpstream } from "./upstream.js";

export const binary = resolve(
  process.env.DALP_GATEWAY ?? fileURLToPath(new URL("../../../target/debug/dalp-gateway", import.meta.url)),
);

const ROUTES = [
  { path: "/api/v2/tokens/*/mints", methods: ["POST"], upstream: "signer", namespace: "token", signing: true },
  { path: "/api/v2/tokens/**", upstream: "app", namespace: "token", signing: true },
  { path: "/api/**", upstream: "app", signing: true },
  { path: "/assets/**", upstream: "app", access: "public" },
  { path: "/**", upstream: "app" },
];

const running = new Set();
process.on("exit", () => {
  for (const child of running) child.kill("SIGKILL");
});

/**
 * Runs the real binary in a temporary folder, in front of the echo upstreams `app` and `signer`.
 * `config` is gateway.toml as an object, merged over the defaults (`routes` replaces them), or a
 * function from the gateway to one. Call `close()` when done.
 */
export async function startGateway(config = {}) {
  return startOrClose(await Gateway.create(config));
}

export async function startOrClose(gateway) {
  try {
    await gateway.start();
  } catch (error) {
    await gateway.close();
    throw error;
  }
  return gateway;
}

export class Gateway {
  /** All that `run` has printed. */
  log = "";
  #child;
  #started = false;

  /** Sets up the folder, certificates and config, and starts nothing but the upstreams. */
  static async create(config = {}) {
    const gateway = new Gateway();
    gateway.dir = await mkdtemp(join(tmpdir(), "dalp-"));
    gateway.configFile = gateway.path("gateway.toml");
    gateway.caFile = gateway.path("certs/ca.pem");
    await gateway.cli(["init", "--public-url", "https://localhost"]);
    gateway.ca = await readFile(gateway.caFile, "utf8");
    gateway.agent = new Agent({ ca: gateway.ca, family: 4, keepAlive: true, timeout: 30_000 });
    gateway.app = await startUpstream();
    gateway.signer = await startUpstream();
    gateway.config = {
      tls: { cert: "certs/fullchain.pem", key: "certs/privkey.pem" },
      server: { threads: 2, drain_timeout: "1s" },
      upstreams: { app: { url: gateway.app.url }, signer: { url: gateway.signer.url, signing: true } },
      routes: ROUTES,
    };
    await gateway.#choosePorts();
    await gateway.configure(typeof config === "function" ? await config(gateway) : config);
    return gateway;
  }

  get pid() {
    return this.#child?.pid;
  }

  /** Null while it runs. */
  get exitCode() {
    return this.#child.exitCode;
  }

  path(name) {
    return join(this.dir, name);
  }

  /** A client with an empty cookie jar. */
  browser(headers) {
    return new Browser(this, headers);
  }

  /** Merges `changes` into gateway.toml. It does not wait for a running gateway to reload. */
  async configure(changes) {
    this.config = merge(this.config, changes);
    await writeFile(`${this.configFile}.new`, toToml(this.config));
    await rename(`${this.configFile}.new`, this.configFile);
  }

  /** Runs a command and returns `{ code, stdout, stderr }`. A failure throws, unless `check` is false. */
  async cli(args, { input = "", env = {}, check = true } = {}) {
    const child = spawn(binary, [...args, "--config", this.configFile], { env: { ...process.env, ...env } });
    // A command that takes no input may be gone before it is written.
    child.stdin.on("error", () => {}).end(input);
    const [stdout, stderr, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, "close")]);
    if (check && code !== 0) throw new Error(`\`${args.join(" ")}\` ended with ${code}:\n${stdout}${stderr}`);
    return { code, stdout, stderr };
  }

  /** Runs a command with `--json` and returns what it printed. */
  async json(args, options) {
    return JSON.parse((await this.cli([...args, "--json"], options)).stdout);
  }

  /** Starts `run` and waits until it is ready. */
  async start(env = {}) {
    for (let attempt = 1; ; attempt++) {
      const from = this.log.length;
      if (await this.#run(env)) break;
      // Another test can take a free port first. Once clients know the address, it has to stay.
      if (this.#started || attempt === 5 || !/in use/i.test(this.log.slice(from))) {
        throw new Error(`the gateway did not start:\n${this.log}`);
      }
      await this.#choosePorts();
      await this.configure({});
    }
    this.#started = true;
  }

  signal(name) {
    this.#child.kill(name);
  }

  /** Ends the process and returns its exit code. */
  async stop(signal = "SIGTERM") {
    const child = this.#child;
    if (!running.has(child)) return child?.exitCode;
    this.agent.destroy();
    child.kill(signal);
    return (await once(child, "close"))[0];
  }

  kill() {
    return this.stop("SIGKILL");
  }

  async restart(signal) {
    await this.stop(signal);
    await this.start();
  }

  async metrics() {
    return (await fetch(`${this.metricsUrl}/metrics`)).text();
  }

  /** The records in the audit log so far. */
  async audit() {
    const lines = (await readFile(this.path("audit.jsonl"), "utf8")).split("\n");
    return lines.slice(0, -1).map((line) => JSON.parse(line));
  }

  async close() {
    await this.kill();
    this.agent.destroy();
    this.app.close();
    this.signer.close();
    await rm(this.dir, { recursive: true, force: true });
  }

  async #choosePorts() {
    const [port, metricsPort] = await Promise.all([freePort(), freePort()]);
    this.port = port;
    this.url = `https://localhost:${port}`;
    this.metricsUrl = `http://127.0.0.1:${metricsPort}`;
    this.config = merge(this.config, {
      server: { listen: `127.0.0.1:${port}`, public_url: this.url },
      metrics: { listen: `127.0.0.1:${metricsPort}` },
    });
  }

  async #run(env) {
    const options = { env: { ...process.env, ...env }, stdio: ["ignore", "pipe", "pipe"] };
    const child = spawn(binary, ["run", "--config", this.configFile], options);
    this.#child = child;
    running.add(child);
    child.on("close", () => running.delete(child));
    for (const stream of [child.stdout, child.stderr]) {
      stream.setEncoding("utf8").on("data", (chunk) => {
        this.log += chunk;
      });
    }
    const isReady = async () => {
      const response = await fetch(`${this.metricsUrl}/readyz`, { signal: AbortSignal.timeout(5000) });
      await response.text();
      return response.ok;
    };
    await until("/readyz", () => !running.has(child) || isReady().catch(() => false));
    return running.has(child);
  }
}
