// `routes generate` and `routes check`, from a description to what a running gateway does.

import assert from "node:assert/strict";
import { readFile, writeFile } from "node:fs/promises";
import { after, before, test } from "node:test";
import { binary, Gateway, newOwner, ok, pin, refused, startUpstream } from "./support/index.js";
import { inCheckout, newKey, prepared, run } from "./support/operating.js";

const LEDGER = inCheckout("tests/clients/descriptions/ledger.yaml");
const RPC = ["--rpc", "/api/rpc"];
const OPERATIONS = [
  ["GET", "/health", "health/read", "read"],
  ["GET", "/tokens", "token/list", "read"],
  ["POST", "/tokens", "token/create", "signing"],
  ["GET", "/tokens/7", "token/read", "read"],
  ["POST", "/tokens/7", "token/update", "signing"],
  ["POST", "/tokens/search", "token/search", "write"],
  ["DELETE", "/tokens/7/burn", "token/burn", "signing"],
  ["GET", "/tokens/7/secret", "token/secret", "signing"],
  ["GET", "/rates/EUR/USD", "exchangeRates/read", "read"],
  ["PUT", "/rates/EUR/USD", "exchangeRates/update", "write"],
  ["POST", "/users/7/kyc", "user/kyc/upload", "write"],
  ["GET", "/files/a/b.pdf", "download", "read"],
  ["POST", "/added-later", "token/addedLater", "signing"],
];

let gateway;
let owner;

const generate = (source, flags = [], options = {}) =>
  run(binary, ["routes", "generate", source, "--upstream", "app", ...flags], options);
const fromText = (input, flags) => generate("-", flags, { input, check: false });
const describe = (paths, rest = {}) => JSON.stringify({ openapi: "3.0.3", paths, ...rest });
const body = (schema, type = "application/json") => ({ requestBody: { content: { [type]: { schema } } } });
const SIGNED = { properties: { walletVerification: {} } };

/** Each printed route as `METHOD path namespace`, with `signs` if it does. */
function outline(toml) {
  const value = (table, key) => table.match(new RegExp(`^${key} = \\[?"(.*)"`, "m"))?.[1];
  const line = (table) => [
    ...["methods", "path", "namespace"].map((key) => value(table, key)),
    /^signing/m.test(table) && "signs",
  ];
  return toml
    .split("[[routes]]")
    .slice(1)
    .map((table) => line(table).filter(Boolean).join(" "));
}

before(async () => {
  gateway = await Gateway.create({ routes: [{ include: "routes.toml" }] });
  await writeFile(gateway.path("routes.toml"), (await generate(LEDGER, RPC)).stdout);
  await gateway.start();
  owner = await newOwner(gateway);
});
after(() => gateway.close());

test("generated routes give each operation its verdict over REST and oRPC, and a write added later signs", async () => {
  const reader = await newKey(gateway, owner, ["--permission", "*:read"]);
  for (const [method, path, procedure, kind] of OPERATIONS) {
    for (const [verb, target] of [
      [method, `/api/v2${path}`],
      ["POST", `/api/rpc/${procedure}`],
    ]) {
      const send = async (client, headers) =>
        (await client.request(verb, target, verb === "GET" ? undefined : {}, headers)).status;
      const statuses = [
        await send(gateway.browser()),
        await send(reader.client),
        await send(owner.browser),
        await send(owner.browser, pin(owner.pin)),
      ];
      const expected = { read: [401, 200, 200, 200], write: [401, 403, 200, 200], signing: [401, 403, 403, 200] }[kind];
      assert.deepEqual(statuses, expected, `${verb} ${target}`);
    }
  }
  for (const procedure of ["token/create", "token/addedLater"]) {
    const { body: answer } = await owner.browser.get(`/api/rpc/${procedure}?data={}`);
    assert.equal(answer.json.code, "WALLET_VERIFICATION_REQUIRED");
  }
});

test("a key that is limited to one namespace can poll its write, and nothing more", async () => {
  const { client } = await newKey(gateway, owner, ["--permission", "token:write"]);
  ok(await client.post("/api/v2/tokens"));
  ok(await client.get("/api/v2/transaction-requests/7"));
  ok(await client.post("/api/rpc/transaction/status"));
  await refused(client.post("/api/v2/transaction-requests/7"), 403, "FORBIDDEN");
  await refused(client.get("/api/v2/rates/EUR/USD"), 403, "FORBIDDEN");
  await refused(gateway.browser().get("/api/v2/transaction-requests/7"), 401, "UNAUTHORIZED");
});

test("the summary counts the operations, and lists the POSTs that may only read", async () => {
  const { stderr } = await generate(LEDGER, RPC);
  assert.match(stderr, /^14 operations: 7 reads, 3 plain writes, 4 signing writes\./);
  assert.match(stderr, /may only read.*\n {2}POST \/api\/rpc\/token\/search\n {2}POST \/api\/v2\/tokens\/search\n\n/);
  const { checks } = await gateway.json(["doctor"], { check: false });
  assert.deepEqual(checks.find(({ id }) => id.includes("routes")).findings, []);
});

test("routes check names what is refused or too weak, and accepts a POST that is marked as a read", async (t) => {
  const folder = await prepared(t);
  await writeFile(folder.path("routes.toml"), await readFile(gateway.path("routes.toml")));
  const check = async (routes) => {
    await folder.configure({ routes: routes.map((route) => (route.include ? route : { upstream: "app", ...route })) });
    const { code, stdout } = await folder.cli(["routes", "check", LEDGER, ...RPC, "--json"], { check: false });
    const found = JSON.parse(stdout).findings.map(({ verdict, method, path }) => `${verdict} ${method} ${path}`);
    assert.equal(code, found.length > 0 ? 1 : 0);
    return found;
  };
  const include = { include: "routes.toml" };
  assert.deepEqual(await check([include]), []);
  assert.deepEqual(await check([{ path: "/api/rpc/token/search", protocol: "orpc", action: "read" }, include]), []);
  assert.deepEqual(await check([{ path: "/api/v2/health", access: "public" }, include]), []);
  assert.deepEqual(await check([{ path: "/api/v2/tokens/0xabc/burn" }, include]), [
    "weak DELETE /api/v2/tokens/0xabc/burn",
  ]);
  assert.deepEqual(await check([{ path: "/api/rpc/token/list", access: "public" }, include]), [
    "weak POST /api/rpc/token/list",
  ]);
  assert.deepEqual(await check([{ path: "/api/v2/rates/*/*", action: "read" }, include]), [
    "weak PUT /api/v2/rates/{base}/{quote}",
  ]);
  assert.deepEqual(await check([{ path: "/api/rpc/token/burn", signing: true, action: "write" }, include]), [
    "refused POST /api/rpc/token/burn",
  ]);

  const allSigning = await check([{ path: "/api/v2/**", signing: true }]);
  assert.equal(allSigning.filter((line) => line.startsWith("refused POST /api/rpc/")).length, 14);
  assert.deepEqual(
    allSigning.filter((line) => line.includes("/api/v2/")),
    [
      "refused PUT /api/v2/rates/{base}/{quote}",
      "refused POST /api/v2/tokens/search",
      "weak GET /api/v2/tokens/{token}/secret",
      "refused POST /api/v2/users/{user}/kyc",
    ],
  );
});

test("Swagger 2 is read from a URL, and the prefix can be replaced", async (t) => {
  const swagger = {
    swagger: "2.0",
    basePath: "/v1",
    parameters: { Signed: { in: "body", name: "body", schema: { $ref: "#/definitions/A~1B%20C" } } },
    definitions: { "A/B C": SIGNED },
    paths: { "/pay": { parameters: [{ $ref: "#/parameters/Signed" }], post: { operationId: "pay", tags: ["bank"] } } },
  };
  const server = await startUpstream(({ url }, response) => {
    response
      .writeHead({ "/moved": 302, "/private": 401 }[url] ?? 200, { location: "/spec" })
      .end(JSON.stringify(swagger));
  });
  t.after(() => server.close());
  assert.deepEqual(outline((await generate(`${server.url}/spec`)).stdout), ["POST /v1/pay bank signs", "/v1/** signs"]);
  assert.equal(
    outline((await generate(`${server.url}/spec`, ["--prefix", "api/"])).stdout)[0],
    "POST /api/pay bank signs",
  );
  assert.match((await generate(`${server.url}/moved`, [], { check: false })).stderr, /redirects to "\/spec"/);
  assert.match((await generate(`${server.url}/private`, [], { check: false })).stderr, /401.*download the file/);
});

test("operations that patterns cannot tell apart are guarded as the strictest of them", async (t) => {
  const paths = {
    "/a/{id}": { post: { operationId: "a.update" } },
    "/a/{id}:mint": { post: { operationId: "b.mint", ...body(SIGNED) } },
    "/c/draft/{x}": { post: { operationId: "c.draft" } },
    "/c/{y}/mint": { post: { operationId: "c.mint", ...body(SIGNED, "multipart/form-data") } },
    '/d/"\u00e9/{x}/{x}': { get: { operationId: 'd"\n.x' } },
    "/api/auth/sign-in": { post: {} },
  };
  const { stdout, stderr } = await fromText(describe(paths));
  assert.deepEqual(outline(stdout), [
    "POST /a/{id} signs",
    "POST /c/draft/mint c signs",
    "POST /c/draft/{x} c",
    "POST /c/{y}/mint c signs",
    "GET /d/*/{x}/* d",
    "/** signs",
  ]);
  for (const note of [/two namespaces/, /could be .* so it signs/, /in a form/, /sign-in gets no route/])
    assert.match(stderr, note);
  const folder = await prepared(t, { routes: [{ include: "routes.toml" }] });
  await writeFile(folder.path("routes.toml"), stdout);
  await folder.cli(["routes", "check", "-"], { input: describe(paths) });
});

test("a description as Windows saves it gives the same routes", async () => {
  const text = `\ufeff${(await readFile(LEDGER, "utf8")).replaceAll("\n", "\r\n")}`;
  const { stdout } = await generate(LEDGER);
  for (const encoding of ["utf8", "utf16le"])
    assert.equal((await fromText(Buffer.from(text, encoding))).stdout, stdout);
});

test("a broken, huge or cyclic description gets a clear error and no routes", async () => {
  const refer = (name) => ({ $ref: `#/components/schemas/${name}` });
  const posting = (schema, schemas) => describe({ "/a": { post: body(schema) } }, { components: { schemas } });
  const many = (count, make) => Object.fromEntries(Array.from({ length: count }, (_, index) => make(index)));
  const laughs = Array.from({ length: 30 }, (_, n) => `a${n + 1}: &a${n + 1} [${Array(9).fill(`*a${n}`)}]`);
  const cases = [
    ["", /is empty/],
    ["<!doctype html>", /a web page/],
    ['{"openapi":"3.1.0",\n"paths":{', /not valid JSON.*line 2/],
    ["openapi: 3.1.0\npaths: [\n", /as YAML.*line \d/],
    ['{"error":"not found"}', /not an OpenAPI description/],
    ["swagger: 1.2", /version is 1\.2/],
    [describe({}), /no operations/],
    [describe({ "/a": { post: "text" } }), /POST \/a: it is not an object/],
    [describe({ "/a": { $ref: "#/paths/~1a" } }), /in a cycle/],
    [posting(refer("A"), { A: refer("B"), B: refer("A") }), /POST \/a: .*in a cycle/],
    [posting(refer("Gone"), {}), /Gone" leads nowhere/],
    [posting({ $ref: "other.yaml#/A" }), /another file; bundle/],
    [posting({ allOf: SIGNED }), /allOf of its body is not a list/],
    [" ".repeat(33 << 20), /larger than 32 MiB/],
    [describe(many(5001, (n) => [`/${n}`, { get: {} }])), /more than 5000 operations/],
    [`{"a":${"[".repeat(100_000)}`, /recursion limit/],
    [`a: ${"[".repeat(100_000)}`, /as YAML/],
    [["openapi: 3.1.0", "a0: &a0 [x]", ...laughs].join("\n"), /as YAML.*(alias|anchor)/i],
    [`a: &a ${"x".repeat(1 << 20)}\nb: [${Array(40_000).fill("*a")}]`, /as YAML/],
    ["openapi: 3.1.0\npaths: &a {/a: *a}", /an alias makes a cycle/],
  ];
  for (const [input, cause] of cases) {
    const { code, stdout, stderr } = await fromText(input);
    assert.deepEqual([code, stdout], [1, ""], stderr);
    assert.match(stderr, cause);
  }
});
