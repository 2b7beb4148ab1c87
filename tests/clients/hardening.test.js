// What outside tools say of the TLS listener and the systemd unit.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { connect } from "node:tls";
import { binary } from "./support/index.js";
import { inCheckout, run, scratch, started } from "./support/operating.js";

const UNIT = inCheckout("systemd/dalp-gateway.service");

test("testssl.sh finds nothing above low severity, apart from the local certificate", async (t) => {
  const gateway = await started(t, { server: { hsts: "365d" } });
  const report = gateway.path("testssl.json");
  const program = (await run("sh", ["-c", "command -v testssl || command -v testssl.sh"])).stdout.trim();
  // The default run, less the client simulation and the list of ciphers, which rate nothing.
  const checks = "--protocols --std --fs --server-preference --server-defaults --headers --vulnerable";
  const options = `--quiet --color 0 --warnings off --nodns none --ip 127.0.0.1 --add-ca ${gateway.caFile}`;
  const { stdout } = await run(program, [...`${checks} ${options} --jsonfile ${report}`.split(" "), gateway.url], {
    check: false,
  });
  const findings = JSON.parse(await readFile(report, "utf8"));
  const said = (id) => findings.find((each) => each.id === id)?.finding;
  assert.match(`${said("TLS1_1")}; ${said("TLS1_2")}; ${said("TLS1_3")}`, /^not offered; offered; offered/, stdout);
  assert.match(said("RC4"), /not vulnerable/, "the scan reached its last check");

  const rated = findings.filter(({ severity }) => !["OK", "INFO", "DEBUG"].includes(severity));
  for (const { severity, id, finding } of rated) t.diagnostic(`${severity} ${id}: ${finding}`);
  // A local certificate has no revocation list, and the engine is that of the scanner's own OpenSSL.
  // On a busy machine the scanner hangs up before its TLS 1.3 ticket comes, so the next test covers resumption.
  const serious = rated
    .filter(({ id, severity }) => severity !== "LOW" && !["cert_revocation", "engine_problem"].includes(id))
    .filter(({ id, severity }) => !(id === "sessionresumption_ticket" && severity === "WARN"));
  assert.deepEqual(serious, []);
});

test("a TLS 1.2 or 1.3 session resumes", { timeout: 120_000 }, async (t) => {
  const { url, ca } = await started(t);
  for (const maxVersion of ["TLSv1.2", "TLSv1.3"]) {
    const options = { host: "127.0.0.1", port: Number(new URL(url).port), servername: "localhost", ca, maxVersion };
    const first = connect(options).resume();
    const [session] = await once(first, "session");
    const second = connect({ ...options, session });
    await once(second, "secureConnect");
    const seen = [first.isSessionReused(), second.isSessionReused(), second.getProtocol()];
    first.destroy();
    second.destroy();
    assert.deepEqual(seen, [false, true, maxVersion]);
  }
});

test("systemd-analyze verifies the unit without a remark", async (t) => {
  const unit = join(await scratch(t), "dalp-gateway.service");
  await writeFile(unit, (await readFile(UNIT, "utf8")).replaceAll("/usr/bin/dalp-gateway", binary));
  const { stdout, stderr } = await run("systemd-analyze", ["verify", unit]);
  assert.doesNotMatch(stdout + stderr, /dalp-gateway/);
});

test("systemd-analyze rates the unit's exposure at 2.0 or better", async (t) => {
  const { stdout } = await run("systemd-analyze", ["security", "--offline=true", UNIT]);
  const exposure = Number(stdout.match(/Overall exposure level for \S+ (\d+\.\d)/)[1]);
  t.diagnostic(`exposure ${exposure}`);
  assert.ok(exposure <= 2, stdout);
});
