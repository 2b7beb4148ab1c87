// Whatever was taken away stays away, though the request was already waiting for its answer.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { after, before, test } from "node:test";
import { newOwner, startGateway, until } from "./support/index.js";
import { newKey } from "./support/operating.js";
import { openSocket, startStreamer } from "./support/streams.js";
import { startUpstream } from "./support/upstream.js";

let gateway, streamer, silent, owner;
let requests = 0;

before(async () => {
  [streamer, silent] = [await startStreamer(), await startUpstream()];
  gateway = await startGateway({
    upstreams: { app: { url: streamer.url }, silent: { url: silent.url } },
    routes: [
      { path: "/sign/**", upstream: "app", namespace: "token", signing: true },
      { path: "/silent/**", upstream: "silent", namespace: "token" },
      { path: "/**", upstream: "app", namespace: "token" },
    ],
  });
  owner = await newOwner(gateway);
});
after(async () => {
  await gateway.close();
  streamer.close();
  silent.close();
});

/** A request that the backend holds. `received` is its status and all of the body that came. */
async function hold(client, method, prefix = "") {
  const path = `${prefix}/${requests++}`;
  const received = client.fetch(path, { method }).then(async ({ status, body }) => {
    let text = "";
    try {
      for await (const chunk of body) text += Buffer.from(chunk);
    } catch {
      text += "(cut)";
    }
    return { status, text };
  });
  return { received, backend: await streamer.answerTo(path) };
}

test("an event stream whose head arrives after a ban delivers no event", async () => {
  for (const [method, prefix, type, status] of [
    ["GET", "", "text/event-stream", 401],
    ["GET", "", "Text/Event-Stream; charset=utf-8", 401],
    ["GET", "", "application/x-ndjson", 401],
    ["POST", "", "text/event-stream", 200],
    ["POST", "/sign", "text/event-stream", 200],
  ]) {
    const { received, backend } = await hold((await newKey(gateway, owner)).client, method, prefix);
    await gateway.cli(["user", "ban", owner.email]);
    backend.writeHead(200, { "content-type": type }).end("data: secret\n\n");
    const answer = await received;
    assert.equal(answer.status, status, `${method} ${type}`);
    assert.doesNotMatch(answer.text, /secret/);
    await gateway.cli(["user", "unban", owner.email]);
  }
});

test("an open stream passes nothing that is sent after a revocation, in either direction", async () => {
  const key = await newKey(gateway, owner);
  const events = await hold(key.client, "GET");
  events.backend.writeHead(200, { "content-type": "text/event-stream" }).write("data: before\n\n");
  const [heard, ends] = [[], []];
  for (let count = 0; count < 2; count++) {
    ends.push([await openSocket(key.client, "/live"), streamer.upgrades.at(-1).socket]);
  }
  for (const end of ends.flat()) end.on("message", (message) => heard.push(`${message}`));
  const closed = Promise.all(ends.flat().map((end) => once(end, "close")));

  await gateway.cli(["key", "revoke", key.id]);
  events.backend.write("data: after\n\n");
  ends[0][0].send("from the client");
  ends[1][1].send("from the backend");
  await closed;
  assert.deepEqual([(await events.received).text, heard], ["data: before\n\n(cut)", []]);
});

test("a WebSocket that the backend accepts after a revocation does not open", async () => {
  const key = await newKey(gateway, owner);
  const upgrade = once(silent.server, "upgrade");
  const opening = openSocket(key.client, "/silent/live");
  const [{ headers }, socket] = await upgrade;
  await gateway.cli(["key", "revoke", key.id]);
  const accept = createHash("sha1").update(`${headers["sec-websocket-key"]}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`);
  const fields = `Connection: upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: ${accept.digest("base64")}`;
  socket.on("error", () => {}).end(`HTTP/1.1 101 Switching Protocols\r\n${fields}\r\n\r\n`);
  assert.equal((await opening).status, 401);
});

test("a revocation ends a long poll, while a write still learns its outcome", async () => {
  const key = await newKey(gateway, owner);
  const [write, poll] = [await hold(key.client, "POST", "/sign"), await hold(key.client, "GET")];
  await gateway.cli(["key", "revoke", key.id]);
  assert.equal((await poll.received).status, 401);
  await until("the backend's end to close", () => poll.backend.closed);
  write.backend.end("minted");
  assert.deepEqual(await write.received, { status: 200, text: "minted" });
});
