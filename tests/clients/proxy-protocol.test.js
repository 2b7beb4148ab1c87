// The PROXY protocol behind HAProxy in TCP mode, and the limit on one address's connections.
// Loopback has many addresses: the balancer is 127.0.0.1, and clients are the others.

import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { test } from "node:test";
import { connect as connectTls } from "node:tls";
import { until } from "./support/index.js";
import { curl, startHaproxy } from "./support/neighbours.js";
import { fails, logged, metric, prepared, started } from "./support/operating.js";

const BEHIND = { proxy_protocol: true, trusted_proxies: ["127.0.0.1"] };
const rejected = (gateway, reason) => metric(gateway, `rejected_connections_total{reason="${reason}"}`);
const hex = (digits) => Buffer.from(digits.replaceAll(" ", ""), "hex");
const v2 = (rest) => Buffer.concat([Buffer.from("\r\n\r\n\0\r\nQUIT\n"), hex(rest)]);

/** A TLS connection whose first bytes were `pieces`, or null if the gateway closed it. */
async function open(t, gateway, { port = gateway.port, from = "127.0.0.1", pieces = [] }) {
  const socket = connect({ port, host: "127.0.0.1", localAddress: from, noDelay: true }).on("error", () => {});
  t.after(() => socket.destroy());
  await once(socket, "connect");
  for (const piece of pieces) await new Promise((resolve) => socket.write(piece, resolve));
  if (socket.destroyed) return null;
  const secure = connectTls({ socket, ca: gateway.ca, servername: "localhost" });
  return new Promise((resolve) => {
    secure.on("secureConnect", () => resolve(secure));
    secure.on("error", () => resolve(null)).on("close", () => resolve(null));
  });
}

/** The address that the backend is told of, for a client that claims another. */
async function addressSeen(gateway, socket) {
  socket.write("GET /assets/a HTTP/1.1\r\nHost: localhost\r\nX-Forwarded-For: 203.0.113.9\r\n\r\n");
  await once(socket, "data");
  return gateway.app.seen.pop().headers["x-forwarded-for"];
}

test("HAProxy delivers the client's address with either version, and its checks pass", async (t) => {
  const gateway = await started(t, { server: BEHIND });
  for (const options of ["send-proxy", "send-proxy-v2", "send-proxy-v2 proxy-v2-options crc32c,unique-id"]) {
    const { port } = await startHaproxy(t, gateway, `${options} check inter 100ms`);
    for (const version of ["--http1.1", "--http2"]) {
      const claim = [version, "--interface", "127.0.0.7", "-H", "x-forwarded-for: 203.0.113.9"];
      const { body } = await curl(gateway, `https://localhost:${port}/assets/a`, claim);
      assert.equal(JSON.parse(body).headers["x-forwarded-for"], "127.0.0.7", options);
      await curl(gateway, `https://localhost:${port}/private`, claim);
    }
  }
  const refusal = await until("a refusal on record", async () => (await gateway.audit()).find((line) => line.client));
  assert.deepEqual([refusal.client, await rejected(gateway, "proxy_protocol")], ["127.0.0.7", 0]);
});

test("a PROXY header is read in any form and in pieces, and one that names nobody vouches for nobody", async (t) => {
  const gateway = await started(t, { server: BEHIND });
  const ipv6 = `21 21 0024 20010db8${"0".repeat(23)}1 ${"0".repeat(31)}1 0001 01bb`;
  for (const [header, address] of [
    ["PROXY TCP4 198.51.100.1 192.0.2.1 1 443\r\n", "198.51.100.1"],
    ["PROXY TCP6 2001:db8::1 ::1 1 443\r\n", "2001:db8::1"],
    ["PROXY TCP6 ::ffff:198.51.100.1 ::1 1 443\r\n", "198.51.100.1"],
    [v2(ipv6), "2001:db8::1"],
    [v2(`21 11 800f c6336401 c0000201 0001 01bb 04 8000 ${"00".repeat(0x8000)}`), "198.51.100.1"],
    ["PROXY UNKNOWN\r\n", "127.0.0.1"],
    [v2("20 00 0000"), "127.0.0.1"],
    [v2("20 11 000c c6336401 c0000201 0001 01bb"), "127.0.0.1"],
  ]) {
    const pieces = [header.slice(0, 3), header.slice(3, 14), header.slice(14)];
    assert.equal(await addressSeen(gateway, await open(t, gateway, { pieces })), address);
  }
});

test("a PROXY header is required from the balancer, refused from others, and never taken malformed", async (t) => {
  const gateway = await started(t, { server: BEHIND, limits: { header_timeout: "2s" } });
  const good = "PROXY TCP4 198.51.100.1 192.0.2.1 1 443\r\n";
  const malformed = [
    "",
    "PROXY \r\n",
    good.replace("\r", ""),
    good.replace("198", "298"),
    good.replace("TCP4", "TCP6"),
    good.replace(" 443", ""),
    good.replace("443", "65536"),
    good.replace("443", "443 more"),
    good.replace("443", "4é"),
    "PROXY UNKNOWN \ré\n",
    `PROXY UNKNOWN ${"x".repeat(200)}\r\n`,
    v2("31 11 000c c6336401 c0000201 0001 01bb"),
    v2("22 11 000c c6336401 c0000201 0001 01bb"),
    v2("21 11 0004 c6336401"),
    v2("21 11 ffff c6336401"),
  ];
  for (const header of malformed) assert.equal(await open(t, gateway, { pieces: [header] }), null, `${header}`);
  assert.equal(await rejected(gateway, "proxy_protocol"), malformed.length);
  await logged(gateway, /closed a connection from 127.0.0.1: it sent no PROXY header/);
  assert.doesNotMatch(gateway.log, /panic/);

  assert.equal(await open(t, gateway, { from: "127.0.0.7", pieces: [good] }), null);
  assert.equal(await rejected(gateway, "proxy_protocol"), malformed.length + 1);
  assert.deepEqual(gateway.app.seen, []);
  assert.equal(await addressSeen(gateway, await open(t, gateway, { from: "127.0.0.7" })), "127.0.0.7");
});

test("`proxy_protocol` without a trusted proxy is an error", async (t) => {
  const gateway = await prepared(t, { server: { proxy_protocol: true } });
  assert.match(await fails(gateway, ["check"]), /proxy_protocol.*server\.trusted_proxies/s);
});

test("doctor advises a limit by address until there is one", async (t) => {
  const gateway = await prepared(t);
  const advice = async () => (await gateway.json(["doctor"], { check: false })).advice.join();
  assert.match(await advice(), /limits\.connections_per_address/);
  await gateway.configure({ limits: { connections_per_address: 1000 } });
  assert.doesNotMatch(await advice(), /connections_per_address/);
});

test("one address cannot take all connections, whether it comes directly or through HAProxy", async (t) => {
  const gateway = await started(t, { server: BEHIND, limits: { connections_per_address: 3, header_timeout: "5m" } });
  const { port } = await startHaproxy(t, gateway, "send-proxy-v2");
  const held = [];
  for (const way of [{ port }, { port }, {}]) held.push(await open(t, gateway, { ...way, from: "127.0.0.7" }));
  assert.ok(held.every(Boolean));
  for (const way of [{ port }, {}]) assert.equal(await open(t, gateway, { ...way, from: "127.0.0.7" }), null);
  assert.equal(await rejected(gateway, "address_limit"), 2);
  assert.equal(await addressSeen(gateway, await open(t, gateway, { port, from: "127.0.0.8" })), "127.0.0.8");
  held[0].destroy();
  await until("a free place", () => open(t, gateway, { port, from: "127.0.0.7" }));

  const admitted = async (header) => Boolean(await open(t, gateway, { pieces: [header] }));
  for (let host = 1; host <= 4; host++) {
    assert.equal(await admitted(`PROXY TCP6 2001:db8::${host} ::1 1 443\r\n`), host <= 3, "one /64 is one address");
    assert.ok(await admitted("PROXY UNKNOWN\r\n"), "the balancer itself has no limit");
  }
});
