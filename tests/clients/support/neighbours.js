// Real servers and clients to put around a gateway: nginx, Caddy, HAProxy, Node's own, and curl.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { chmod, writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import { createServer as createHttp2Server } from "node:http2";
import { connect } from "node:net";
import { join } from "node:path";
import { freePort, until } from "./net.js";
import { run, scratch } from "./operating.js";
import { tool } from "./tools.js";

/** Runs a server on a free port until the test `t` ends. `config` makes its config file from that port. */
async function startProgram(t, name, config, args) {
  const [dir, port] = [await scratch(t), await freePort()];
  // nginx's workers give up root.
  await chmod(dir, 0o755);
  const file = join(dir, "config");
  await writeFile(file, config(port, dir));
  const env = { ...process.env, XDG_DATA_HOME: dir, XDG_CONFIG_HOME: dir };
  const child = spawn(tool(name), args(file, dir), { cwd: dir, env, stdio: ["ignore", "ignore", "pipe"] });
  let log = "";
  child.stderr.on("data", (chunk) => {
    log += chunk;
  });
  t.after(() => child.kill());
  await until(`${name} to listen`, () => {
    if (child.exitCode !== null) throw new Error(`${name} ended:\n${log}`);
    const probe = connect(port, "127.0.0.1");
    return once(probe, "connect").then(
      () => probe.destroy(),
      () => false,
    );
  });
  return { port, dir, url: `http://127.0.0.1:${port}` };
}

/** `server` is the inside of a server block. Each request is a line in `access.log`. */
export function startNginx(t, server, { listen = "", http = "" } = {}) {
  const folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`);
  const config = (port, dir) => `daemon off; pid nginx.pid; events {}
    http { ${folders.join(" ")} access_log access.log; ${http}
      server { listen 127.0.0.1:${port} ${listen}; root ${dir}; ${server} } }`;
  return startProgram(t, "nginx", config, (file, dir) => ["-p", dir, "-e", "stderr", "-c", file]);
}

/** `site` is the inside of a site block, served over HTTP/1.1 and cleartext HTTP/2. */
export function startCaddy(t, site) {
  const config = (port) =>
    `{\nadmin off\nauto_https off\nservers {\nprotocols h1 h2c\n}\n}\nhttp://:${port} {\nbind 127.0.0.1\n${site}\n}\n`;
  return startProgram(t, "caddy", config, (file) => ["run", "--adapter", "caddyfile", "--config", file]);
}

/** In TCP mode, in front of the gateway. `options` end its server line. */
export function startHaproxy(t, gateway, options) {
  const config = (port) => `defaults
    mode tcp
    timeout connect 1m
    timeout client 5m
    timeout server 5m
  listen front
    bind 127.0.0.1:${port}
    server gateway 127.0.0.1:${gateway.port} ${options}\n`;
  return startProgram(t, "haproxy", config, (file) => ["-db", "-f", file]);
}

/** Node's own server until the test `t` ends. `sockets` are its open connections. */
export async function startNode(t, http2, handle) {
  const server = http2 ? createHttp2Server({ maxSessionMemory: 200 }, handle) : createServer(handle);
  const sockets = new Set();
  server.on("connection", (socket) => sockets.add(socket.on("close", () => sockets.delete(socket))));
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return { server, sockets, port: server.address().port, url: `http://127.0.0.1:${server.address().port}` };
}

/** Returns curl's exit `code`, the final `status`, every `head` as text, and the `body`. */
export async function curl(gateway, path, args = [], input = "") {
  const address = path.startsWith("/") ? gateway.url + path : path;
  const common = ["--silent", "--ipv4", "--noproxy", "*", "--max-time", "60", "--cacert", gateway.caFile, "--include"];
  const { code, stdout } = await run("curl", [...common, ...args, address], { input, check: false });
  const [head = ""] = stdout.match(/^(HTTP\/.*?\r\n\r\n)+/s) ?? [];
  const status = Number([...head.matchAll(/^HTTP\/\S+ (\d+)/gm)].at(-1)?.[1]);
  return { code, status, head, body: stdout.slice(head.length) };
}
