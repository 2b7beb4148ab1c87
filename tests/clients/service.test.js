// The process as a service manager sees it: start, notifications, shutdown and the access log.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { constants } from "node:fs";
import { open, readFile, rename } from "node:fs/promises";
import { connect as connectHttp2 } from "node:http2";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { newOwner, ok, pin, until } from "./support/index.js";
import { fails, metric, newKey, prepared, run, started } from "./support/operating.js";
import { openEvents, openSocket, startStreamer } from "./support/streams.js";

async function withStreamer(t, drain) {
  const streamer = await startStreamer();
  t.after(streamer.close);
  const gateway = await started(t, { server: { drain_timeout: drain }, upstreams: { app: { url: streamer.url } } });
  return { gateway, streamer };
}

const exited = (gateway) => until("the process to end", () => gateway.exitCode !== null, 60_000);

function isListening({ port }) {
  return new Promise((resolve) => {
    const socket = connect(port, "127.0.0.1", () => resolve(Boolean(socket.destroy())));
    socket.on("error", () => resolve(false));
  });
}

async function accessLog(gateway, count, name = "access.jsonl") {
  const read = async () => (await readFile(gateway.path(name), "utf8").catch(() => "")).split("\n").slice(0, -1);
  await until(`${count} lines in the access log`, async () => (await read()).length >= count);
  return (await read()).map((line) => JSON.parse(line));
}

test("SIGTERM stops accepting, ends endless streams, finishes requests under way, and then exits", async (t) => {
  const { gateway, streamer } = await withStreamer(t, "1h");
  const owner = await newOwner(gateway);
  const socket = await openSocket(owner.browser, "/live");
  const events = await openEvents(owner.browser, streamer, "/live");
  const session = connectHttp2(gateway.url, { ca: gateway.ca, family: 4 });
  t.after(() => session.destroy());
  const download = text(session.request({ ":path": "/assets/large" }));
  const write = owner.browser.post("/api/v2/tokens/1", {}, pin(owner.pin));
  const answers = [await streamer.answerTo("/assets/large"), await streamer.answerTo("/api/v2/tokens/1")];
  // It leaves an idle connection, which must not hold up the exit.
  await gateway.browser().api("jwks");

  gateway.signal("SIGTERM");
  await until("the streams to end", () => socket.readyState === socket.CLOSED && events.ended);
  assert.equal(await isListening(gateway), false);
  const ready = await fetch(`${gateway.metricsUrl}/readyz`);
  assert.deepEqual([ready.status, await ready.text()], [503, "not ready: shutting down\n"]);

  answers[0].end("x".repeat(2_000_000));
  answers[1].end("signed");
  assert.deepEqual([(await download).length, ok(await write)], [2_000_000, "signed"]);
  await exited(gateway);
  assert.equal(gateway.exitCode, 0);
  assert.equal((await gateway.audit()).findLast(({ event }) => event === "signing_response").details.status, 200);
});

for (const [cause, drain, again] of [
  ["drain_timeout", "1s", false],
  ["a second signal", "1h", true],
]) {
  test(`${cause} ends a shutdown that a request holds up, and the log says so`, async (t) => {
    const { gateway, streamer } = await withStreamer(t, drain);
    const cut = assert.rejects(gateway.browser().get("/assets/never"));
    await streamer.answerTo("/assets/never");
    gateway.signal("SIGTERM");
    await until("the listener to close", async () => !(await isListening(gateway)));
    if (again) gateway.signal("SIGINT");
    await Promise.all([exited(gateway), cut]);
    await until("the warning", () => gateway.log.includes("stopping with requests unfinished"));
  });
}

test("systemd is told of readiness, each reload and the shutdown", async (t) => {
  const gateway = await prepared(t);
  // Node has no datagram Unix sockets.
  const script = `
import socket, sys
manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
manager.bind(sys.argv[1])
print("bound", flush=True)
while True: print(manager.recv(4096).decode(), flush=True)`;
  const manager = spawn("python3", ["-c", script, gateway.path("notify")], { stdio: ["ignore", "pipe", "inherit"] });
  t.after(() => manager.kill());
  await once(manager.stdout, "data");
  let heard = "";
  manager.stdout.on("data", (chunk) => {
    heard += chunk;
  });
  const hears = (pattern) => until(`the notification ${pattern}`, () => pattern.test(heard), 30_000);

  await gateway.start({ NOTIFY_SOCKET: gateway.path("notify") });
  await hears(/READY=1/);
  gateway.signal("SIGHUP");
  await hears(/RELOADING=1\nMONOTONIC_USEC=\d+.*READY=1/s);
  await gateway.configure({ nonsense: 1 });
  await hears(/STATUS=Serving the previous config/);
  assert.equal(await gateway.stop(), 0);
  await hears(/STOPPING=1/);
});

test("a second gateway names the store or the port that is taken", async (t) => {
  const first = await started(t);
  assert.match(await fails(first, ["run"]), /already running on .*data/);
  const second = await prepared(t, { server: { listen: first.config.server.listen } });
  assert.match(await fails(second, ["run"]), /server\.listen: cannot listen on .*choose another port/);
  ok(await first.browser().get("/assets/a"));
});

test("the access log names the caller and the result, and holds no secret", async (t) => {
  const gateway = await started(t, { access_log: { path: "access.jsonl" } });
  const owner = await newOwner(gateway);
  const key = await newKey(gateway, owner);
  const answers = [
    await owner.browser.post("/api/v2/tokens/1/mints?hidden=query-secret", {}, pin(owner.pin)),
    await key.client.get("/api/v2/tokens"),
    await gateway.browser().get("/page"),
    await gateway.browser().get("/api/auth/reset-password/link-secret"),
  ];
  await gateway.stop();
  const lines = await accessLog(gateway, answers.length);
  const [signed, keyed, anonymous] = answers.map(({ headers }) =>
    lines.find((line) => line.request_id === headers.get("x-request-id")),
  );
  const { time, request_id, duration_ms, bytes, ...rest } = signed;
  assert.ok(Date.parse(time) > 0 && duration_ms > 0 && bytes > 0);
  assert.deepEqual(rest, {
    event: "request",
    result: "ok",
    user: owner.id,
    email: owner.email,
    organization: owner.organization.id,
    client: "127.0.0.1",
    method: "session",
    verification: "PINCODE",
    route: "POST /api/v2/tokens/*/mints",
    http_method: "POST",
    path: "/api/v2/tokens/1/mints",
    status: 200,
  });
  assert.deepEqual([keyed.method, keyed.details.key], ["api-key", key.id]);
  assert.deepEqual([anonymous.user, anonymous.result, anonymous.status], [undefined, "UNAUTHORIZED", 401]);
  const secrets = [`"${owner.pin}"`, owner.password, key.key, "-secret", ...owner.browser.cookies.values()];
  for (const secret of secrets) assert.ok(!(JSON.stringify(lines) + gateway.log).includes(secret), secret);
});

test("the access log follows a rotation without a signal", async (t) => {
  const gateway = await started(t, { access_log: { path: "access.jsonl" } });
  await gateway.browser().get("/assets/before");
  await accessLog(gateway, 1);
  await rename(gateway.path("access.jsonl"), gateway.path("access.1"));
  await gateway.browser().get("/assets/after");
  assert.equal((await accessLog(gateway, 1))[0].path, "/assets/after");
});

test("an access log that nobody reads drops lines, and delays no request", async (t) => {
  const gateway = await prepared(t, { access_log: { path: "pipe" } });
  await run("mkfifo", [gateway.path("pipe")]);
  const reader = await open(gateway.path("pipe"), constants.O_RDONLY | constants.O_NONBLOCK);
  t.after(() => reader.close());
  await gateway.start();
  const session = connectHttp2(gateway.url, { ca: gateway.ca, family: 4 });
  t.after(() => session.destroy());
  const send = async () => (await once(session.request({ ":path": "/page" }).resume(), "response"))[0][":status"];
  for (let sent = 0; (await metric(gateway, "access_log_dropped_total")) === 0; sent += 500) {
    assert.ok(sent < 20_000, "the queue never filled");
    assert.deepEqual(new Set(await Promise.all(Array.from({ length: 500 }, send))), new Set([401]));
  }
  ok(await gateway.browser().get("/assets/a"));
  session.destroy();
  assert.equal(await gateway.stop(), 0);
});
