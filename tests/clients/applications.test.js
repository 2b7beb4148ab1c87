// The keys that fit a route to an unchanged application.

import assert from "node:assert/strict";
import { readFile, rm, writeFile } from "node:fs/promises";
import { after, before, test } from "node:test";
import * as backendMode from "./support/backend-mode.js";
import { NAVIGATE } from "./support/hosts.js";
import { addUser, enrol, newMember, newOwner, ok, pin, refused, startGateway, until } from "./support/index.js";
import { fails, inCheckout, newKey, prepared, reloaded, started } from "./support/operating.js";
import { echoed, openSocket, startStreamer } from "./support/streams.js";

const IDENTITY = {
  "X-User": "username",
  Remote_Email: "email",
  "X-Name": "name",
  "X-Id": "id",
  "X-Org": "organization",
  "X-Role": "role",
};
const ROUTES = [
  { path: "/open/**", upstream: "app", access: "public" },
  { path: "/twin/**", upstream: "twin" },
  { path: "/sign", methods: ["POST"], upstream: "app", signing: true },
  { path: "/git/**", upstream: "app", namespace: "git", basic_auth: true, websocket: false },
  { path: "/bank/**", upstream: "app", namespace: "git", organizations: ["Bank"], websocket: false },
  { path: "/owners/**", upstream: "signer", signing: true, roles: ["owner"] },
  { path: "/kernel", upstream: "lab", namespace: "git", websocket: "write" },
  { path: "/feed", upstream: "lab" },
];

let gateway, lab, owner, reader, stranger;

before(async () => {
  lab = await startStreamer();
  gateway = await startGateway(({ app }) => ({
    upstreams: { app: { identity_headers: IDENTITY }, twin: { url: app.url }, lab: { url: lab.url } },
    routes: ROUTES,
  }));
  owner = await newOwner(gateway, { email: "anna@example.test", name: "Дима O'Müller", slug: "bank" });
  [reader, stranger] = [await newMember(gateway, owner), await newOwner(gateway)];
});

after(async () => {
  lab?.close();
  await gateway?.close();
});

const basic = (text) => ({ authorization: `Basic ${Buffer.from(text).toString("base64")}` });
const username = async (email) => (await gateway.json(["user", "show", email])).username;
const explain = async (...args) => (await gateway.json(["explain", ...args])).result;

const doctor = (of) => of.json(["doctor"], { check: false });

/** The routes that doctor's tips name with these words. */
const tipped = async (of, words) =>
  (await doctor(of)).advice.filter((tip) => tip.includes(words)).map((tip) => tip.split(" ")[0]);

test('with websocket = "write" a reader opens none', async () => {
  const from = lab.upgrades.length;
  assert.deepEqual(await openSocket(reader.browser, "/kernel"), { status: 403 });
  const { client } = await newKey(gateway, owner, ["--permission", "git:read"]);
  assert.deepEqual(await openSocket(client, "/kernel"), { status: 403 });
  assert.equal(lab.upgrades.length, from);
  const feed = await openSocket(reader.browser, "/feed");
  assert.equal(await echoed(feed, "read"), "read");
  feed.close();

  const asReader = ["GET", "/kernel", "--user", reader.email];
  assert.deepEqual([await explain(...asReader), await explain(...asReader, "--websocket")], ["allowed", "FORBIDDEN"]);
  assert.equal(await explain("GET", "/kernel", "--user", owner.email, "--websocket"), "allowed");
  assert.equal(await explain("GET", "/git/x", "--user", owner.email, "--websocket"), "FORBIDDEN");
  assert.deepEqual(await tipped(gateway, "open a WebSocket"), ["/twin/**", "/feed"]);

  const kernel = await openSocket(owner.browser, "/kernel");
  assert.equal(await echoed(kernel, "run"), "run");
  await reloaded(gateway, () => gateway.configure({ roles: { owner: { "*": ["read"] } } }));
  await until("the socket to close", () => kernel.readyState === kernel.CLOSED);
  await reloaded(gateway, () => gateway.configure({ roles: undefined }));
});

test("a route for some organizations or roles refuses the rest, sessions and keys alike", async () => {
  ok(await reader.browser.get("/bank/files"));
  ok(await owner.browser.get("/owners/"));
  const seen = [gateway.app.seen.length, gateway.signer.seen.length];
  await refused(stranger.browser.get("/bank/files"), 403, "FORBIDDEN");
  await refused((await newKey(gateway, stranger, ["--permission", "git:read"])).client.get("/bank/"), 403, "FORBIDDEN");
  await refused(reader.browser.get("/owners/"), 403, "FORBIDDEN");
  assert.deepEqual([gateway.app.seen.length, gateway.signer.seen.length], seen);
  const { checks } = await gateway.json(["explain", "GET", "/bank/", "--user", stranger.email]);
  assert.equal(checks.find(({ verdict }) => verdict === "FORBIDDEN").check, "organization");
});

test("a slug that changes hands carries no access", async (t) => {
  const routes = ["first", "second", "awaited"].map((slug) => ({
    path: `/${slug}`,
    upstream: "app",
    organizations: [slug],
  }));
  const own = await started(t, { routes, accounts: { sign_up: "open" } });
  const [first, second, taker] = [
    await newOwner(own, { slug: "first" }),
    await newOwner(own, { slug: "second" }),
    await newOwner(own),
  ];
  const rename = ({ browser }, slug) => browser.call("organization/update", { data: { slug } });

  // Before any request has used the route.
  ok(await rename(first, "renamed"));
  ok(await rename(taker, "first"));
  await refused(taker.browser.get("/first"), 403, "FORBIDDEN");
  ok(await first.browser.get("/first"));

  ok(await second.browser.get("/second"));
  await own.cli(["org", "delete", "second"]);
  const heir = await newOwner(own, { slug: "second" });
  await own.restart();
  await refused(heir.browser.get("/second"), 403, "FORBIDDEN");
  await refused(taker.browser.get("/first"), 403, "FORBIDDEN");
  assert.match(
    (await doctor(own)).checks.find(({ id }) => id === "organizations").findings.join("\n"),
    /slug is now renamed.*\n.*was deleted.*\n.*awaited, which is no organization's/,
  );

  // A slug that waits for its organization is not for whoever comes first.
  await refused(rename(taker, "Awaited"), 400, "ORGANIZATION_ALREADY_EXISTS");
  await refused(
    taker.browser.call("organization/create", { name: "A", slug: "awaited" }),
    400,
    "ORGANIZATION_ALREADY_EXISTS",
  );
  await refused(taker.browser.get("/awaited"), 403, "FORBIDDEN");
  ok(await (await newOwner(own, { slug: "awaited" })).browser.get("/awaited"));

  await reloaded(own, () => own.configure({ routes: [{ ...routes[1], organizations: [heir.organization.id] }] }));
  ok(await heir.browser.get("/second"));
});

test("identity headers come from the gateway alone, on every route to the application", async () => {
  const names = ["x-user", "x_user", "X.User", "remote-email", "remote_email", "x-role"];
  const forged = { ...Object.fromEntries(names.map((name) => [name, "forged"])), connection: "x-user, x-id" };
  for (const answer of [
    owner.browser.get("/git/", forged),
    owner.browser.post("/sign", {}, { ...forged, ...pin(owner.pin) }),
  ]) {
    const { headers } = ok(await answer);
    const values = Object.keys(IDENTITY).map((name) => Buffer.from(headers[name.toLowerCase()], "latin1").toString());
    assert.deepEqual(values, ["anna_example.test", owner.email, owner.name, owner.id, owner.organization.id, "owner"]);
    assert.doesNotMatch(JSON.stringify(headers), /forged/);
  }
  for (const path of ["/open/", "/twin/"]) {
    const { headers } = ok(await owner.browser.get(path, { ...forged, connection: "keep-alive" }));
    assert.doesNotMatch(JSON.stringify(headers), /forged|x-user/);
  }
});

test("a user name is unique and stable, and is never given to anyone else", async () => {
  const long = "a".repeat(60);
  const addresses = [
    "admin@anywhere",
    "a.b@c.test",
    "a@b.c.test",
    "a_b@c.test",
    "a@b.test",
    "a+b@c.test",
    "a--b@c.test",
    "дима@почта.test",
    `${long}@${long}.test`,
    `${long}@${long}.test2`,
  ];
  await Promise.all(addresses.map((email) => addUser(gateway, { email, name: "N" })));
  const names = await Promise.all(addresses.map(username));
  assert.deepEqual(names.slice(0, 3), ["admin_anywhere", "a.b_c.test", "a_b.c.test"]);
  assert.equal(new Set(names).size, addresses.length);
  for (const name of names) assert.match(name, /^(?=.{1,40}$)[a-z0-9]+([._-][a-z0-9]+)*$/);

  await gateway.cli(["user", "remove", "a@b.test"]);
  const successor = await enrol(gateway, await addUser(gateway, { email: "a@b.test", org: "bank" }));
  const sent = async () => ok(await successor.browser.get("/git/")).headers["x-user"];
  const given = await sent();
  assert.match(given, /^a_b-test_[0-9a-f]{8}$/);
  assert.equal(await username("a@b.test"), given);

  await gateway.cli(["user", "set-username", "a@b.test", "Abe"]);
  assert.equal(await sent(), "Abe");
  for (const taken of ["abe", "A_B.test", given]) {
    assert.match(await fails(gateway, ["user", "set-username", reader.email, taken]), /never given out again/);
  }
  for (const bad of ["", "a b", "ä", "a..b", "a-", "a".repeat(41)]) {
    assert.match(await fails(gateway, ["user", "set-username", reader.email, bad]), /1 to 40/);
  }
  await gateway.cli(["user", "set-username", "a@b.test", given]);
  assert.equal(await sent(), given);
});

test("a key is a Basic password only where the route says so, and never reaches the backend", async () => {
  const [{ key }, other] = [
    await newKey(gateway, owner, ["--permission", "git:read,write"]),
    await newKey(gateway, owner),
  ];
  const client = gateway.browser();
  for (const sent of [`name:${key}`, `:${key}`, `${key}:`, `Дима:${key}\n`]) {
    const { headers } = ok(await client.post("/git/push", {}, basic(sent)));
    assert.deepEqual([headers.authorization, headers["x-gateway-auth-method"]], [undefined, "api-key"]);
  }
  await refused(client.get("/bank/", basic(`name:${key}`)), 401, "UNAUTHORIZED");
  assert.equal(ok(await client.get("/open/", basic(`name:${key}`))).headers.authorization, undefined);
  const own = basic("name:the backend's password");
  assert.equal(ok(await owner.browser.get("/git/", own)).headers.authorization, own.authorization);

  await refused(owner.browser.get("/git/", basic("name:sm_dalp_0000000000000000")), 401, "INVALID_API_KEY");
  await refused(other.client.get("/git/", basic(`name:${key}`)), 401, "INVALID_API_KEY");
  // A browser that has been given the password sends it for any site.
  await refused(
    client.post("/git/push", {}, { ...basic(`name:${key}`), origin: "https://x.invalid" }),
    403,
    "INVALID_ORIGIN",
  );

  const challenge = async (path, headers) => (await client.get(path, headers)).headers.get("www-authenticate");
  for (const headers of [{}, own, basic("name:sm_dalp_wrong"), { authorization: "Basic !" }]) {
    assert.match(await challenge("/git/", headers), /^Basic realm=/);
  }
  assert.deepEqual(
    [
      await challenge("/git/", NAVIGATE),
      await challenge("/git/", { "sec-fetch-site": "same-origin" }),
      await challenge("/bank/"),
    ],
    [null, null, null],
  );
});

test("an unrouted / lists what this person can open", async () => {
  const links = async ({ browser }) =>
    Array.from(
      ok(await browser.get("/", NAVIGATE)).matchAll(/href="https:[^"]+?\d(\/[^"]*)"/g),
      ([, path]) => path,
    ).sort();
  assert.deepEqual(await links(owner), ["/bank/", "/feed", "/git/", "/kernel", "/owners/", "/twin/"]);
  assert.deepEqual(await links(reader), ["/bank/", "/feed", "/git/", "/kernel", "/twin/"]);
  assert.equal((await links(stranger)).includes("/bank/"), false);
  assert.equal((await gateway.browser().get("/", NAVIGATE)).headers.get("location"), "/auth/sign-in?redirectTo=%2F");
  await refused(owner.browser.get("/"), 404, "NO_ROUTE");
});

test("check names each mistake in these keys", async (t) => {
  const folder = await prepared(t, { server: { hosts: ["a.test", "b.test"] } });
  const route = (keys) => ({ routes: [{ path: "/**", upstream: "app", ...keys }] });
  const headers = (identity_headers) => ({ upstreams: { app: { identity_headers, headers: { "X-Fixed": "1" } } } });
  const on = (...lists) => ({ routes: lists.flatMap((hosts) => route({ hosts }).routes) });
  const clean = folder.config;
  const problems = async (changes) => {
    folder.config = clean;
    await folder.configure(changes);
    const found = (await folder.json(["check"], { check: false })).problems;
    return found
      .map(({ message, suggestion }) => `${message}; ${suggestion}`)
      .filter((text) => !/certificate/.test(text));
  };
  for (const [changes, expected] of [
    [route({ hosts: ["c.test"] }), /"c.test" is not served; list it in server.hosts/],
    [route({ hosts: ["https://a.test"] }), /without scheme or port/],
    [route({ organizations: [] }), /organizations: is empty/],
    [route({ roles: ["ownr"] }), /no role `ownr`.*owner/],
    [route({ organizations: ["bank"], access: "public" }), /checked only where access is/],
    [route({ websocket: "read" }), /write true, false or "write"/],
    [route({ websocket: "write", access: "public" }), /needs a route that checks writes/],
    [route({ websocket: "write", signing: true }), /cannot be verified/],
    [route({ basic_auth: true }), /only where a namespace is named/],
    [on(["a.test"], ["b.test"], ["b.test", "a.test"]), /is never used/],
    [headers({ "X-User": "login" }), /unknown value `login`/],
    [headers({ Content_Length: "name" }), /has a meaning of its own/],
    [headers({ "X-Gateway-Role": "name" }), /has a meaning of its own/],
    [headers({ x_fixed: "name" }), /set twice/],
    [{ roles: { minter: { token: ["read", "write"] } } }, /minter: this role can open no page/],
    [
      { ...on(["a.test"]), server: { allowed_origins: [`https://a.test:${folder.port}`] } },
      /scripts of a.test act on every/,
    ],
  ]) {
    const found = await problems(changes);
    assert.equal(found.length, 1, found.join("\n") || String(expected));
    assert.match(found[0], expected);
  }
  assert.deepEqual(await problems(on(["A.test"], "b.test", undefined)), []);
});

test("hosts beside an include hold for its routes, and doctor names what is left open to all", async (t) => {
  const own = await prepared(t, {
    server: { hosts: ["a.test"] },
    upstreams: { app: { identity_headers: { "X-User": "username" } } },
    routes: [
      { include: "api.toml", hosts: ["localhost"] },
      { path: "/**", upstream: "app" },
    ],
  });
  await writeFile(own.path("api.toml"), '[[routes]]\npath = "/api/**"\nupstream = "signer"\nsigning = true\n');
  const matched = async (host) => (await own.json(["explain", "POST", `https://${host}/api/mint`])).route.path;
  assert.deepEqual([await matched("localhost"), await matched("a.test")], ["/api/**", "/**"]);
  assert.deepEqual([await tipped(own, "every host"), await tipped(own, "every organization")], [["/**"], ["/**"]]);
});

test("these keys hold where a backend keeps the accounts, and basic_auth is refused", async (t) => {
  const identity_headers = { "X-User": "username", "X-Role": "role" };
  const config = { server: { hosts: ["127.0.0.1"] }, upstreams: { app: { identity_headers }, lab: { url: lab.url } } };
  const { gateway: own, close } = await backendMode.startInFront("1.7", { config });
  t.after(close);
  const [boss, outsider] = [await backendMode.newOwner(own), await backendMode.newOwner(own)];
  const member = await backendMode.newMember(boss);
  const routes = [
    { path: "/kernel", upstream: "lab", websocket: "write" },
    { path: "/owners", upstream: "app", roles: ["owner"] },
    { hosts: ["127.0.0.1"], path: "/**", upstream: "app", organizations: [boss.organizationId] },
  ];
  await reloaded(own, () => own.configure({ routes }));
  const there = { host: "127.0.0.1", x_user: "forged" };
  const { headers } = ok(await member.browser.get("/page", there));
  assert.deepEqual(
    [headers["x-user"], headers["x-role"], headers.x_user],
    [member.email.replace("@", "_"), "member", undefined],
  );
  await refused(member.browser.get("/page"), 404, "NO_ROUTE");
  await refused(outsider.browser.get("/page", there), 403, "FORBIDDEN");
  await refused(boss.browser.post("/page", {}, there), 403, "INVALID_ORIGIN");
  ok(await boss.browser.get("/owners"));
  await refused(member.browser.get("/owners"), 403, "FORBIDDEN");
  assert.equal((await own.json(["explain", "GET", "/kernel", "--role", "member", "--websocket"])).result, "FORBIDDEN");
  await refused(boss.browser.get("/_gateway/hand-over/start", there), 404, "NO_ROUTE");

  await own.configure({ routes: [{ path: "/**", upstream: "app", namespace: "git", basic_auth: true }] });
  assert.match(await fails(own, ["check"]), /basic_auth: takes the gateway's own keys/);
});

test("the sample role in docs/configuration.md opens pages, and writes in its namespace alone", async (t) => {
  const [, grants] = (await readFile(inCheckout("docs/configuration.md"), "utf8")).match(/^minter = (\{.*\})/m);
  const own = await started(t, { roles: { minter: JSON.parse(grants.replaceAll(/"?([\w*]+)"? =/g, '"$1":')) } });
  assert.deepEqual((await own.json(["check"])).problems, []);
  const { browser } = await newMember(own, await newOwner(own), "minter");
  ok(await browser.get("/dashboard"));
  await refused(browser.post("/dashboard"), 403, "FORBIDDEN");
  await refused(browser.post("/api/v2/tokens/1/mints"), 403, "WALLET_VERIFICATION_REQUIRED");
});

test("init --preset app writes one plain route, and init without a preset says that there is one", async (t) => {
  const own = await prepared(t);
  const init = async (...flags) => {
    await rm(own.configFile);
    return (await own.cli(["init", "--upstream", own.app.url, ...flags])).stdout;
  };
  assert.match(await init(), /--preset app/);
  assert.doesNotMatch(await init("--preset", "app"), /--preset app/);
  assert.deepEqual((await own.json(["check"])).problems, []);
  const user = await addUser(own);
  await own.cli(["org", "create", "Bank", "--owner", user.email]);
  const { route, result } = await own.json(["explain", "POST", "/api/kernels", "--user", user.email]);
  assert.deepEqual([route.path, route.signing, result], ["/**", false, "TWO_FACTOR_SETUP_REQUIRED"]);
  assert.deepEqual(await tipped(own, "WebSocket"), []);
  const { checks } = await own.json(["doctor"], { check: false });
  assert.doesNotMatch(checks.flatMap(({ findings }) => findings).join(), /wallet/);
});
