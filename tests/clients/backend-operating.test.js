// Running the gateway in front of a backend that keeps its own login: outages, floods, `observe`, commands, two nodes.

import assert from "node:assert/strict";
import { test } from "node:test";
import {
  MINT,
  mint,
  newBrowser,
  newKey,
  newMember,
  newOwner,
  PASSWORD,
  reads,
  signUp,
  startInFront,
} from "./support/backend-mode.js";
import { via } from "./support/cluster.js";
import { Gateway, ok, refused, startGateway, until } from "./support/index.js";
import { startPostgres } from "./support/postgres.js";

const TOKENS = "/api/v2/tokens";

async function start(t, options) {
  const world = await startInFront("1.7", options);
  t.after(world.close);
  return world;
}

test("a backend that is down, slow or broken gives 503 with its cause in the log, and signs nobody out", async (t) => {
  const { dalp, gateway } = await start(t, { config: { identity: { cache_for: "0s", timeout: "4s" } } });
  const { browser, email } = await newOwner(gateway);
  const user = { id: "u", email: "u@bank.test", twoFactorEnabled: true };
  const json = (body) => (response) => response.end(JSON.stringify(body));
  const faults = [
    [() => {}, "no whole answer came within"],
    [(response) => response.writeHead(500).end("null"), "answered 500"],
    [(response) => response.writeHead(401).end("<h1>Staging</h1>"), "answered 401"],
    [(response) => response.writeHead(302, { location: "/api/auth/get-session" }).end(), "redirect"],
    [(response) => response.end("<html>"), "is not JSON"],
    [(response) => response.end(`${"[".repeat(100_000)}${"]".repeat(100_000)}`), "is not JSON"],
    [(response) => response.end(`"${"x".repeat(3e6)}"`), "larger than"],
    [json({}), "`id` is missing"],
    [json({ user: { ...user, banned: "no" }, session: {} }), "`banned` is neither"],
    [json({ user: { ...user, email: "a\r\nb" }, session: {} }), "control character"],
    [json({ user, session: { activeOrganizationId: "o" } }), "`userId` is missing"],
  ];
  for (const [answer, cause] of faults) {
    const from = gateway.log.length;
    dalp.intercept = (_, response) => answer(response) ?? true;
    const refusal = await browser.get(TOKENS, { "sec-fetch-mode": "cors" });
    assert.equal((await refused(refusal, 503, "SERVICE_UNAVAILABLE")).data.retryable, true);
    assert.deepEqual(refusal.headers.getSetCookie(), []);
    await until(`"${cause}" in the log`, () => gateway.log.slice(from).includes(cause), 20_000);
  }
  dalp.intercept = null;

  await dalp.close();
  assert.equal((await browser.get("/tokens", { "sec-fetch-mode": "navigate" })).status, 503);
  const signIn = () => newBrowser(gateway).call("sign-in/email", { email, password: PASSWORD });
  for (let n = 0; n < 6; n++) await refused(signIn(), 502, "BAD_GATEWAY");
  await dalp.reopen();
  await reads(browser);
  ok(await signIn());
  assert.doesNotMatch(gateway.log, /session_token/);
});

test("a change behind the gateway's back holds once `cache_for` is over, for open streams too", async (t) => {
  const { dalp, gateway } = await start(t, { config: { identity: { cache_for: "1s" } } });
  const { browser } = await newOwner(gateway);
  const stream = await browser.fetch("/api/v2/token-events");
  dalp.db.user[0].banned = true;
  await assert.rejects(stream.text());
  await refused(browser.get(TOKENS), 401, "UNAUTHORIZED");
});

test("a flood of unknown credentials stops at the gateway, and known ones from that address go on", async (t) => {
  const config = { identity: { cache_for: "0s" }, accounts: { address_attempts: 10 } };
  const { dalp, gateway } = await start(t, { config });
  const { browser } = await newOwner(gateway);
  await reads(browser);
  const present = (token) => browser.get(TOKENS, { authorization: `Bearer ${token}` });

  const asked = dalp.lookups().length;
  await Promise.all(Array.from({ length: 20 }, () => refused(present("the-same"), 401, "UNAUTHORIZED")));
  assert.equal(dalp.lookups().length - asked, 1);
  for (let n = 1; n < 10; n++) await refused(present(`made-up-${n}`), 401, "UNAUTHORIZED");
  for (let n = 10; n < 40; n++) await refused(present(`made-up-${n}`), 429, "TOO_MANY_REQUESTS");
  assert.equal(dalp.lookups().length - asked, 10);
  await reads(browser);

  const guesser = newBrowser(gateway);
  const signIn = (n) => guesser.call("sign-in/email", { email: `n${n}@bank.test`, password: PASSWORD });
  for (let n = 0; n < 10; n++) await refused(signIn(n), 401, "INVALID_EMAIL_OR_PASSWORD");
  await refused(signIn(10), 429, "TOO_MANY_REQUESTS");
});

test("`observe` forwards what it would refuse, without identity, and a reload enforces", async (t) => {
  const { dalp, gateway } = await start(t, { config: { identity: { observe: true } } });
  const [person, owner] = await Promise.all([signUp(gateway), newOwner(gateway)]);
  const identity = () => Object.keys(dalp.requests.at(-1).headers).filter((name) => name.startsWith("x-gateway"));

  ok(await person.browser.get(TOKENS, { "x-gateway-role": "owner" }));
  assert.deepEqual(identity(), []);
  ok(await mint(person));
  assert.deepEqual(identity(), []);
  await refused(owner.browser.post(MINT, { amount: "5" }), 400, "BAD_REQUEST");
  assert.deepEqual(identity(), []);
  assert.equal((await newBrowser(gateway).get("/other/page")).status, 404);
  assert.equal(dalp.requests.at(-1).url, "/other/page");
  ok(await mint(owner));
  assert.ok(identity().includes("x-gateway-token"));

  const seen = async () =>
    (await gateway.json(["audit", "search", "--event", "would_refuse"])).map(({ result }) => result);
  const expected = [
    "TWO_FACTOR_SETUP_REQUIRED",
    "TWO_FACTOR_SETUP_REQUIRED",
    "WALLET_VERIFICATION_REQUIRED",
    "UNAUTHORIZED",
  ];
  assert.deepEqual(await seen(), expected);
  assert.match(await gateway.metrics(), /decisions_total\{result="would_refuse",route="GET \/api\/v2\/tokens"\} 1/);
  assert.match((await gateway.cli(["doctor"], { check: false })).stdout, /identity\.observe/);

  await gateway.configure({ identity: { observe: false } });
  await until("enforcement", async () => (await person.browser.get(TOKENS)).status === 403);
  await gateway.configure({ identity: undefined, pages: undefined });
  await until("the refusal to change sides", () => gateway.log.includes("identity.source"));
  await reads(owner.browser);
});

test("commands say that the backend owns the accounts, and the others work", async (t) => {
  const { dalp, gateway } = await start(t);
  const owner = await newOwner(gateway);
  for (const command of [
    "user list",
    "org list",
    "session list",
    "key list",
    "wallet reset x",
    "explain GET / --user x",
  ]) {
    const { code, stderr } = await gateway.cli(command.split(" "), { check: false });
    assert.equal(code, 1, command);
    assert.match(stderr, /backend owns the accounts/, command);
  }
  const explain = async (...more) => (await gateway.json(["explain", "POST", MINT, ...more])).result;
  const { key } = await newKey(dalp, owner, { permissions: { token: ["read"] } });
  assert.equal(await explain(), "UNAUTHORIZED");
  assert.equal(await explain("--role", "admin"), "allowed-with-wallet");
  assert.equal(await explain("--role", "member"), "FORBIDDEN");
  assert.equal(await explain("--key", key), "FORBIDDEN");
  assert.equal(await explain("--key", "sm_dalp_AAAAAAAAAAAAAAAA"), "INVALID_API_KEY");

  ok(await mint(owner));
  const found = await gateway.json(["audit", "search", "--user", owner.email, "--org", owner.organizationId]);
  assert.ok(found.some(({ event }) => event === "signing_request"));
  await gateway.cli(["audit", "verify"]);
  await gateway.cli(["backup", gateway.path("backup.jsonl")]);
  const finding = async () =>
    (await gateway.json(["doctor"], { check: false })).checks.find(({ id }) => id === "identity");
  assert.deepEqual((await finding()).findings, []);
  const { checks } = await gateway.json(["doctor"], { check: false });
  assert.doesNotMatch(JSON.stringify(checks), /\/api\/auth\/\*\*/);
  await reads(owner.browser);
  await gateway.configure({ identity: { two_factor_field: "other" } });
  await until("the new field", async () => (await owner.browser.get(TOKENS)).status === 403);
  await gateway.configure({ identity: { cookie: "other.session_token" } });
  await until("the finding", async () =>
    /identity\.cookie.*better-auth\.session_token/.test((await finding()).findings),
  );
  dalp.intercept = (_, response) => response.writeHead(404).end();
  assert.match((await finding()).findings[0], /identity\.base_path/);
});

test("a config that could not protect the backend is refused with its line", async (t) => {
  const gateway = await Gateway.create({ routes: [{ path: "/**", upstream: "app" }] });
  t.after(() => gateway.close());
  const base = gateway.config;
  const backend = { source: "backend", upstream: "app" };
  const cases = [
    [{ identity: { observe: true } }, /identity\.observe: has no effect/],
    [{ identity: { source: "backend" } }, /identity\.upstream: is missing/],
    [{ identity: { ...backend, upstream: "signer" } }, /must serve its sign-in/],
    [{ identity: { ...backend, cache_for: "11m" } }, /cache_for: is too long/],
    [{ identity: { ...backend, more_wallet_types: ["passkey"] } }, /never verifies a wallet/],
    [{ identity: backend, routes: [{ path: "/**", upstream: "signer", signing: true }] }, /nobody would verify/],
    [{ identity: backend, routes: [{ path: "/api/auth/x", upstream: "app" }] }, /forwards these paths by itself/],
    [{ routes: [{ path: "/**", upstream: "app", access: "signed-in", signing: true }] }, /would let anyone sign/],
  ];
  for (const [changes, problem] of cases) {
    gateway.config = base;
    await gateway.configure(changes);
    const { code, stdout, stderr } = await gateway.cli(["check"], { check: false });
    assert.equal(code, 1);
    assert.match(stdout + stderr, new RegExp(`gateway\\.toml:\\d+: error: [^]*${problem.source}`));
  }
});

test("`/_gateway/` is served where the gateway keeps the accounts too, beside the older addresses", async (t) => {
  const gateway = await startGateway();
  t.after(() => gateway.close());
  const body = async (path) => ok(await gateway.browser().get(path));
  assert.deepEqual(await body("/_gateway/jwks.json"), await body("/api/auth/jwks"));
  assert.equal(await body("/_gateway/wallet.js"), await body("/auth/wallet.js"));
  await refused(gateway.browser().get("/_gateway/other"), 404, "NO_ROUTE");

  await gateway.configure({ routes: [{ path: "/_gateway/**", upstream: "app", access: "public" }] });
  await until("the config's own route", async () => (await gateway.browser().get("/_gateway/other")).status === 200);
  assert.ok((await body("/_gateway/jwks.json")).keys);
});

test("two nodes on PostgreSQL share revocations, key limits, wallet locks and spent codes", async (t) => {
  const postgres = await startPostgres();
  const { dalp, nodes, close } = await startInFront("1.3", { database: await postgres.database() });
  t.after(() => close().then(postgres.stop));
  const owner = await newOwner(nodes[0]);
  const member = await newMember(owner);
  const at = (n, { browser }) => ({ browser: via(nodes[n % 2], browser) });
  const count = (answers, status) => answers.filter((answer) => answer.status === status).length;
  const many = (length, send) => Promise.all(Array.from({ length }, (_, n) => send(n)));

  assert.equal(count(await many(8, (n) => mint(at(n, owner), "770001", "OTP")), 200), 1);
  const guesses = await many(20, (n) => mint(at(n, owner), String(100_000 + n)));
  assert.deepEqual([count(guesses, 500), count(guesses, 429)], [5, 15]);
  const { id, client } = await newKey(dalp, owner);
  await nodes[0].cli(["key", "set-limit", id, "10"]);
  assert.equal(count(await many(30, (n) => via(nodes[n % 2], client).get(TOKENS)), 200), 10);

  const [ownerThere, memberThere] = [at(1, owner).browser.copy(), at(1, member).browser];
  await Promise.all([ownerThere, memberThere].map(reads));
  await owner.browser.api("organization/remove-member", { memberIdOrEmail: member.email });
  await refused(memberThere.get(TOKENS), 403, "NO_ACTIVE_ORGANIZATION");
  await reads(ownerThere);
  await owner.browser.api("sign-out", {});
  await refused(ownerThere.get(TOKENS), 401, "UNAUTHORIZED");
});
