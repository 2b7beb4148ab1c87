// wallet.js on a backend's own page, and the error pages, with all of /auth/** handed to the backend.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import { after, before, test } from "node:test";
import { launch, startBackend, Visitor } from "./support/chromium.js";
import { freePort, newOwner, pin, startGateway } from "./support/index.js";

let backend, gateway, browser;

before(async () => {
  backend = await startBackend();
  gateway = await startGateway({
    pages: { serve: false },
    upstreams: { app: { url: backend.url }, dead: { url: `http://127.0.0.1:${await freePort()}` } },
    routes: [
      { path: "/rpc/**", upstream: "app", protocol: "orpc", signing: true },
      { path: "/auth/**", upstream: "app", access: "public" },
      { path: "/dead", upstream: "dead" },
      { path: "/**", upstream: "app", signing: true },
    ],
  });
  browser = await launch();
});

after(async () => {
  await browser?.close();
  await gateway?.close();
  backend?.close();
});

async function visit(options) {
  const user = await newOwner(gateway, options);
  const visitor = await Visitor.open(browser, gateway.url, { user });
  await visitor.page.goto("/");
  /** The status and code that the page's own `fetch` ends with. */
  const send = (path) =>
    visitor.page.evaluate(async (path) => {
      const response = await fetch(new Request(path, { method: "POST", body: path }));
      return [response.status, (await response.json()).code];
    }, path);
  return { user, visitor, send };
}

const received = (path) => backend.seen.filter(({ url }) => url === path).map(({ body }) => body);

test("requests made together are approved one by one, on oRPC routes too", async () => {
  const { user, visitor, send } = await visit();
  const first = send("/rpc/one");
  await visitor.sees("POST /rpc/one");
  const second = send("/two");
  await visitor.approve(user.pin);
  assert.deepEqual(await first, [200, undefined]);
  await visitor.sees("POST /two");
  await visitor.page.keyboard.press("Escape");
  assert.deepEqual(await second, [403, "WALLET_VERIFICATION_REQUIRED"]);
  assert.deepEqual([received("/rpc/one"), received("/two")], [["/rpc/one"], []]);
  await visitor.close(["403 /rpc/one", "403 /two"]);
});

test("aborting the request closes its dialog", async () => {
  const { visitor } = await visit();
  const outcome = visitor.page.evaluate(() => {
    window.stopper = new AbortController();
    return fetch("/aborted", { method: "POST", signal: window.stopper.signal }).catch((error) => error.name);
  });
  await visitor.sees("POST /aborted");
  await visitor.page.evaluate(() => window.stopper.abort());
  assert.equal(await outcome, "AbortError");
  assert.equal(await visitor.page.getByRole("dialog").count(), 0);
  await visitor.close(["403 /aborted"]);
});

test("a mistyped PIN is not sent, and a locked wallet says for how long", async () => {
  const { user, visitor, send } = await visit();
  const outcome = send("/locked");
  await visitor.approve("123");
  await visitor.seesBeside("Wallet PIN", "Enter 6 digits.");
  for (const left of [4, 3, 2]) {
    const { code, data } = (await user.browser.post("/locked", {}, pin("000000"))).body;
    assert.deepEqual([code, data.why, data.attemptsLeft], ["WALLET_VERIFICATION_FAILED", "That PIN is wrong.", left]);
  }
  for (const tries of ["1 try left", "No tries left"]) {
    await visitor.approve("000000");
    await visitor.seesBeside("Wallet PIN", `That PIN is wrong. ${tries}`);
  }
  await visitor.approve(user.pin);
  await visitor.seesBeside("Wallet PIN", /The lock ends in \d+ minutes/);
  await visitor.press("Cancel");
  assert.deepEqual(await outcome, [429, "WALLET_LOCKED"]);
  await visitor.close(["403 /locked", "429 /locked"]);
});

test("a used code is told from a wrong one, and costs no try", async () => {
  const { browser, pin: pincode } = await newOwner(gateway);
  const { secretCodes } = await browser.api("wallet/secret-codes/generate", {}, pin(pincode));
  await browser.api("wallet/secret-codes/confirm", { stored: true });
  const attempt = async (code) => {
    const { data } = (await browser.post("/codes", {}, pin(code, "SECRET_CODES"))).body;
    return [data?.why, data?.attemptsLeft];
  };
  await attempt(secretCodes[0]);
  assert.deepEqual(await attempt(secretCodes[0]), ["That code was already used.", 5]);
  assert.deepEqual(await attempt("aaaaa-aaaaa"), ["That code is wrong.", 4]);
});

test("an empty wallet is explained, without a link to a page that is not served", async () => {
  const { visitor, send } = await visit({ pin: null });
  const outcome = send("/empty");
  await visitor.dialog("Set up your wallet first").waitFor();
  assert.equal(await visitor.page.getByRole("link").count(), 0);
  await visitor.audit();
  await visitor.press("Cancel");
  assert.deepEqual(await outcome, [403, "WALLET_VERIFICATION_REQUIRED"]);
  await visitor.close(["403 /empty"]);
});

test("a page on another allowed origin is approved through the same dialog", async (t) => {
  const [cert, key] = ["fullchain", "privkey"].map((name) => readFileSync(gateway.path(`certs/${name}.pem`)));
  const site = createServer({ cert, key }, (_, response) => {
    response.setHeader("content-type", "text/html");
    response.end(`<!doctype html><link rel="icon" href="data:,"><script src="${gateway.url}/auth/wallet.js"></script>`);
  });
  await once(site.listen(0, "127.0.0.1"), "listening");
  t.after(() => site.close().closeAllConnections());
  const origin = `https://localhost:${site.address().port}`;
  await gateway.configure({ server: { allowed_origins: [origin] } });
  await gateway.restart();

  const user = await newOwner(gateway);
  const visitor = await Visitor.open(browser, gateway.url, { user, alsoFrom: origin });
  await visitor.page.goto(origin);
  const status = visitor.page.evaluate(
    async (url) => (await fetch(url, { method: "POST", body: "afar", credentials: "include" })).status,
    `${gateway.url}/afar`,
  );
  await visitor.approve(user.pin);
  assert.equal(await status, 200);
  assert.deepEqual(received("/afar"), ["afar"]);
  await visitor.close(["403 /afar"]);
});

test("the rest of /auth/ is the backend's", async () => {
  assert.match((await gateway.browser().get("/auth/sign-in")).body, /<h1>Backend/);
});

test("an error page is styled without loading anything", async () => {
  const { visitor } = await visit();
  const response = await visitor.page.goto("/dead");
  await visitor.reaches("The service is not available");
  await visitor.sees(response.headers()["x-request-id"]);
  assert.equal(await visitor.page.locator("main").evaluate((card) => getComputedStyle(card).borderTopStyle), "solid");
  await visitor.audit();
  await visitor.close(["502 /dead"]);
});
