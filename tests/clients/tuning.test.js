// The settings and advice for a large deployment.

import assert from "node:assert/strict";
import { rm, truncate, writeFile } from "node:fs/promises";
import { after, before, test } from "node:test";
import { decodeJwt } from "jose";
import { newOwner, ok, pin, startGateway } from "./support/index.js";

let gateway;
let owner;

before(async () => {
  gateway = await startGateway();
  owner = await newOwner(gateway);
});
after(() => gateway.close());

for (const [token_lifetime, seconds] of [
  ["5m", 300],
  ["none", undefined],
]) {
  test(`token_lifetime = "${token_lifetime}" holds for reads, and a signing write keeps its 60-second proof`, async () => {
    await gateway.configure({ upstreams: { app: { token_lifetime } } });
    await gateway.restart();
    const lifetime = ({ headers }) => {
      assert.equal(headers["x-gateway-user-id"], owner.id);
      const claims = headers["x-gateway-token"] && decodeJwt(headers["x-gateway-token"]);
      return claims && claims.exp - claims.iat;
    };
    assert.equal(lifetime(ok(await owner.browser.get("/page", { "x-gateway-token": "forged" }))), seconds);
    assert.equal(lifetime(ok(await owner.browser.post("/api/v2/tokens/t1/burns", {}, pin(owner.pin)))), 60);
  });
}

test("a token's lifetime is from one to five minutes", async (t) => {
  t.after(() => gateway.configure({ upstreams: { app: { token_lifetime: "1m" } } }));
  for (const token_lifetime of ["59s", "301s", "never"]) {
    await gateway.configure({ upstreams: { app: { token_lifetime } } });
    const { code, stdout, stderr } = await gateway.cli(["check"], { check: false });
    assert.notEqual(code, 0);
    assert.match(stdout + stderr, /token_lifetime[\s\S]*from "1m" to "5m", or "none"/);
  }
});

test("doctor recommends PostgreSQL once the embedded store takes 2 GB", async () => {
  const recommends = async () =>
    (await gateway.json(["doctor"], { check: false })).advice.join().includes("PostgreSQL");
  assert.equal(await recommends(), false);
  const filler = gateway.path("data/filler");
  await writeFile(filler, "");
  await truncate(filler, 2e9);
  assert.equal(await recommends(), true);
  await rm(filler);
});
