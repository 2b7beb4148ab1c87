// The memory that idle WebSockets take.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { connect, createSecureContext } from "node:tls";
import { freePort } from "../../tests/clients/support/net.js";
import { PEER_KEY, root, SOCKETS, startGateway, startHaproxy, startNginxForSockets } from "./contenders.js";
import { megabytes, table } from "./measure.js";

const UPGRADE = "Connection: Upgrade\r\nUpgrade: websocket\r\n";
/** The example of RFC 6455, since HAProxy checks that the two belong together. */
const [KEY, ACCEPT] = ["dGhlIHNhbXBsZSBub25jZQ==", "s3pPLMBiTxaQ9kYGzzhZRbK+xOo="];

export async function sockets() {
  const to = await freePort();
  const answer = JSON.stringify(
    `HTTP/1.1 101 Switching Protocols\r\n${UPGRADE}Sec-WebSocket-Accept: ${ACCEPT}\r\n\r\n`,
  );
  // A process of its own, for the sake of its file descriptors. It ends when this one does.
  const accepting = `process.stdin.resume().on("end", process.exit);
    net.createServer((socket) => socket.on("error", () => {}).once("data", () => socket.write(${answer})))
      .listen(${to}, "127.0.0.1", () => console.log());`;
  const upstream = spawn(process.execPath, ["-e", accepting]);
  await once(upstream.stdout, "data");
  const gateway = await startGateway({ to });
  const rows = [
    await hold("dalp-gateway", gateway, gateway.cookies[0]),
    await hold("nginx", await startNginxForSockets(to), PEER_KEY),
    await hold("HAProxy", await startHaproxy(to), PEER_KEY),
  ];
  upstream.kill();
  table(`${SOCKETS.toLocaleString("en")} idle WebSockets`, [["Contender", "Memory, MB", "KB each"], ...rows]);
}

/**
 * @param {string} name
 * @param {import("./contenders.js").Server} server
 * @param {string} header
 */
async function hold(name, server, header) {
  const secureContext = createSecureContext({ ca: readFileSync(join(root, "certs/ca.pem")), ecdhCurve: "X25519" });
  const head = `Host: localhost\r\n${header}\r\n${UPGRADE}Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${KEY}\r\n`;
  const before = megabytes(server, "VmRSS");
  /** @type {import("node:tls").TLSSocket[]} */
  const open = [];
  const client = async () => {
    while (open.length < SOCKETS) {
      const socket = connect({ host: "127.0.0.1", port: server.port, secureContext }).setNoDelay();
      open.push(socket);
      socket.write(`GET /socket HTTP/1.1\r\n${head}\r\n`);
      assert.match(`${(await once(socket, "data"))[0]}`, /^HTTP\/1.1 101/);
    }
  };
  await Promise.all(Array.from({ length: 64 }, client));
  await pause(2000);
  assert.ok(!open.some((socket) => socket.readableEnded || socket.destroyed), `${name} closed a WebSocket`);
  const after = megabytes(server, "VmRSS");
  for (const socket of open) socket.destroy();
  await server.stop();
  return [name, after, (1000 * (after - before)) / SOCKETS];
}
