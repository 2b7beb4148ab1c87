// docs/recipes.md, against the real Gitea, JupyterLab and Django.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { existsSync } from "node:fs";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { launch } from "./support/chromium.js";
import { fromPage, RESOLVE_LOCALLY, Traveller } from "./support/hosts.js";
import { newMember, newOwner, ok, refused, until } from "./support/index.js";
import { newKey } from "./support/operating.js";
import { local, Recipes } from "./support/recipes.js";
import { openSocket } from "./support/streams.js";

const [GIT, LAB, SHOP] = ["git.example.com", "lab.example.org", "shop.example.net"].map(local);

let recipes, gateway, notebooks, anna, reader, stranger;

before(async () => {
  recipes = await Recipes.start();
  gateway = recipes.gateway;
  [notebooks] = await Promise.all([recipes.startJupyter(), recipes.startGitea(), recipes.startDjango()]);
  anna = await newOwner(gateway, { email: "anna@example.com", name: "Anna Müller", slug: "bank" });
  [reader, stranger] = [await newMember(gateway, anna), await newOwner(gateway)];
});

after(() => recipes?.close());

const enter = (user, host) => new Traveller(gateway, user).enter(host);
const gitKey = async (user, actions) => (await newKey(gateway, user, ["--permission", `git:${actions}`])).key;

test("the recipes pass check, and doctor has no tip about their routes", async () => {
  assert.deepEqual((await gateway.json(["check"])).problems, []);
  const { checks, advice } = await gateway.json(["doctor"], { check: false });
  assert.deepEqual(checks.find(({ id }) => id === "organizations").findings, []);
  assert.doesNotMatch(advice.join("\n"), /^\//m);
});

test("git clones and pushes with a key, a read-only member cannot push, and another organization gets nothing", async () => {
  const [clone] = recipes.blocks("sh", "Gitea").map((line) => line.trim().split(" ").slice(1));
  const [url, writing, failing] = [clone.at(-1), await gitKey(anna, "read,write"), { check: false }];
  await recipes.git(writing, ["init", "--initial-branch=main", "first"]);
  await writeFile(gateway.path("first/README"), "Balanced.\n");
  await recipes.git(writing, ["-C", "first", "add", "README"]);
  await recipes.git(writing, ["-C", "first", "commit", "-m", "Open the ledger"]);
  await recipes.git(writing, ["-C", "first", "push", url, "main"]);

  const reading = await gitKey(reader, "read");
  await recipes.git(reading, clone);
  assert.equal(await readFile(gateway.path("ledger/README"), "utf8"), "Balanced.\n");

  // Gitea itself would take both: a repository of the member's own, and the owner's push.
  const { username } = await gateway.json(["user", "show", reader.email]);
  await recipes.git(reading, ["-C", "ledger", "commit", "--allow-empty", "-m", "Cook the books"]);
  for (const [key, to] of [
    [reading, url.replace("anna_example.com", username)],
    [await gitKey(anna, "read"), url],
  ]) {
    assert.match((await recipes.git(key, ["-C", "ledger", "push", to, "main"], failing)).stderr, /403/);
  }
  const head = async (...args) => (await recipes.git(writing, args)).stdout.slice(0, 40);
  assert.equal(await head("ls-remote", url, "main"), await head("-C", "first", "rev-parse", "main"));

  await recipes.git("unused", ["-C", "ledger", "push", url.replace("//", `//anna:${writing}@`), "main"]);
  assert.equal(await head("ls-remote", url, "main"), await head("-C", "ledger", "rev-parse", "main"));

  const theirs = await recipes.git(await gitKey(stranger, "read,write"), ["ls-remote", url], failing);
  assert.match(theirs.stderr, /403/);
  assert.match((await recipes.git("wrong", ["ls-remote", url], failing)).stderr, /Authentication failed/);
});

test("Gitea knows each person by their user name, whatever they claim", async () => {
  const settings = ok(await (await enter(anna, GIT)).get("/user/settings"));
  assert.match(settings, /value="anna_example\.com"/);
  assert.match(settings, /value="Anna Müller"/);
  const posing = { "x-webauth-user": "anna_example.com", x_webauth_user: "anna_example.com" };
  assert.doesNotMatch(ok(await (await enter(reader, GIT)).get("/user/settings", posing)), /anna_example/);
});

test("an owner runs a cell in JupyterLab, and a read-only member cannot", async () => {
  const [owner, member] = [await enter(anna, LAB), await enter(reader, LAB)];
  const xsrf = async (browser) => ok(await browser.get("/lab")) && { "x-xsrftoken": browser.cookies.get("_xsrf") };
  const started = await owner.post("/api/kernels", {}, await xsrf(owner));
  assert.equal(started.status, 201);
  const channels = `/api/kernels/${started.body.id}/channels`;

  const socket = await openSocket(owner, channels, fromPage(owner));
  const header = { msg_id: randomUUID(), msg_type: "execute_request", session: randomUUID(), version: "5.3" };
  const answer = join(notebooks, "answer");
  const content = { code: `with open(${JSON.stringify(answer)}, "w") as file: file.write(str(6 * 7))`, silent: false };
  socket.send(JSON.stringify({ channel: "shell", header, parent_header: {}, metadata: {}, content }));
  await until("the cell's result", async () => existsSync(answer) && (await readFile(answer, "utf8")) === "42");
  socket.close();

  assert.equal(ok(await member.get("/api/contents/answer")).content, "42");
  assert.deepEqual(await openSocket(member, channels, fromPage(member)), { status: 403 });
  await refused(member.post("/api/kernels", {}, await xsrf(member)), 403, "FORBIDDEN");
  await refused(member.post("/api/terminals", {}, await xsrf(member)), 403, "FORBIDDEN");
});

test("Django knows each person, and keeps its admin pages to owners and admins", async () => {
  const member = await enter(reader, SHOP);
  const { username } = await gateway.json(["user", "show", reader.email]);
  assert.equal(ok(await member.get("/", { remote_user: "anna_example.com" })), `Hello ${username}`);
  await refused(member.get("/admin/"), 403, "FORBIDDEN");
  await refused(member.post("/"), 403, "FORBIDDEN");
});

test("another organization's owner gets nothing from any of the three", async () => {
  for (const [host, path] of [
    [GIT, "/explore/repos"],
    [LAB, "/api/contents"],
    [SHOP, "/"],
  ]) {
    const browser = await enter(stranger, host);
    await refused(browser.get(path), 403, "FORBIDDEN");
    assert.deepEqual(await openSocket(browser, path, fromPage(browser)), { status: 403 });
  }
});

test("in Chromium one sign-in opens all three, and their forms and cells work", async (t) => {
  const browser = await launch(RESOLVE_LOCALLY);
  t.after(() => browser.close());
  const context = await browser.newContext({ ignoreHTTPSErrors: true, locale: "en-GB" });
  context.setDefaultTimeout(90_000);
  const session = ([name, value]) => ({ name, value, url: gateway.url, secure: true, httpOnly: true });
  await context.addCookies([...anna.browser.cookies].map(session));
  const page = await context.newPage();

  await page.goto(`${gateway.at(SHOP)}/admin/auth/group/add/`);
  await page.getByLabel("Name:").fill("Auditors");
  await page.getByRole("button", { name: "Save", exact: true }).click();
  await page.getByText("was added successfully").waitFor();

  await page.goto(`${gateway.at(GIT)}/repo/create`);
  await page.locator("#repo_name").fill("minutes");
  await page.getByRole("button", { name: "Create Repository" }).click();
  await page.waitForURL("**/anna_example.com/minutes");

  await page.goto(`${gateway.at(LAB)}/lab`);
  await page.locator('.jp-LauncherCard[data-category="Notebook"]').first().click();
  await page.getByText(/\| Idle/).waitFor();
  await page.locator(".jp-Notebook .cm-content").first().fill("1234 * 2");
  await page.keyboard.press("Shift+Enter");
  await page.locator(".jp-OutputArea-output").getByText("2468").waitFor();
});
