// Routes by host, and the hand-over that carries one sign-in to all of them.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { WebSocketServer } from "ws";
import { fromPage, HOST_COOKIE, NAVIGATE, startWithHosts, Traveller } from "./support/hosts.js";
import { addUser, newOwner, ok, pin, refused, signIn, startUpstream, Totp, until } from "./support/index.js";
import { newKey } from "./support/operating.js";
import { echoed, openSocket, startStreamer } from "./support/streams.js";

const [HOME, GIT, LAB] = ["login.bank.test", "git.code.test", "lab.data.test"];
const SESSION_COOKIE = "__Host-dalp.session_token";

let gateway, owner, lab;

before(async () => {
  lab = await startStreamer();
  gateway = await startWithHosts(HOME, ({ app }) => ({
    server: { hosts: [GIT, LAB] },
    upstreams: { lab: { url: lab.url }, mounted: { url: app.url, strip_prefix: "/mounted" } },
    routes: [
      { hosts: [HOME], path: "/api/rpc/list", upstream: "app", namespace: "token", action: "read" },
      { hosts: [HOME], path: "/api/**", upstream: "app", namespace: "token", signing: true },
      { hosts: [GIT], path: "/sign/**", upstream: "signer", signing: true },
      { hosts: [LAB], path: "/socket", upstream: "lab" },
      { hosts: [LAB], path: "/mounted/**", upstream: "mounted", access: "public" },
      { hosts: [GIT, LAB], path: "/**", upstream: "app", namespace: "token" },
    ],
  }));
  new WebSocketServer({ server: gateway.app.server });
  owner = await newOwner(gateway);
});

after(async () => {
  lab?.close();
  await gateway?.close();
});

const traveller = async () => new Traveller(gateway, { browser: await signIn(gateway, owner) });
const codeFor = async (person, host) => (await person.open(`${gateway.at(host)}/page`, "finish")).next;

async function refusesCode(person, url) {
  const { status, headers, body } = await person.hop(url);
  assert.deepEqual([status, headers.getSetCookie()], [400, []]);
  assert.match(body, /INVALID_TOKEN/);
}

/** The requests that reach `app` meanwhile. */
async function reaching(action) {
  const from = gateway.app.seen.length;
  await action();
  return gateway.app.seen.slice(from);
}

test("a route is served on its own hosts only", async () => {
  const { client } = await newKey(gateway, owner);
  const status = async (host, path) => (await client.get(gateway.at(host) + path)).status;
  assert.deepEqual([await status(HOME, "/page"), await status(GIT, "/page")], [404, 200]);
  assert.equal((await client.get("/page", { host: `GIT.code.test.:${gateway.port}` })).status, 200);
  assert.equal((await client.get("/page", { "x-forwarded-host": GIT })).status, 404);
  const explained = await gateway.json(["explain", "GET", `${gateway.at(GIT)}/page`, "--user", owner.email]);
  assert.deepEqual([explained.result, explained.route.path], ["allowed", "/**"]);
  assert.equal((await gateway.json(["explain", "GET", "/page"])).result, "NO_ROUTE");
});

test("a navigation comes back to the very bytes of its address, and the backend sees no cookie of the gateway's", async () => {
  const [person, target] = [await traveller(), "/p%20q?a=1&b=x%26y;z+w&code=mine"];
  const { url, headers } = ok(await person.open(gateway.at(GIT) + target));
  assert.deepEqual([url, headers["x-gateway-email"], headers.cookie], [target, owner.email, undefined]);
  assert.equal((await person.open(`${gateway.at(LAB)}//x.invalid/`)).url, `${gateway.at(LAB)}/x.invalid/`);
  const line = await until("the audit line", async () =>
    (await gateway.audit()).find(({ event }) => event === "hand-over"),
  );
  assert.deepEqual([line.email, line.details.host], [owner.email, GIT]);
});

test("a sign-in code works once, on its host, in the browser that asked for it", async () => {
  const [person, other] = [await traveller(), await traveller()];
  const used = await codeFor(person, GIT);
  assert.equal((await person.hop(used)).next, `${gateway.at(GIT)}/page`);
  await refusesCode(person, used);

  // Each wrong showing spends the code too.
  person.on(GIT).cookies.delete(HOST_COOKIE);
  await codeFor(other, GIT);
  for (const thief of [other, new Traveller(gateway)]) {
    const code = await codeFor(person, GIT);
    await refusesCode(thief, code);
    await refusesCode(person, code);
  }
  const code = await codeFor(person, GIT);
  person.on(LAB).cookies = new Map(person.on(GIT).cookies);
  await refusesCode(person, code.replace(GIT, LAB));
  await refusesCode(person, code);
  await refusesCode(person, `${gateway.at(GIT)}/_gateway/hand-over/finish`);

  const raced = await codeFor(person, GIT);
  const answers = await Promise.all(Array.from({ length: 20 }, () => person.hop(raced)));
  assert.equal(answers.filter(({ status }) => status === 302).length, 1);

  const late = await codeFor(person, LAB);
  await person.on(HOME).api("sign-out", {});
  await refusesCode(person, late);
});

test("a reset link is no sign-in code, and is not spent by being shown as one", async () => {
  const { link } = await gateway.json(["user", "reset-link", (await addUser(gateway)).email]);
  const person = new Traveller(gateway);
  await refusesCode(person, `${gateway.at(GIT)}/_gateway/hand-over/finish?code=${link.match(/\w{43}/)[0]}`);
  assert.match((await person.open(link)).body, /Choose a new password/);
});

test("tabs that leave at once all come back", async () => {
  const person = await traveller();
  const left = await Promise.all(Array.from({ length: 2 }, (_, tab) => person.hop(`${gateway.at(GIT)}/${tab}`)));
  // Two tabs in 62 draw the same cookie name, and then only the later one holds.
  const names = new Set(left.map(({ headers }) => headers.get("set-cookie").split("=")[0]));
  const back = await Promise.all(left.map(({ next }) => person.open(next)));
  assert.equal(back.filter(({ status }) => status === 200).length, names.size);

  person.on(GIT).cookies.delete(HOST_COOKIE);
  const codes = await Promise.all(Array.from({ length: 20 }, () => codeFor(person, GIT)));
  for (const code of codes) ok(await person.open(code));
});

test("a code goes only to a served host, and only to a page that is being opened", async () => {
  const person = await traveller();
  const asking = (await person.hop(`${gateway.at(GIT)}/page`)).next;
  for (const host of ["x.invalid", HOME, `${GIT}.x.invalid`, `${GIT}:1`, `x.invalid/${GIT}`, ""]) {
    const { status, next } = await person.hop(asking.replace(`host=${GIT}`, `host=${host}`));
    assert.deepEqual([status, next], [403, null], host);
  }
  for (const address of [
    "//x.invalid",
    "/\\x.invalid",
    "https://x.invalid",
    "@x.invalid",
    ".x.invalid",
    "/%09/x.invalid",
  ]) {
    for (const url of [asking, asking.replace(/&binding=[^&]+/, "")]) {
      const landed = await person.open(url.replace("redirectTo=/page", `redirectTo=${address}`));
      assert.equal(new URL(landed.url).origin, gateway.at(GIT), address);
    }
  }
  const script = { "sec-fetch-mode": "cors", "sec-fetch-dest": "empty", "sec-fetch-site": "same-site" };
  await refused(person.on(HOME).get(asking, script), 403, "INVALID_ORIGIN");
});

test("a host's cookie is good for that host alone", async () => {
  const person = await traveller();
  const [value, session] = [
    (await person.enter(GIT)).cookies.get(HOST_COOKIE),
    person.on(HOME).cookies.get(SESSION_COOKIE),
  ];
  const send = (host, path, name, cookie) =>
    gateway.browser({ cookie: `${name}=${cookie}` }).get(gateway.at(host) + path);
  ok(await send(GIT, "/page", HOST_COOKIE, value));
  const seen = await reaching(async () => {
    for (const name of [HOST_COOKIE, SESSION_COOKIE]) {
      for (const cookie of [value, value.split(".")[0]]) {
        await refused(send(LAB, "/page", name, cookie), 401, "UNAUTHORIZED");
        await refused(send(HOME, "/api/v2/tokens", name, cookie), 401, "UNAUTHORIZED");
        await refused(send(HOME, "/api/auth/list-sessions", name, cookie), 401, "UNAUTHORIZED");
      }
      await refused(send(GIT, "/page", name, session), 401, "UNAUTHORIZED");
    }
    await refused(send(GIT, "/page", HOST_COOKIE, value.slice(0, -1)), 401, "UNAUTHORIZED");
  });
  assert.deepEqual(seen, []);
});

test("no host's script gains anything on another", async () => {
  const person = await traveller();
  const [git, home] = [await person.enter(GIT), person.on(HOME)];
  ok(await git.post("/page", {}, { origin: gateway.at(GIT), "sec-fetch-site": "same-origin" }));
  const seen = await reaching(async () => {
    for (const origin of [LAB, HOME].map(gateway.at)) {
      await refused(git.post("/page", {}, { origin, "sec-fetch-site": "same-site" }), 403, "INVALID_ORIGIN");
      assert.deepEqual(await openSocket(git, "/page", { ...fromPage(git), origin }), { status: 403 });
    }
    await refused(home.call("api-key/create", {}, { origin: gateway.at(GIT) }), 403, "INVALID_ORIGIN");
    await refused(git.call("get-session"), 404, "NOT_FOUND");
    await refused(git.call("sign-in/email", { email: owner.email, password: owner.password }), 404, "NOT_FOUND");
  });
  assert.deepEqual(seen, []);
  assert.equal((await git.get("/page", { origin: gateway.at(LAB) })).headers.get("access-control-allow-origin"), null);
  assert.equal((await person.open(`${gateway.at(GIT)}/auth/account`)).url, `${gateway.url}/auth/account`);
  assert.equal((await person.open(`${gateway.at(GIT)}/auth/sign-in?redirectTo=/page`)).url, `${gateway.at(GIT)}/page`);
  ok(await git.get("/auth/wallet.js"));
});

test("a host's cookie ends with the session, and with its secret", async () => {
  const person = await traveller();
  const [git, data] = [await person.enter(GIT), await person.enter(LAB)];
  const socket = await openSocket(data, "/socket", fromPage(data));
  assert.equal(await echoed(socket, "hello"), "hello");
  await person.on(HOME).api("sign-out", {});
  const { data: advice } = await refused(git.get("/page"), 401, "UNAUTHORIZED");
  assert.match(
    (await person.open(gateway.at(GIT) + advice.location)).url,
    /^https:\/\/login\.bank\.test:\d+\/auth\/sign-in/,
  );
  await until("the socket to close", () => socket.readyState === socket.CLOSED);

  // A copy that was taken before enrolment must not share in it.
  const user = await addUser(gateway, { org: owner.organization.slug });
  const newcomer = new Traveller(gateway, { browser: await signIn(gateway, user) });
  const stopped = await newcomer.open(`${gateway.at(GIT)}/page`);
  assert.match(stopped.body, /Set up two-factor authentication/);
  const copy = newcomer.on(GIT).copy();
  await refused(copy.get("/page"), 403, "TWO_FACTOR_SETUP_REQUIRED");
  const { totpURI } = await newcomer.on(HOME).api("two-factor/enable", { password: user.password });
  await newcomer.on(HOME).api("two-factor/verify-totp", { code: await new Totp(totpURI).next() });
  await refused(copy.get("/page"), 401, "UNAUTHORIZED");
  assert.equal(ok(await newcomer.open(stopped.url)).url, "/page");
});

test("no host is a way round another host's signing route", async () => {
  const git = await (await traveller()).enter(GIT);
  const { client } = await newKey(gateway, owner);
  const seen = await reaching(async () => {
    for (const path of ["/api/mint", "/API//mint", "/x/../api/mint", "/%61pi/mint"]) {
      await refused(git.post(path, {}, pin(owner.pin)), 403, "FORBIDDEN");
    }
    await refused(git.post("/api;x/mint"), 400, "INVALID_PATH");
    await refused(git.request("PROPPATCH", "/api/mint"), 403, "FORBIDDEN");
    await refused(client.post(`${gateway.at(LAB)}/api/mint`), 403, "FORBIDDEN");
    await refused(gateway.browser().post(`${gateway.at(LAB)}/mounted/api/mint`), 403, "FORBIDDEN");
    assert.deepEqual(await openSocket(git, "/api/mint", fromPage(git)), { status: 403 });
  });
  assert.deepEqual(seen, []);
  const explained = await gateway.json(["explain", "POST", `${gateway.at(GIT)}/api/mint`, "--user", owner.email]);
  assert.equal(explained.result, "FORBIDDEN");
  const { advice } = await gateway.json(["doctor"], { check: false });
  assert.match(advice.join(), /refuses the writes that sign there/);

  ok(await git.get("/api/mint"));
  ok(await git.post("/api/rpc/list"));
  await refused(git.post("/sign/1"), 403, "WALLET_VERIFICATION_REQUIRED");
  ok(await git.post("/sign/1", {}, pin(owner.pin)));
});

test("two spellings of one fixed host name are one service", async (t) => {
  const twins = await startWithHosts(HOME, ({ app }) => ({
    server: { hosts: [GIT] },
    upstreams: { app: { url: app.url, host: "dalp.internal" }, twin: { url: app.url, host: "DALP.internal.:3000" } },
    routes: [
      { hosts: [HOME], path: "/api/**", upstream: "app", signing: true },
      { hosts: [GIT], path: "/**", upstream: "twin", access: "public" },
    ],
  }));
  t.after(() => twins.close());
  await refused(twins.browser().post(`${twins.at(GIT)}/api/mint`), 403, "FORBIDDEN");
});

test("a further host's answers are not shown from a cache unasked, and clear no cookies", async (t) => {
  const headers = { "cache-control": "max-age=600", "clear-site-data": '"cookies", "*"' };
  const backend = await startUpstream((_, response) => response.writeHead(200, headers).end());
  const site = await startWithHosts(HOME, {
    server: { hosts: [GIT] },
    upstreams: { app: { url: backend.url } },
    routes: [{ hosts: [GIT], path: "/**", upstream: "app" }],
  });
  t.after(() => Promise.all([site.close(), backend.close()]));
  const git = await new Traveller(site, await newOwner(site)).enter(GIT);
  const answer = (await git.get("/report")).headers;
  assert.equal(answer.get("cache-control"), "private, max-age=600, no-cache");
  assert.equal(answer.get("clear-site-data"), '"cache", "storage"');
});

test("further hosts stay aliases of the public one until some route names a host", async (t) => {
  const aliased = await startWithHosts(HOME, { server: { hosts: [GIT] } });
  t.after(() => aliased.close());
  const [user, alias] = [await newOwner(aliased), new Traveller(aliased).on(GIT)];
  assert.equal((await alias.get("/page", NAVIGATE)).headers.get("location"), "/auth/sign-in?redirectTo=%2Fpage");
  await signIn(aliased, user, alias);
  // As a load balancer sends it that writes its own Host.
  ok(await alias.post("/page", {}, { origin: aliased.url }));
  await refused(alias.post("/page", {}, { origin: aliased.at(GIT) }), 403, "INVALID_ORIGIN");
  assert.equal((await alias.api("get-session")).user.email, user.email);
});
