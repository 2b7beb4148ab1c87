// Routes in included files, and named segments.

import assert from "node:assert/strict";
import { mkdir, symlink, writeFile } from "node:fs/promises";
import { test } from "node:test";
import { ok, refused } from "./support/index.js";
import { fails, prepared, reloaded } from "./support/operating.js";
import { toToml } from "./support/toml.js";

const route = (path, rest = {}) => ({ path, upstream: "app", ...rest });
const write = (gateway, name, ...routes) => writeFile(gateway.path(name), toToml({ routes }).trimStart());
const open = { access: "public" };

test("included routes stand in the include's place and reload, and an emptied file changes nothing", async (t) => {
  const gateway = await prepared(t, { routes: [route("/a/closed"), { include: "more/a.toml" }, route("/**", open)] });
  await mkdir(gateway.path("more"));
  await write(gateway, "more/a.toml", route("/a/{id}", open), { include: "b.toml" });
  await write(gateway, "more/b.toml", route("/b/{id}/x"));
  await gateway.start();
  const browser = gateway.browser();
  await refused(browser.get("/a/closed"), 401, "UNAUTHORIZED");
  ok(await browser.get("/a/7"));
  await refused(browser.get("/b/7/x"), 401, "UNAUTHORIZED");
  ok(await browser.get("/b/7/8/x"));
  const { path, file, line } = (await gateway.json(["explain", "GET", "/b/7/x"])).route;
  assert.deepEqual([path, file, line], ["/b/{id}/x", gateway.path("more/b.toml"), 1]);

  await reloaded(gateway, () => writeFile(gateway.path("more/b.toml"), ""), "failed");
  await refused(browser.get("/b/7/x"), 401, "UNAUTHORIZED");
  await reloaded(gateway, () => write(gateway, "more/b.toml", route("/c")));
  ok(await browser.get("/b/7/x"));
  await refused(browser.get("/c"), 401, "UNAUTHORIZED");
});

test("a mistake in an included file is named with that file and its line", async (t) => {
  const gateway = await prepared(t, { routes: [{ include: "routes.toml" }] });
  assert.match(
    await fails(gateway, ["check"]),
    /gateway\.toml:\d+: error: routes\.include: .*routes\.toml cannot be read/,
  );
  await symlink("routes.toml", gateway.path("link.toml"));
  await write(gateway, "other.toml", route("/other"));
  const first = '[[routes]]\npath = "/a"\nupstream = "app"\n';
  const second = (text) => `${first}[[routes]]\n${text}\n`;
  const cases = [
    [`${first}signin = true`, /:4: .*unknown key\n.*`signing`/],
    [`${first}signing = “true”`, /:4: .*\n.*curly quotes/],
    [`${first}[roles]`, /:4: .*holds only \[\[routes\]\]/],
    [Buffer.from(`${first}# café`, "latin1"), /:4: .*not UTF-8/],
    [first + first, /:4: .*never used: \/a on line 1 of .*routes\.toml/],
    [second('include = "link.toml"'), /:5: .*includes itself/],
    [second('include = "other.toml"\n[[routes]]\ninclude = "other.toml"'), /:7: .*included twice/],
    [second('include = "other.toml"\nsigning = true'), /:6: .*no effect beside include/],
    [second('upstream = "app"\npath = "/{a}/{a}"'), /:6: .*\n.*\{a\} is there twice/],
    [second('upstream = "app"\npath = "/{a}.json"'), /:6: .*\n.*a whole segment/],
  ];
  for (const [text, message] of cases) {
    await writeFile(gateway.path("routes.toml"), text);
    assert.match(await fails(gateway, ["check"]), new RegExp(`routes\\.toml${message.source}`));
  }
  const { problems } = await gateway.json(["check"], { check: false });
  assert.deepEqual(
    problems.map(({ file, line }) => [file, line]),
    [[gateway.path("routes.toml"), 6]],
  );
});

test("a route before an include may replace its twin, but never takes wallet verification away", async (t) => {
  const gateway = await prepared(t);
  await write(gateway, "routes.toml", route("/search/{id}"), route("/mint", { signing: true, action: "write" }));
  const before = (ours) => gateway.configure({ routes: [ours, { include: "routes.toml" }] });
  await before(route("/search/*", { action: "read" }));
  await gateway.cli(["check"]);
  for (const weaker of [{}, { methods: ["POST"] }, { signing: true }]) {
    await before(route("/mint", weaker));
    assert.match(await fails(gateway, ["check"]), /routes\.toml:5: .*\/mint signs, but its twin on .* does not/);
  }
  await before(route("/search/**"));
  assert.match(await fails(gateway, ["check"]), /routes\.toml:1: .*never used/);
});
