// WebSockets and server-sent events, with the `ws` and `eventsource` clients.

import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:http2";
import { after, before, test } from "node:test";
import { newOwner, signIn, startGateway, until } from "./support/index.js";
import { newKey, reloaded } from "./support/operating.js";
import { echoed, openEvents, openSocket, startStreamer } from "./support/streams.js";

let gateway, streamer, owner;

before(async () => {
  streamer = await startStreamer();
  gateway = await startGateway({
    upstreams: { app: { url: streamer.url } },
    routes: [
      { path: "/tokens/*/mints", methods: ["POST"], upstream: "signer", namespace: "token", signing: true },
      { path: "/signing/**", upstream: "app", namespace: "token", signing: true },
      { path: "/plain/**", upstream: "app", websocket: false },
      { path: "/**", upstream: "app", namespace: "token" },
    ],
  });
  owner = await newOwner(gateway);
});
after(async () => {
  await gateway.close();
  streamer.close();
});

async function openBoth(t, browser) {
  const socket = await openSocket(browser, "/live");
  const { socket: backend } = streamer.upgrades.at(-1);
  const events = await openEvents(browser, streamer, "/live");
  t.after(() => [socket.terminate(), events.close()]);
  const streams = {
    async assertOpen() {
      assert.deepEqual([await echoed(socket, "ping"), await events.pass("tick")], ["ping", "tick"]);
    },
    /** Nothing is sent meanwhile: a silent stream must close too, on both sides. */
    async closed() {
      await until("the clients' ends to close", () => socket.readyState === socket.CLOSED && events.ended, 30_000);
      await until("the backend's ends to close", () => backend.readyState === backend.CLOSED && events.backend.closed);
    },
  };
  await streams.assertOpen();
  return streams;
}

test("a WebSocket carries small and large messages both ways, and the backend learns who opened it", async (t) => {
  const socket = await openSocket(owner.browser, "/live?room=1", { origin: gateway.url });
  t.after(() => socket.terminate());
  for (const message of ["a", "Дима Müller", "x".repeat(3_000_000)])
    assert.ok((await echoed(socket, message)) === message);
  const { url, headers, socket: backend } = streamer.upgrades.at(-1);
  assert.deepEqual([url, headers["x-gateway-user-id"], headers.cookie], ["/live?room=1", owner.id, undefined]);

  backend.close(4001, "done");
  const [code, reason] = await once(socket, "close");
  assert.deepEqual([code, reason.toString()], [4001, "done"]);
});

test("each server-sent event arrives before the next is sent, on HTTP/1.1 and HTTP/2", async (t) => {
  const events = await openEvents(owner.browser, streamer, "/signing/events");
  t.after(events.close);
  for (const data of ["1", "2", "3"]) assert.equal(await events.pass(data), data);

  const session = connect(gateway.url, { ca: gateway.ca, family: 4 });
  t.after(() => session.destroy());
  const stream = session.request({ ":path": "/h2", accept: "text/event-stream", cookie: owner.browser.cookieHeader });
  const backend = await streamer.answerTo("/h2");
  for (const event of ["data: 1\n\n", "data: 2\n\n"]) {
    backend.write(event);
    assert.equal(String(await once(stream, "data")), event);
  }
});

test("open streams outlive a reload that replaces their routes and upstream settings", async (t) => {
  const streams = await openBoth(t, owner.browser);
  const routes = [{ path: "/new", upstream: "app" }, ...gateway.config.routes];
  await reloaded(gateway, () => gateway.configure({ routes, upstreams: { app: { timeout: "3m" } } }));
  await streams.assertOpen();
  await reloaded(gateway, () => gateway.signal("SIGHUP"));
  await streams.assertOpen();
});

test("open streams close when their session is revoked, and other sessions' stay open", async (t) => {
  const [user, bystander] = [await newOwner(gateway), await openBoth(t, owner.browser)];
  const revocations = [
    (browser) => browser.api("sign-out", {}),
    () => gateway.cli(["session", "revoke", "--user", user.email]),
    () => gateway.cli(["user", "ban", user.email]),
  ];
  for (const revoke of revocations) {
    const browser = await signIn(gateway, user);
    const streams = await openBoth(t, browser);
    const copy = browser.copy();
    await revoke(browser);
    await streams.closed();
    assert.notEqual((await openSocket(copy, "/live")).status, undefined);
  }
  await bystander.assertOpen();
});

test("open streams close when their key is revoked, disabled or rotated", async (t) => {
  const bystander = await openBoth(t, (await newKey(gateway, owner)).client);
  for (const command of ["revoke", "disable", "rotate"]) {
    const key = await newKey(gateway, owner);
    const streams = await openBoth(t, key.client);
    await gateway.cli(["key", command, key.id]);
    await streams.closed();
    assert.equal((await openSocket(key.client, "/live")).status, 401);
  }
  await bystander.assertOpen();
});

test("open streams close when their role loses the permission or their member is removed", async (t) => {
  const user = await newOwner(gateway);
  const { slug } = owner.organization;
  await gateway.cli(["org", "add-member", slug, user.email]);
  await user.browser.api("organization/set-active", { organizationSlug: slug });

  const first = await openBoth(t, user.browser);
  await reloaded(gateway, () => gateway.configure({ roles: { member: { token: [] } } }));
  await first.closed();

  await reloaded(gateway, () => gateway.configure({ roles: undefined }));
  const second = await openBoth(t, user.browser);
  await gateway.cli(["org", "remove-member", slug, user.email]);
  await second.closed();
});

test("an HTTP/2 event stream closes when its key is revoked", async (t) => {
  const key = await newKey(gateway, owner);
  const session = connect(gateway.url, { ca: gateway.ca, family: 4 });
  t.after(() => session.destroy());
  const stream = session.request({ ":path": "/h2-key", accept: "text/event-stream", "x-api-key": key.key });
  const [head] = await once(stream.on("error", () => {}).resume(), "response");
  assert.equal(head[":status"], 200);
  await gateway.cli(["key", "revoke", key.id]);
  await until("the stream to close", () => stream.closed, 30_000);
});

test("no WebSocket opens on a signing route, or on a path where some write signs", async () => {
  const [before, { client }] = [streamer.upgrades.length, await newKey(gateway, owner)];
  for (const caller of [owner.browser, client]) {
    for (const path of ["/signing/ws", "/tokens/1/mints", "/TOKENS/1/mints/", "/plain/ws"]) {
      assert.equal((await openSocket(caller, path)).status, 403, path);
    }
  }
  assert.equal((await openSocket(gateway.browser(), "/live")).status, 401);
  assert.equal((await openSocket(owner.browser, "/live", { origin: "https://other.example" })).status, 403);
  assert.deepEqual([streamer.upgrades.length, gateway.signer.seen], [before, []]);
});
