// Taking up a changed config or certificate while serving.

import assert from "node:assert/strict";
import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { appendFile, copyFile, mkdir, readFile, rename, symlink, writeFile } from "node:fs/promises";
import { connect as connectHttp2 } from "node:http2";
import { test } from "node:test";
import { connect } from "node:tls";
import { freePort, newOwner, ok, pin, refused, until } from "./support/index.js";
import { logged, metric, prepared, reloaded, selfSigned, started } from "./support/operating.js";
import { merge, toToml } from "./support/toml.js";

const edition = (name) => ({ upstreams: { app: { headers: { "x-edition": name } } } });
const served = async (gateway) => ok(await gateway.browser().get("/assets/a")).headers["x-edition"];

async function presented(gateway, ca) {
  const socket = connect({ host: "127.0.0.1", port: gateway.port, servername: "localhost", ca });
  await once(socket, "secureConnect");
  const { fingerprint256 } = socket.getPeerCertificate();
  socket.destroy();
  return fingerprint256;
}

test("a changed file reloads routes, roles and upstreams, and SIGHUP reloads at once", async (t) => {
  const gateway = await started(t);
  const { browser } = await newOwner(gateway);
  await refused(gateway.browser().get("/open"), 401, "UNAUTHORIZED");
  ok(await browser.get("/page"));

  await reloaded(gateway, () =>
    gateway.configure({
      upstreams: { moved: { url: gateway.signer.url } },
      routes: [{ path: "/open", upstream: "moved", access: "public" }, ...gateway.config.routes],
      roles: { owner: { token: ["read"] } },
    }),
  );
  ok(await gateway.browser().get("/open"));
  assert.equal(gateway.signer.seen.at(-1).url, "/open");
  await refused(browser.get("/page"), 403, "FORBIDDEN");
  ok(await browser.get("/api/v2/tokens"));

  // No file has changed, so only the signal can cause this one.
  await reloaded(gateway, () => gateway.signal("SIGHUP"));
});

test("a config swapped by symlink reloads; a broken one is refused in log and metric until it is mended", async (t) => {
  const gateway = await prepared(t, edition("first"));
  // The layout of a Kubernetes volume: the file is a link through a link that is swapped.
  const publish = async (name, text) => {
    await mkdir(gateway.path(name));
    await writeFile(gateway.path(`${name}/gateway.toml`), text);
    await symlink(name, gateway.path("next"));
    await rename(gateway.path("next"), gateway.path("current"));
  };
  const text = (name) => toToml(merge(gateway.config, edition(name)));
  await gateway.start();
  await publish("one", text("one"));
  await symlink("current/gateway.toml", gateway.path("link"));
  await reloaded(gateway, () => rename(gateway.path("link"), gateway.configFile));
  await reloaded(gateway, () => publish("two", text("two")));
  assert.equal(await served(gateway), "two");

  await reloaded(gateway, () => publish("broken", `${text("broken")}signnig = true\n`), "failed");
  await logged(gateway, /keeping the previous config.*\n.*gateway\.toml:\d+: error: \S*signnig/);
  assert.deepEqual([await served(gateway), await metric(gateway, "config_valid")], ["two", 0]);

  await reloaded(gateway, () => publish("three", text("three")));
  assert.deepEqual([await served(gateway), await metric(gateway, "config_valid")], ["three", 1]);
});

test("an emptied, removed or half-written file keeps the old config, on SIGHUP too", async (t) => {
  const gateway = await started(t, edition("good"));
  const damages = [
    () => appendFile(gateway.configFile, '[[routes]]\npath = "/x'),
    () => writeFile(gateway.configFile, ""),
    () => rename(gateway.configFile, gateway.path("gone")),
    () => gateway.signal("SIGHUP"),
  ];
  for (const damage of damages) {
    await reloaded(gateway, damage, "failed");
    assert.equal(await served(gateway), "good");
  }
});

test("a secret's file is watched, and a config that waits for one is taken up when it appears", async (t) => {
  const gateway = await started(t);
  await reloaded(gateway, () => gateway.configure(edition({ file: "secret" })), "failed");
  for (const value of ["one", "two"]) {
    await writeFile(gateway.path("secret"), `${value}\n`);
    await until(`the secret ${value}`, async () => (await served(gateway)) === value);
  }
});

test("a renewed certificate is served once its key has arrived, and open connections stay", async (t) => {
  const gateway = await started(t);
  const session = connectHttp2(gateway.url, { ca: gateway.ca, family: 4 });
  t.after(() => session.destroy());
  const status = async () => (await once(session.request({ ":path": "/assets/a" }).resume(), "response"))[0][":status"];
  assert.equal(await status(), 200);
  const old = await presented(gateway, gateway.ca);

  const { cert, key } = await selfSigned(gateway, "renewed", { days: 30 });
  await reloaded(gateway, () => copyFile(gateway.path(cert), gateway.path("certs/fullchain.pem")), "failed");
  await logged(gateway, /the key belongs to another certificate/);
  assert.equal(await presented(gateway, gateway.ca), old);

  await reloaded(gateway, () => copyFile(gateway.path(key), gateway.path("certs/privkey.pem")));
  const renewed = new X509Certificate(await readFile(gateway.path(cert)));
  assert.equal(await presented(gateway, renewed.toString()), renewed.fingerprint256);
  assert.equal(await metric(gateway, "certificate_expiry_timestamp_seconds"), Date.parse(renewed.validTo) / 1000);
  assert.equal(await status(), 200);
});

test("a setting that needs a restart is named, and the rest of the change applies", async (t) => {
  const gateway = await started(t);
  const { listen } = gateway.config.server;
  const changes = { ...edition("new"), server: { listen: `127.0.0.1:${await freePort()}`, threads: 5 } };
  await reloaded(gateway, () => gateway.configure(changes));
  await logged(gateway, /next restart: server\.listen, server\.threads\n/);
  assert.deepEqual([await served(gateway), await metric(gateway, "restart_needed")], ["new", 1]);

  await reloaded(gateway, () => gateway.configure({ server: { listen, threads: 2 } }));
  assert.equal(await metric(gateway, "restart_needed"), 0);
});

test("50 reloads under load lose no request and no connection", async (t) => {
  const gateway = await started(t, edition("0"));
  const owner = await newOwner(gateway);
  const session = connectHttp2(gateway.url, { ca: gateway.ca, family: 4 });
  t.after(() => session.destroy());
  const sockets = new Set();
  gateway.agent.on("free", (socket) => sockets.add(socket));

  const read = async () => (await owner.browser.get("/page")).status;
  const sign = async () => (await owner.browser.post("/api/v2/tokens/1/mints", {}, pin(owner.pin))).status;
  const readOverHttp2 = async () => {
    const stream = session.request({ ":path": "/page", cookie: owner.browser.cookieHeader });
    const [[head]] = await Promise.all([once(stream, "response"), once(stream.resume(), "end")]);
    return head[":status"];
  };
  const statuses = [];
  let loading = true;
  const load = [read, read, read, sign, readOverHttp2, readOverHttp2].map(async (send) => {
    while (loading) statuses.push(await send().catch(String));
  });
  try {
    for (let round = 1; round <= 50; round++) {
      await gateway.configure(edition(`${round}`));
      gateway.signal("SIGHUP");
      await until(`edition ${round}`, () => gateway.app.seen.at(-1)?.headers["x-edition"] === `${round}`, 30_000);
    }
  } finally {
    loading = false;
    await Promise.all(load);
  }
  assert.deepEqual(new Set(statuses), new Set([200]));
  assert.equal(gateway.app.seen.length + gateway.signer.seen.length, statuses.length);
  assert.ok(sockets.size <= 4, `four HTTP/1.1 clients used ${sockets.size} connections`);
  t.diagnostic(`${statuses.length} requests`);
});
