// Times `import better-auth` on a generated source, into each engine.
//
//   DALP_GATEWAY=target/release/dalp-gateway node benches/import.js [USERS]
//
// Better Auth makes the tables and one user; SQL copies that user. Every user has a password, an
// authenticator entry with ten backup codes and a membership; one in ten has a passkey and a key.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { SECRET, startBetterAuth } from "../tests/clients/support/better-auth-server.js";
import { binary, Gateway } from "../tests/clients/support/index.js";
import { startPostgres } from "../tests/clients/support/postgres.js";

const [users = "100000"] = process.argv.slice(2);
const postgres = await startPostgres();

async function generate() {
  const source = await postgres.database();
  const server = await startBetterAuth("1.7", source);
  const first = await server.signUp("first");
  await first.call("organization/create", { name: "First", slug: "first" });
  await first.enrol();
  await first.addPasskey({ synced: true });
  await first.createKey({ permissions: { token: ["read"] }, rateLimitEnabled: false });
  await server.stop();

  const user = "md5('user' || n)";
  const organization = "md5('organization' || (n - 1) / 100 * 100 + 1)";
  const hash = "translate(encode(sha256(n::text::bytea), 'base64'), '+/=', '-_')";
  for (const [table, every, changes] of [
    ["user", 1, `'id', ${user}, 'email', 'user' || n || '@x.test'`],
    ["account", 1, `'userId', ${user}, 'accountId', ${user}`],
    ["twoFactor", 1, `'userId', ${user}`],
    ["organization", 100, `'id', ${organization}, 'slug', 'slug' || n`],
    ["member", 1, `'userId', ${user}, 'organizationId', ${organization}`],
    ["passkey", 10, `'userId', ${user}, 'credentialID', ${hash}`],
    ["apikey", 10, `'referenceId', ${user}, 'key', ${hash}`],
  ]) {
    await source.sql(`INSERT INTO "${table}" SELECT copy.* FROM "${table}" first, generate_series(1, ${users}, ${every}) n,
      jsonb_populate_record(first, jsonb_build_object('id', md5('${table}' || n), ${changes})) copy`);
  }
  await source.sql(`DELETE FROM apikey WHERE "referenceId" = '${first.id}'; DELETE FROM "user" WHERE id = '${first.id}';
    DELETE FROM organization WHERE slug = 'first'; ANALYZE`);
  return source;
}

/**
 * @param {string} label
 * @param {string} config
 * @param {{ url: string }} source
 * @param {"imported" | "unchanged"} column Where the report must count every user.
 */
function time(label, config, source, column) {
  const start = performance.now();
  const run = spawnSync(binary, ["import", "better-auth", "--from", source.url, "--json", "--config", config], {
    env: { ...process.env, BETTER_AUTH_SECRET: SECRET },
    encoding: "utf8",
    maxBuffer: 1 << 28,
  });
  const seconds = (performance.now() - start) / 1000;
  assert.equal(run.status, 0, run.error ?? run.stderr);
  const { tables, skipped } = JSON.parse(run.stdout);
  assert.deepEqual(skipped.slice(0, 3), []);
  assert.equal(tables.find(({ table }) => table === "user")[column], Number(users));
  const records = tables.reduce((sum, tally) => sum + tally[column], 0);
  console.log(`${label.padEnd(24)}${seconds.toFixed(1).padStart(7)} s  ${users} users, ${records} records`);
}

try {
  const source = await generate();
  for (const [engine, url] of [
    ["sled", undefined],
    ["PostgreSQL", (await postgres.database()).url],
  ]) {
    const gateway = await Gateway.create({ store: { url } });
    try {
      time(engine, gateway.configFile, source, "imported");
      time(`${engine}, again`, gateway.configFile, source, "unchanged");
    } finally {
      await gateway.close();
    }
  }
} finally {
  await postgres.stop();
}
