// One sign-in for several domains, in Chromium.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { launch, startBackend, Visitor } from "./support/chromium.js";
import { RESOLVE_LOCALLY, startWithHosts } from "./support/hosts.js";
import { newOwner } from "./support/index.js";

const [HOME, GIT, LAB] = ["login.bank.test", "git.code.test", "lab.data.test"];

let chromium, backend;

before(async () => {
  [chromium, backend] = await Promise.all([launch(RESOLVE_LOCALLY), startBackend()]);
});

after(async () => {
  await chromium?.close();
  backend?.close();
});

async function visit(t, config) {
  const upstreams = { app: { url: backend.url }, git: { url: backend.url }, lab: { url: backend.url } };
  const gateway = await startWithHosts(HOME, { server: { hosts: [GIT, LAB] }, upstreams, ...config });
  t.after(() => gateway.close());
  const owner = await newOwner(gateway);
  const visitor = await Visitor.open(chromium, gateway.url, { alsoFrom: [GIT, LAB].map(gateway.at) });
  const signIn = async () => {
    await visitor.signIn(owner);
    await visitor.submit({ "Authenticator code": await owner.totp.next() }, "Verify");
    await visitor.reaches("Backend");
  };
  return { gateway, owner, visitor, page: visitor.page, signIn };
}

const status = (page, method) => page.evaluate(async (method) => (await fetch("/data", { method })).status, method);

test("one sign-in opens applications on two unrelated domains, and one sign-out closes both", async (t) => {
  const routes = [
    { hosts: [GIT], path: "/**", upstream: "git" },
    { hosts: [LAB], path: "/**", upstream: "lab" },
  ];
  const { gateway, visitor, page, signIn } = await visit(t, { routes });
  const [link, addresses] = [`${gateway.at(GIT)}/repo?tab=a%20b#line-7`, []];
  page.on("request", (request) => addresses.push(request.url()));
  await page.goto(link);
  assert.equal(new URL(page.url()).origin, gateway.url);
  await signIn();
  assert.equal(page.url(), link);

  const second = await page.context().newPage();
  await second.goto(`${gateway.at(LAB)}/notebook`);
  assert.equal(second.url(), `${gateway.at(LAB)}/notebook`);
  assert.deepEqual([await status(page, "POST"), await status(second, "POST")], [200, 200]);
  assert.equal(await page.evaluate(() => document.cookie), "");

  await page.goto(addresses.find((address) => address.includes("/finish")));
  await visitor.sees("was already used");
  await visitor.audit();
  await visitor.follow("Try again");
  await visitor.reaches("Backend");

  await page.goto(gateway.url);
  await visitor.reaches("Your applications");
  await visitor.audit();
  await visitor.follow("git");
  await visitor.reaches("Backend");

  await page.goto(`${gateway.at(GIT)}/auth/sign-out`);
  await visitor.press("Sign out");
  await visitor.reaches("Sign in");
  assert.equal(await status(second, "GET"), 401);
  for (const host of [GIT, LAB]) {
    await page.goto(gateway.at(host));
    await visitor.reaches("Sign in");
  }
  await visitor.close(["400 /_gateway/hand-over/finish"]);
});

test("a 12 KB link to another host survives the sign-in", async (t) => {
  const { gateway, visitor, page, signIn } = await visit(t, {
    routes: [{ hosts: [GIT], path: "/**", upstream: "git" }],
  });
  const link = `${gateway.at(GIT)}/long?${"a=%22&".repeat(2000)}#end`;
  await page.goto(link, { waitUntil: "commit" });
  await signIn();
  assert.equal(page.url(), link);
  await visitor.close(["401 /long"]);
});

test("a browser that opens an alias signs in by way of the public host", async (t) => {
  const { gateway, visitor, page, signIn } = await visit(t, { routes: [{ path: "/**", upstream: "app" }] });
  await page.goto(`${gateway.at(GIT)}/repo`);
  await page.waitForURL(`${gateway.url}/**`);
  await signIn();
  assert.equal(page.url(), `${gateway.at(GIT)}/repo`);
  assert.equal(await status(page, "POST"), 200);
  await visitor.close();
});
