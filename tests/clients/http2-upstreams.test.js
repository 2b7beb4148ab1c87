// `http2 = true` against nginx, Caddy (Go's server) and Node.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { constants } from "node:http2";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { after, before, test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import { newOwner, startGateway, until } from "./support/index.js";
import { curl, startCaddy, startNginx, startNode } from "./support/neighbours.js";
import { newKey, reloaded } from "./support/operating.js";

let gateway, client;

before(async () => {
  gateway = await startGateway({
    routes: [
      { path: "/sign/**", upstream: "app", namespace: "token", signing: true },
      { path: "/**", upstream: "app", namespace: "token" },
    ],
  });
  ({ client } = await newKey(gateway, await newOwner(gateway)));
});
after(() => gateway.close());

function use(settings) {
  gateway.config.upstreams.app = {};
  return reloaded(gateway, () => gateway.configure({ upstreams: { app: { http2: true, ...settings } } }));
}

/** The statuses of `count` requests, 20 at a time. */
async function statuses(count, send) {
  const found = [];
  const worker = async () => {
    for (let sent = 0; sent < count / 20; sent++) found.push((await send()).status);
  };
  await Promise.all(Array.from({ length: 20 }, worker));
  return new Set(found);
}

test("nginx, Caddy and Node answer over HTTP/2, and pass their health checks", async (t) => {
  const { cert, key } = gateway.config.tls;
  const answer = `location / { return 200 "$server_protocol $host $request_uri"; }`;
  const certificate = `ssl_certificate ${gateway.path(cert)}; ssl_certificate_key ${gateway.path(key)};`;
  const secure = await startNginx(t, certificate + answer, { listen: "ssl http2" });
  const node = await startNode(t, true, (request, response) =>
    response.end(`HTTP/${request.httpVersion} ${request.authority.split(":")[0]} ${request.url}`),
  );
  for (const settings of [
    { url: (await startNginx(t, answer, { listen: "http2" })).url },
    { url: `https://127.0.0.1:${secure.port}`, ca: gateway.caFile, tls_name: "localhost" },
    { url: (await startCaddy(t, `respond "{http.request.proto} {host} {uri}"`)).url },
    { url: node.url },
  ]) {
    await use({ ...settings, health_path: "/health" });
    for (const { status, body } of [await client.get("/a?b=c"), await client.post("/a?b=c", { d: 1 })]) {
      assert.deepEqual([status, body], [200, "HTTP/2.0 localhost /a?b=c"], settings.url);
    }
    const { checks } = await gateway.json(["doctor"], { check: false });
    assert.deepEqual(checks.find(({ id }) => id === "upstreams").findings, []);
  }
});

test("no request fails or arrives twice when nginx sends GOAWAY or refuses streams under load", async (t) => {
  const limits = "keepalive_requests 7; http2_max_concurrent_streams 4;";
  const nginx = await startNginx(t, `${limits} location / { return 200; }`, { listen: "http2" });
  await use({ url: nginx.url });
  let sent = 0;
  assert.deepEqual(await statuses(400, () => client.get(`/${sent++}`)), new Set([200]));
  assert.deepEqual(await statuses(200, () => client.post(`/${sent++}`, { a: 1 })), new Set([200]));
  const mixed = () => (sent % 2 ? client.post(`/sign/${sent++}`, { a: 1 }) : client.get(`/${sent++}`));
  assert.deepEqual(await statuses(200, mixed), new Set([200]));
  const served = async () => (await readFile(join(nginx.dir, "access.log"), "utf8")).match(/\/\d+(?= HTTP\/2.0" 200)/g);
  await until("nginx's log", async () => (await served()).length >= sent);
  assert.deepEqual([(await served()).length, new Set(await served()).size], [sent, sent]);
});

test("a refused stream goes again with its whole body, but a signing write never does", async (t) => {
  const arrivals = [];
  const node = await startNode(t, true, async (request, response) => {
    const { url, stream } = request;
    const body = await text(request);
    arrivals.push({ url, session: stream.session });
    stream.on("error", () => {});
    if (url === "/failed") stream.close(constants.NGHTTP2_INTERNAL_ERROR);
    else if (url !== "/always" && arrivals.length > 1) response.end(body);
    else stream.close(constants.NGHTTP2_REFUSED_STREAM);
  });
  await use({ url: node.url });
  const body = { data: "x".repeat(100_000) };
  const answer = await client.post("/once", body);
  assert.ok(answer.status === 200 && answer.body === JSON.stringify(body));
  assert.equal(new Set(arrivals.splice(0).map(({ session }) => session)).size, 2);

  for (const [path, times] of Object.entries({ "/sign/mint": 1, "/failed": 1, "/always": 4 })) {
    assert.deepEqual([(await client.post(path, body)).status, arrivals.splice(0).length], [502, times], path);
  }
});

test("an upstream that is busy and reads nothing has until `timeout`", async (t) => {
  const node = await startNode(t, true, (_, response) => response.end("done"));
  let pings = 0;
  node.server.on("session", (session) => session.on("ping", () => pings++));
  const links = [];
  const stall = createServer((socket) => {
    const inner = connect(node.port, "127.0.0.1");
    links.push([socket, inner]);
    socket
      .on("error", () => {})
      .pipe(inner.on("error", () => {}))
      .pipe(socket);
  });
  await once(stall.listen(0, "127.0.0.1"), "listening");
  t.after(() => [stall.close(), ...links.flat().map((socket) => socket.destroy())]);
  const url = `http://127.0.0.1:${stall.address().port}`;
  const freeze = () => links.map(([socket, inner]) => [socket.unpipe(inner), inner]);

  await use({ url, health_interval: "1h" });
  assert.equal((await client.get("/")).body, "done");
  const frozen = freeze();
  const waiting = client.post("/");
  await pause(6000);
  for (const [socket, inner] of frozen) socket.pipe(inner);
  assert.deepEqual([(await waiting).body, pings], ["done", 0]);

  // A connection that has let a request time out takes no further one.
  await use({ url, health_interval: "1h", timeout: "2s" });
  assert.equal((await client.get("/")).body, "done");
  freeze();
  assert.deepEqual([(await client.get("/")).status, (await client.get("/")).status], [504, 200]);
});

test("reloads and health checks leave no connection behind", async (t) => {
  const node = await startNode(t, true, (_, response) => response.end());
  for (let reload = 1; reload <= 5; reload++) {
    await use({ url: node.url, health_path: "/health", health_interval: "1s", timeout: `${reload}m` });
    assert.equal((await client.get("/")).status, 200);
  }
  await use({ url: gateway.app.url, http2: false });
  await until("every connection to close", () => node.sockets.size === 0, 30_000);
});

test("`te: trailers` goes in, and trailers come back", async (t) => {
  const node = await startNode(t, true, (request, response) => {
    response.addTrailers({ "x-checksum": "abc" });
    response.end(`te=${request.headers.te}\n`);
  });
  await use({ url: node.url });
  const key = ["-H", `x-api-key: ${client.headers["x-api-key"]}`];
  assert.match((await curl(gateway, "/", [...key, "-H", "te: trailers"])).body, /^te=trailers\nx-checksum: abc/);
  const older = await curl(gateway, "/", [...key, "--http1.1", "-H", "te: gzip, trailers", "-H", "connection: te"]);
  assert.deepEqual([older.code, older.body], [0, "te=trailers\n"]);
  assert.match((await curl(gateway, "/", key)).body, /^te=undefined/);
});
