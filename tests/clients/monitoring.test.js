// Metrics and health, as a real Prometheus, promtool and the shipped dashboard use them.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdir, readFile, rename, rmdir, writeFile } from "node:fs/promises";
import { connect } from "node:http2";
import { after, before, test } from "node:test";
import { freePort, newOwner, ok, pin, refused, startGateway, until } from "./support/index.js";
import { inCheckout, metric, run, started } from "./support/operating.js";

const MINT = "/api/v2/tokens/1/mints";
const RULES = inCheckout("docs/monitoring/alerts.yml");

let gateway, owner;

before(async () => {
  gateway = await startGateway();
  owner = await newOwner(gateway);
});
after(() => gateway.close());

async function startPrometheus(t) {
  const [address, file] = [`127.0.0.1:${await freePort()}`, gateway.path("prometheus.yml")];
  const config = {
    global: { scrape_interval: "1s", evaluation_interval: "1s" },
    rule_files: [RULES],
    scrape_configs: [{ job_name: "dalp-gateway", static_configs: [{ targets: [gateway.config.metrics.listen] }] }],
  };
  await writeFile(file, JSON.stringify(config));
  const flags = [`--config.file=${file}`, `--web.listen-address=${address}`, `--storage.tsdb.path=${file}.data`];
  const child = spawn("prometheus", [...flags, "--log.level=error"], { stdio: ["ignore", "ignore", "inherit"] });
  t.after(() => child.kill("SIGKILL") && once(child, "close"));
  const query = async (expression) => {
    const answer = await (await fetch(`http://${address}/api/v1/query?query=${encodeURIComponent(expression)}`)).json();
    assert.equal(answer.status, "success", `${expression}: ${answer.error}`);
    return answer.data.result;
  };
  await until("the first scrape", async () => (await query("up == 1").catch(() => [])).length > 0);
  return query;
}

test("decisions, sign-ins, wallet verifications, lockouts, the cache and upstream health are counted", async () => {
  ok(await owner.browser.post(MINT, {}, pin(owner.pin)));
  await gateway.browser().post(MINT);
  await gateway.browser().call("sign-in/email", { email: owner.email, password: "not the password" });
  for (let guess = 0; guess < 6; guess++) await owner.browser.post(MINT, {}, pin("000000"));
  const decided = (result) => `decisions_total{result="${result}",route="POST /api/v2/tokens/*/mints"}`;
  const expected = {
    [decided("allowed")]: 1,
    [decided("UNAUTHORIZED")]: 1,
    [decided("WALLET_VERIFICATION_FAILED")]: 5,
    [decided("WALLET_LOCKED")]: 1,
    'request_duration_seconds_count{route="POST /api/v2/tokens/*/mints"}': 8,
    'sign_ins_total{method="password",result="ok"}': 1,
    'sign_ins_total{method="password",result="INVALID_EMAIL_OR_PASSWORD"}': 1,
    'wallet_verifications_total{result="ok",type="PINCODE"}': 1,
    'lockouts_total{kind="wallet"}': 1,
    'upstream_addresses{state="healthy",upstream="signer"}': 1,
  };
  for (const [series, value] of Object.entries(expected)) {
    await until(`${series} to be ${value}`, async () => (await metric(gateway, series)) === value, 20_000);
  }
  assert.ok((await metric(gateway, "cache_hits_total")) > 0);
});

test("promtool accepts the metrics and the alert rules", async () => {
  await run("promtool", ["check", "metrics"], { input: await gateway.metrics() });
  assert.match((await run("promtool", ["check", "rules", RULES])).stdout, /SUCCESS: [1-9]\d* rules found/);
});

test("Prometheus scrapes the gateway, every dashboard panel has data, and an alert fires", async (t) => {
  await gateway.browser().get("/page");
  const query = await startPrometheus(t);
  const dashboard = await readFile(inCheckout("docs/monitoring/dashboard.json"), "utf8");
  const names = new Set((dashboard + (await readFile(RULES, "utf8"))).match(/\b(dalp_gateway|process)_\w+/g));
  assert.ok(names.size > 15);
  for (const name of names) assert.ok((await query(name)).length > 0, `${name} does not exist`);

  const panels = JSON.parse(dashboard).panels.flatMap(({ targets = [] }) => targets);
  assert.ok(panels.length > 15);
  for (const { expr } of panels) {
    const filled = expr.replaceAll("$instance", ".*").replaceAll("$__rate_interval", "1m");
    await until(`data for ${expr}`, async () => (await query(filled)).length > 0, 30_000);
  }

  assert.deepEqual(await query("ALERTS"), []);
  const other = await newOwner(gateway);
  for (let guess = 0; guess < 5; guess++) await other.browser.post(MINT, {}, pin("000000"));
  const firing = 'ALERTS{alertname="GatewayWalletLocked",alertstate="firing"}';
  await until("the alert", async () => (await query(firing)).length > 0);
});

test("10,000 distinct paths, hosts and methods add no series", async (t) => {
  const session = connect(gateway.url, { ca: gateway.ca, family: 4 });
  t.after(() => session.destroy());
  const send = async (head) => (await once(session.request(head).end().resume(), "response"))[0][":status"];
  const round = (id) => [
    send({ ":path": `/path-${id}`, ":method": `PATH${id}` }),
    send({ ":path": `/host-${id}`, ":authority": `host-${id}.example`, ":method": `HOST${id}` }),
  ];
  const series = async () => (await gateway.metrics()).replace(/ \S+$/gm, "");
  const forwarded = (id) => send({ ":path": `/assets/${id}?${id}` });

  assert.deepEqual(await Promise.all([...round("FIRST"), forwarded("first")]), [401, 421, 200]);
  const before = await series();
  for (let from = 0; from < 10_000; from += 100) {
    await Promise.all([forwarded(from), ...Array.from({ length: 100 }, (_, at) => round(from + at)).flat()]);
  }
  assert.equal(await series(), before);
  assert.equal(await metric(gateway, 'decisions_total{result="UNKNOWN_HOST",route="none"}'), 10_001);
});

test("/readyz fails while the audit log cannot be written, /healthz does not, and neither is public", async (t) => {
  const gateway = await started(t);
  const probe = async (path) => {
    const response = await fetch(gateway.metricsUrl + path);
    return `${response.status} ${await response.text()}`;
  };
  assert.deepEqual([await probe("/healthz"), await probe("/readyz")], ["200 ok\n", "200 ready\n"]);

  await rename(gateway.path("audit.jsonl"), gateway.path("audit.jsonl.1"));
  await mkdir(gateway.path("audit.jsonl"));
  for (const path of ["/metrics", "/readyz"]) await refused(gateway.browser().get(path), 401, "UNAUTHORIZED");
  await until("not ready", async () => (await probe("/readyz")) === "503 not ready: the audit log cannot be written\n");
  assert.deepEqual([await probe("/healthz"), await metric(gateway, "ready")], ["200 ok\n", 0]);

  await rmdir(gateway.path("audit.jsonl"));
  await until("ready again", async () => (await probe("/readyz")) === "200 ready\n");
});
