// Getting back to the link that led to sign-in: however long it is, and through a service worker.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";
import { useSite } from "./support/chromium.js";
import { addUser, newPassword, startGateway } from "./support/index.js";

const WORKER = `addEventListener("install", () => skipWaiting());
  addEventListener("activate", (event) => event.waitUntil(clients.claim()));
  addEventListener("fetch", (event) => event.respondWith(fetch(event.request, { signal: AbortSignal.timeout(60000) })));`;

/** Takes longer links than Node does by default, and has a service worker. */
async function backend() {
  const server = createServer({ maxHeaderSize: 65_536 }, ({ url }, response) => {
    const isWorker = url === "/assets/worker.js";
    response.writeHead(200, {
      "content-type": isWorker ? "text/javascript" : "text/html",
      "service-worker-allowed": "/",
    });
    response.end(isWorker ? WORKER : '<!doctype html><link rel="icon" href="data:,"><h1>Backend</h1>');
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { url: `http://127.0.0.1:${server.address().port}`, close: () => server.close() };
}

// Chromium registers no service worker from a site whose certificate was only waved through.
const site = useSite({ two_factor: { required: false } }, { backend, flags: ["--ignore-certificate-errors"] });

const filled = (piece, size) => `/report?q=${piece.repeat(size / piece.length)}#part`;
const [JSON_STATE, ESCAPES] = [filled("{%22a%22:[1,2]},b=c/d&", 15_000), filled("%22&", 28_000)];

async function newUser() {
  const user = await addUser(site.gateway);
  const slug = user.email.split("@")[0];
  await site.gateway.cli(["org", "create", slug, "--slug", slug, "--owner", user.email]);
  return user;
}

async function signsInTo(link, visitor, user) {
  await visitor.reaches("Sign in");
  await visitor.signIn(user);
  await visitor.reaches("Backend");
  assert.ok(visitor.page.url() === site.gateway.url + link, `ended at ${visitor.page.url().slice(0, 200)}`);
}

test("a link of 15 KB leads to the form, and then to its very bytes", async () => {
  const visitor = await site.visit(JSON_STATE);
  await signsInTo(JSON_STATE, visitor, await newUser());
  await visitor.close();
});

test("a link that fits in no query is kept by the browser, for every tab", async () => {
  const user = await newUser();
  const visitor = await site.visit(ESCAPES);
  await visitor.reaches("Sign in");
  await visitor.page.reload();
  const second = await visitor.newTab(visitor.page.url());
  for (const tab of [visitor, second]) await signsInTo(ESCAPES, tab, user);
  await visitor.page.goto("/auth/return?link=unknown");
  await visitor.reaches("Open your link again");
  await visitor.audit();
  await visitor.close(["401 /report"]);
});

test("a long link outlasts a forgotten password", async () => {
  const [user, password] = [await newUser(), newPassword()];
  const visitor = await site.visit(JSON_STATE);
  await visitor.follow("Forgot your password?");
  await visitor.submit({ "E-mail address": user.email }, "Send link");
  await visitor.page.goto((await site.mail.next(user.email, /Reset/)).link);
  await visitor.submit({ "New password": password }, "Set password");
  await visitor.follow("Sign in");
  await signsInTo(JSON_STATE, visitor, { ...user, password });
  await visitor.close();
});

test("without the gateway's pages, such a link gives up its query and not the sign-in", async (t) => {
  const bare = await startGateway({
    pages: {
      serve: false,
      sign_in: "/assets/in",
      two_factor_setup: "/assets/2",
      onboarding: "/assets/3",
      invitation: "/assets/4",
    },
  });
  t.after(() => bare.close());
  const { headers } = await bare.browser().get(ESCAPES, { "sec-fetch-mode": "navigate" });
  assert.equal(headers.get("location"), "/assets/in?redirectTo=%2Freport");
});

test("a navigation that a service worker fetches gets pages, and a script's request still gets JSON", async () => {
  const visitor = await site.visit("/assets/start");
  await visitor.page.evaluate(async () => {
    const controlled = new Promise((resolve) => navigator.serviceWorker.addEventListener("controllerchange", resolve));
    await navigator.serviceWorker.register("/assets/worker.js", { scope: "/" });
    await controlled;
  });
  const asked = { mode: "same-origin", headers: { accept: "text/html" } };
  const answer = await visitor.page.evaluate(async (init) => (await fetch("/report", init)).json(), asked);
  assert.equal(answer.code, "UNAUTHORIZED");

  assert.ok((await visitor.page.goto("/report?a=1#part")).fromServiceWorker());
  await signsInTo("/report?a=1#part", visitor, await newUser());
  await visitor.page.goto("/auth/users");
  await visitor.reaches("You do not have access");
  await visitor.close(["401 /report", "403 /auth/users"]);
});
