// Certificates from a real ACME server, Pebble.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFile, writeFile } from "node:fs/promises";
import { createServer as createHttps } from "node:https";
import { connect, createServer } from "node:net";
import { describe, test } from "node:test";
import { createNode, startNode } from "./support/cluster.js";
import { freePort, until } from "./support/index.js";
import { fails, logged, metric, prepared, reloaded, run } from "./support/operating.js";
import { createPebble } from "./support/pebble.js";
import { certify, shown } from "./support/pki.js";
import { startPostgres } from "./support/postgres.js";

const HOST = "lab.example.test";
/** `localhost` keeps its file, so only HOST is ordered. */
const ordering = (acme, server) => ({ server: { hosts: [HOST], ...server }, tls: { acme } });
const orders = (gateway, result) => metric(gateway, `acme_orders_total{result="${result}"}`);

/** Waits for a certificate for `host` from Pebble's present root, other than `old`. */
const issued = (gateway, pebble, { old, host = HOST } = {}) =>
  until(`a certificate for ${host}`, async () => {
    const certificate = await shown(gateway, host, { ca: pebble.root }).catch(() => null);
    return certificate?.serialNumber !== old?.serialNumber && certificate;
  });

async function findings(gateway) {
  const { checks } = await gateway.json(["doctor"], { check: false });
  return checks.find(({ id }) => id === "certificates").findings.join("\n");
}

/** A running gateway, and a Pebble that will look for challenges at its port. */
async function pair(t, settings) {
  const gateway = await prepared(t);
  await gateway.start();
  return { gateway, pebble: await createPebble(t, { tlsPort: gateway.port, ...settings }) };
}

describe("ACME", { concurrency: 3 }, () => {
  test("with no file at all each host gets a certificate, which is sealed and outlives a restart", async (t) => {
    const { gateway, pebble } = await pair(t);
    await pebble.start();
    await gateway.stop();
    await gateway.configure({
      server: { public_url: `https://id.example.test:${gateway.port}`, hosts: [HOST] },
      tls: { cert: undefined, key: undefined, acme: pebble.acme },
    });
    assert.match(await findings(gateway), /id\.example\.test has no certificate yet/);
    await gateway.start();
    const first = await issued(gateway, pebble);
    const own = await issued(gateway, pebble, { host: "id.example.test" });
    assert.equal((await shown(gateway)).serialNumber, own.serialNumber);
    await assert.rejects(shown(gateway, "other.example.test"), /alert/);
    await assert.rejects(shown(gateway, HOST, { ALPNProtocols: ["acme-tls/1"] }), /alert/);
    assert.equal(await findings(gateway), "");
    assert.equal(await metric(gateway, "certificate_expiry_timestamp_seconds"), Date.parse(own.validTo) / 1000);

    const curl = ["-sS", "--noproxy", "*", "--connect-to", `::127.0.0.1:${gateway.port}`];
    await writeFile(gateway.path("root.pem"), pebble.root);
    const { stdout } = await run("curl", [...curl, "--cacert", gateway.path("root.pem"), `https://${HOST}/assets/a`]);
    assert.equal(JSON.parse(stdout).url, "/assets/a");

    await pebble.stop();
    await gateway.restart();
    assert.equal((await shown(gateway, HOST, { ca: pebble.root })).serialNumber, first.serialNumber);
    assert.equal(pebble.issued(), 2);
    await gateway.stop();
    const search = (text) => run("grep", ["-rlF", text, gateway.path("data")], { check: false });
    assert.notEqual((await search(HOST)).stdout, "");
    for (const secret of ["PRIVATE KEY", "key_pkcs8"]) assert.equal((await search(secret)).stdout, "");
  });

  test("two nodes get one certificate and renew it once, whichever is asked for the challenge", async (t) => {
    const postgres = await startPostgres();
    const nodes = [];
    t.after(async () => {
      await Promise.all(nodes.map((node) => node.close()));
      await postgres.stop();
    });
    const { url } = await postgres.database();
    nodes.push(await startNode(await createNode(url)));
    nodes.push(await startNode(await createNode(url, nodes[0])));

    // Pebble checks each challenge three times, and the balancer takes the nodes in turn.
    const asked = [];
    const balancer = createServer((client) => {
      const node = nodes[asked.length % 2];
      asked.push(node);
      const onward = connect(node.port, "127.0.0.1").on("error", () => client.destroy());
      client
        .on("error", () => onward.destroy())
        .pipe(onward)
        .pipe(client);
    });
    await once(balancer.listen(0, "127.0.0.1"), "listening");
    t.after(() => balancer.close());
    const pebble = await createPebble(t, { tlsPort: balancer.address().port, certificateValidityPeriod: 45 });
    await pebble.start();
    await Promise.all(nodes.map((node) => node.configure(ordering(pebble.acme))));

    let old;
    for (const count of [1, 2]) {
      const [one, other] = await Promise.all(nodes.map((node) => issued(node, pebble, { old })));
      assert.equal(one.serialNumber, other.serialNumber);
      assert.equal(pebble.issued(), count);
      assert.equal(new Set(asked.splice(0)).size, 2);
      old = one;
    }
    for (const node of nodes) assert.doesNotMatch(node.log, /ACME gave no/);
  });

  test("a failing ACME server leaves the old certificate serving, and the log, a metric and doctor say why", async (t) => {
    const { gateway, pebble } = await pair(t, { certificateValidityPeriod: 20 });
    await pebble.start();
    await gateway.configure(ordering(pebble.acme));
    const old = await issued(gateway, pebble);
    await pebble.stop();

    await until("the failure to be counted", () => orders(gateway, "unreachable"));
    await until("the gauge", () => metric(gateway, "acme_failing"));
    await logged(gateway, /ACME gave no certificate for lab\.example\.test: .*localhost:\d+: Connection refused/);
    assert.match(await findings(gateway), /lab\.example\.test.*Connection refused/);
    assert.equal((await shown(gateway, HOST)).serialNumber, old.serialNumber);

    // It has forgotten the account, too.
    await pebble.start({ certificateValidityPeriod: 90 * 86400 });
    await issued(gateway, pebble, { old });
    assert.deepEqual([await metric(gateway, "acme_failing"), await findings(gateway)], [0, ""]);
  });

  test("a host that the authority cannot reach says so, and HTTP-01 proves it where TLS does not arrive", async (t) => {
    const httpPort = await freePort();
    const pebble = await createPebble(t, { httpPort });
    await pebble.start();
    const gateway = await prepared(t, ordering(pebble.acme));
    await gateway.start();
    await until("the failure to be counted", () => orders(gateway, "challenge"));
    assert.match(await findings(gateway), /the tls-alpn-01 challenge failed: .*connect/i);
    assert.equal((await shown(gateway, HOST)).subject, "CN=localhost");

    await gateway.configure({ server: { redirect_listen: `127.0.0.1:${httpPort}` } });
    await gateway.restart();
    await issued(gateway, pebble);
    const other = await fetch(`http://127.0.0.1:${httpPort}/.well-known/acme-challenge/x`, { redirect: "manual" });
    assert.equal(other.status, 308);
  });

  test("an authority that wants an external account refuses without one, and a mended config orders at once", async (t) => {
    const key = randomBytes(32);
    const { gateway, pebble } = await pair(t, {
      externalAccountBindingRequired: true,
      externalAccountMACKeys: { customer: key.toString("base64url") },
    });
    await pebble.start();
    await gateway.configure(ordering(pebble.acme));
    await until("the refusal to be counted", () => orders(gateway, "refused"));
    assert.match(await findings(gateway), /externalAccountRequired/);
    await gateway.configure({ tls: { acme: { eab_key_id: "customer", eab_key: key.toString("base64") } } });
    const old = await issued(gateway, pebble);

    // As from a staging directory to the real one.
    const next = await createPebble(t, { tlsPort: gateway.port });
    await next.start();
    await gateway.configure({ tls: { acme: { ...next.acme, eab_key_id: undefined, eab_key: undefined } } });
    await issued(gateway, next, { old });
  });

  test("a host that moves from a file to ACME keeps the file's certificate until the order is through", async (t) => {
    const { gateway, pebble } = await pair(t);
    const { cert, key, pem } = await certify(gateway.dir, "lab", { hosts: [HOST] });
    await reloaded(gateway, () =>
      gateway.configure({ server: { hosts: [HOST] }, tls: { certificates: [{ cert, key }] } }),
    );
    await gateway.configure({ tls: { certificates: undefined, acme: pebble.acme } });
    await until("the failure to be counted", () => orders(gateway, "unreachable"));
    assert.equal((await shown(gateway, HOST, { ca: pem })).subject, "CN=lab");
    await pebble.start();
    await issued(gateway, pebble);
  });

  test("a directory that is untrusted, broken or points elsewhere is named, and the gateway serves on", async (t) => {
    const gateway = await prepared(t);
    const own = await certify(gateway.dir, "directory", { hosts: ["localhost"] });
    const elsewhere = { newNonce: gateway.app.url, newAccount: gateway.app.url, newOrder: gateway.app.url };
    const answers = {
      "/busy": [503, "<html>"],
      "/elsewhere": [200, JSON.stringify(elsewhere)],
      "/page": [200, "<html>"],
    };
    const server = createHttps({ cert: own.pem, key: await readFile(own.key) }, (request, response) => {
      const [status, body] = answers[request.url];
      response.writeHead(status).end(body);
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    t.after(() => server.close());
    await gateway.start();
    for (const [path, ca, cause] of [
      ["/busy", gateway.caFile, /its certificate is not trusted/],
      ["/busy", own.cert, /it answered 503/],
      ["/page", own.cert, /it is not an ACME directory/],
      ["/elsewhere", own.cert, /it points to http:\/\/127\.0\.0\.1:\d+, which is not tls\.acme\.directory/],
    ]) {
      const directory = `https://localhost:${server.address().port}${path}`;
      await reloaded(gateway, () => gateway.configure(ordering({ directory, ca })));
      await logged(gateway, cause);
    }
    assert.equal((await gateway.browser().get("/assets/a")).status, 200);
    assert.equal(gateway.app.seen.length, 1);

    await gateway.stop();
    await gateway.configure({ tls: { acme: { directory: "http://127.0.0.1:1/dir", email: "ops" } } });
    const report = await fails(gateway, ["check"]);
    assert.match(report, /tls\.acme\.directory: is not an https URL/);
    assert.match(report, /tls\.acme\.email: is not an address/);
  });
});
