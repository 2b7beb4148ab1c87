// The audit trail as a receiver gets it, verified by the Standard Webhooks library.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readdir, readFile, rm, writeFile } from "node:fs/promises";
import { createServer } from "node:https";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { Webhook } from "standardwebhooks";
import { startCluster } from "./support/cluster.js";
import { ok, refused, startUpstream, until } from "./support/index.js";
import { fails, logged, metric, prepared, reloaded, scratch, started } from "./support/operating.js";
import { certify } from "./support/pki.js";
import { startPostgres } from "./support/postgres.js";

const newSecret = () => `whsec_${randomBytes(32).toString("base64")}`;

/** `got` holds the records that it verified and accepted. A `status` of 0 never answers. */
async function newReceiver(t, settings = {}) {
  const receiver = { got: [], ids: [], tries: [], status: 204, secret: newSecret() };
  const server = await startUpstream(({ method, headers, body }, response) => {
    if (method === "HEAD") return response.writeHead(405).end();
    const record = new Webhook(receiver.secret).verify(body, headers);
    receiver.tries.push({ seq: record.seq, id: headers["webhook-id"] });
    if (receiver.status === 204) {
      receiver.got.push(record);
      receiver.ids.push(headers["webhook-id"]);
    }
    if (receiver.status) response.writeHead(receiver.status, { location: "/elsewhere" }).end();
  });
  t.after(() => server.close());
  receiver.config = { url: `${server.url}/hook?token=hidden`, secret: receiver.secret, ...settings };
  receiver.seqs = () => [...new Set(receiver.got.map(({ seq }) => seq))];
  receiver.has = (seq) => until(`record ${seq}`, () => receiver.seqs().includes(seq));
  return receiver;
}

const range = (first, last) => Array.from({ length: last - first + 1 }, (_, at) => first + at);
const lastSeq = async (gateway) => JSON.parse(await readFile(gateway.path("audit.jsonl.head"), "utf8")).seq;
const findings = async (gateway) =>
  (await gateway.json(["doctor"], { check: false })).checks.find(({ id }) => id === "webhooks").findings;

/** Adds `count` refusals to the trail, and returns the last record's number. */
async function addRecords(gateway, count) {
  const wanted = (await lastSeq(gateway)) + count;
  for (let at = 0; at < count; at++) await refused(gateway.browser().get(`/api/é/${at}`), 401, "UNAUTHORIZED");
  await until("the lines", async () => (await lastSeq(gateway)) >= wanted);
  return lastSeq(gateway);
}

test("webhooks get the trail signed, whole and in order, and a hanging one holds up nothing", async (t) => {
  const [all, some, hanging] = [await newReceiver(t), await newReceiver(t), await newReceiver(t)];
  hanging.status = 0;
  const webhooks = [hanging.config, all.config, { ...some.config, events: ["start", "rotate *"] }];
  const gateway = await started(t, { webhooks });
  await addRecords(gateway, 5);
  await gateway.cli(["rotate", "signing-key"]);
  ok(await gateway.browser().get("/assets/app.js"));
  assert.equal(await gateway.stop(), 0);

  assert.deepEqual(all.got, await gateway.audit());
  assert.equal(all.got.at(-1).event, "stop");
  assert.equal(new Set(all.ids).size, all.got.length);
  assert.deepEqual(
    some.got.map(({ event }) => event),
    ["start", "rotate signing-key"],
  );
  assert.ok(!JSON.stringify(all.got).includes(all.secret.slice(6)));

  hanging.status = 204;
  await gateway.start();
  const last = await addRecords(gateway, 1);
  await Promise.all([all.has(last), hanging.has(last)]);
  assert.deepEqual([all.got, hanging.got], [await gateway.audit(), await gateway.audit()]);
});

test("a failing webhook is tried again, shows in doctor and the metrics, and loses nothing to rotation or a crash", async (t) => {
  const receiver = await newReceiver(t);
  const gateway = await started(t, { webhooks: [receiver.config], audit: { rotate_size: "2KiB" } });
  await receiver.has(await addRecords(gateway, 12));
  assert.deepEqual(await findings(gateway), []);

  receiver.status = 307;
  const [before, tried] = [await lastSeq(gateway), receiver.tries.length];
  await addRecords(gateway, 30);
  await until("a second try", () => receiver.tries.length >= tried + 2);
  assert.deepEqual(receiver.tries[tried], receiver.tries[tried + 1]);
  assert.equal(receiver.tries[tried].seq, before + 1);
  await until("the lag", async () => (await metric(gateway, "webhook_lag_records")) === 30);
  await until("its age", async () => (await metric(gateway, "webhook_lag_seconds")) > 0);
  assert.ok((await metric(gateway, 'webhook_deliveries_total{result="failed"}')) > 0);
  const finding = await until("the finding", async () => (await findings(gateway))[0]);
  assert.match(finding, /answered 307 .* 30 records wait/);
  assert.doesNotMatch(finding + gateway.log, /hidden/);

  await gateway.kill();
  receiver.status = 204;
  await gateway.start();
  const last = await addRecords(gateway, 10);
  await receiver.has(last);
  assert.deepEqual(receiver.seqs(), range(1, last));
  await until("no lag", async () => (await metric(gateway, "webhook_lag_records")) === 0);
  assert.deepEqual([await metric(gateway, "webhook_lag_seconds"), await findings(gateway)], [0, []]);
});

test("a webhook goes on after a restore, and past archived files and edited lines", async (t) => {
  const receiver = await newReceiver(t);
  const gateway = await started(t, { webhooks: [receiver.config], audit: { rotate_size: "2KiB" } });
  await gateway.restart();
  await gateway.cli(["backup", gateway.path("backup")]);
  receiver.status = 503;
  await addRecords(gateway, 30);
  await gateway.stop();
  await rm(gateway.path("data"), { recursive: true });
  await gateway.cli(["restore", gateway.path("backup")]);

  const files = (await readdir(gateway.dir)).filter((name) => /^audit\.jsonl\.\d+$/.test(name)).sort();
  const read = async (name) => (await readFile(gateway.path(name), "utf8")).trim().split("\n");
  const [archived, edited] = [await read(files.at(-3)), await read(files.at(-1))];
  await rm(gateway.path(files.at(-3)));
  await writeFile(
    gateway.path(files.at(-1)),
    `${edited.with(0, edited[0].replace("UNAUTHORIZED", "ok")).join("\n")}\n`,
  );
  const lost = [...archived, edited[0]].map((line) => JSON.parse(line).seq);

  receiver.status = 204;
  await gateway.start();
  const last = await lastSeq(gateway);
  await receiver.has(last);
  assert.deepEqual(
    receiver.seqs(),
    range(1, last).filter((seq) => !lost.includes(seq)),
  );
  await logged(gateway, new RegExp(`without audit records ${lost[0]} to ${lost.at(-2)}`));
});

test("a reload adds, changes and removes a webhook, which hears of its own removal", async (t) => {
  const [first, second] = [await newReceiver(t, { name: "siem" }), await newReceiver(t, { name: "siem" })];
  const gateway = await started(t);
  const before = await addRecords(gateway, 2);
  await reloaded(gateway, () => gateway.configure({ webhooks: [first.config] }));
  await first.has(before + 1);
  assert.deepEqual([first.seqs(), first.got[0].event], [[before + 1], "reload"]);

  first.status = 500;
  await addRecords(gateway, 2);
  await reloaded(gateway, () => gateway.configure({ webhooks: [second.config] }));
  await reloaded(gateway, () => gateway.configure({ webhooks: undefined }));
  const removal = await lastSeq(gateway);
  await addRecords(gateway, 2);
  await gateway.stop();
  assert.deepEqual(second.seqs(), range(before + 2, removal));
});

test("a receiver's certificate is verified, against `ca` if that is set", async (t) => {
  const folder = await scratch(t);
  const issuer = await certify(folder, "authority");
  const { cert, key } = await certify(folder, "receiver", { issuer, hosts: ["localhost"] });
  const [secret, events] = [newSecret(), []];
  const server = createServer({ cert: await readFile(cert), key: await readFile(key) }, async (request, response) => {
    if (request.method === "POST") events.push(new Webhook(secret).verify(await text(request), request.headers).event);
    response.end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  const webhook = { url: `https://localhost:${server.address().port}/`, secret };
  const gateway = await prepared(t, { webhooks: [webhook] });
  assert.match((await findings(gateway))[0], /`ca` setting/);

  await gateway.start();
  await logged(gateway, /`ca` setting/);
  assert.deepEqual(events, []);
  await reloaded(gateway, () => gateway.configure({ webhooks: [{ ...webhook, ca: issuer.cert }] }));
  await until("both lines", () => events.join() === "start,reload");
});

test("each node sends its own trail, and keeps its own place", async (t) => {
  const [receiver, postgres] = [await newReceiver(t), await startPostgres()];
  const nodes = await startCluster((await postgres.database()).url, 2, { webhooks: [receiver.config] });
  t.after(() => Promise.all(nodes.map((node) => node.close())).then(() => postgres.stop()));
  await addRecords(nodes[0], 8);
  await addRecords(nodes[1], 2);
  await nodes[1].restart();
  await addRecords(nodes[1], 2);
  const trails = await Promise.all(nodes.map((node) => node.audit()));
  await until("all records", () => receiver.got.length >= trails.flat().length);
  for (const trail of trails) {
    assert.deepEqual(
      receiver.got.filter(({ mac }) => trail.some((record) => record.mac === mac)),
      trail,
    );
  }
  assert.equal(new Set(receiver.ids).size, trails.flat().length);
});

test("a webhook that cannot work is a config error", async (t) => {
  const [gateway, good] = [await prepared(t), { url: "https://localhost:1/hook", secret: newSecret() }];
  const cases = [
    [[{ ...good, url: "http://siem.example.test/" }], /webhooks.url: would send .* unencrypted/],
    [[{ ...good, url: "https://a:b@localhost/" }], /webhooks.url: holds credentials/],
    [[{ ...good, secret: "hunter2" }], /webhooks.secret: is not whsec_/],
    [[{ url: good.url }], /webhooks.secret: is missing/],
    [[{ ...good, events: [] }], /webhooks.events: is empty/],
    [[{ ...good, events: "freeze, unfreeze" }], /names no event/],
    [[good, good], /another webhook is called localhost:1/],
  ];
  for (const [webhooks, message] of cases) {
    await gateway.configure({ webhooks });
    const printed = await fails(gateway, ["check"]);
    assert.match(printed, message);
    assert.doesNotMatch(printed, /hunter2/);
  }
});
