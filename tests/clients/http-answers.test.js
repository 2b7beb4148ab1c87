// What becomes of a backend's redirects, cookies, CORS and caching headers, seen by curl, nginx and Chromium.

import assert from "node:assert/strict";
import { createHash, X509Certificate } from "node:crypto";
import { mkdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { launch, Visitor } from "./support/chromium.js";
import { newOwner, signIn, startGateway, startUpstream } from "./support/index.js";
import { curl, startNginx } from "./support/neighbours.js";
import { reloaded } from "./support/operating.js";

let gateway, backend, chromium, owner, other;

/** A path for which the backend answers with these headers. */
const asking = (headers, prefix = "") => `${prefix}/?${new URLSearchParams({ headers: JSON.stringify(headers) })}`;

before(async () => {
  backend = await startUpstream(({ url }, response) => {
    const { status = 200, ...headers } = JSON.parse(new URL(url, "http://a").searchParams.get("headers") ?? "{}");
    response.writeHead(status, { "content-type": "text/html", ...headers }).end("<h1>Balance</h1>");
  });
  gateway = await startGateway(({ url }) => {
    other = url.replace("localhost", "other.localhost");
    return {
      server: { hosts: ["other.localhost"], allowed_origins: [other] },
      upstreams: {
        app: { url: backend.url },
        mounted: { url: backend.url, strip_prefix: "/app" },
        named: { url: backend.url, host: "app.internal" },
        untouched: { url: backend.url, strip_prefix: "/raw", rewrite_redirects: false },
      },
      routes: [
        { path: "/app/**", upstream: "mounted" },
        { path: "/named/**", upstream: "named" },
        { path: "/raw/**", upstream: "untouched" },
        { path: "/open/**", upstream: "app", access: "public" },
        { path: "/**", upstream: "app" },
      ],
    };
  });
  [owner, chromium] = await Promise.all([newOwner(gateway), launch()]);
});
after(async () => {
  await chromium.close();
  await gateway.close();
  backend.close();
});

async function passed(prefix, name, value) {
  return (await owner.browser.get(asking({ [name]: value }, prefix))).headers.get(name);
}

test("a backend's own addresses move under its prefix and to the public host, and no others do", async () => {
  const { url } = gateway;
  for (const [prefix, sent, expected = sent] of [
    ["/app", "/home?a=/b", "/app/home?a=/b"],
    ["/app", "/", "/app/"],
    ["/app", "/application", "/app/application"],
    ["/app", `${backend.url}/home`, `${url}/app/home`],
    ["/app", `${url.replace("https", "http")}?a`, `${url}/app/?a`],
    ["/app", "/app/home"],
    ["/app", "home"],
    ["/app", "/auth/sign-out"],
    ["/app", "https://example.test/home"],
    ["/app", "//example.test/home"],
    ["/app", "http://localhost:1/callback"],
    ["/app", "https://localhost@example.test/"],
    ["/named", "http://app.internal/named/a", `${url}/named/a`],
    ["/named", "/home"],
    ["/raw", "/home"],
  ]) {
    assert.equal(await passed(prefix, "location", sent), expected);
  }
  assert.equal(await passed("/app", "content-location", "/a.json"), "/app/a.json");
  assert.equal(await passed("/app", "refresh", "5; URL='/home'"), "5; URL=/app/home");
  assert.equal(await passed("/app", "alt-svc", 'h3=":8443"'), null);
});

test("a backend's cookies move with it, and it learns its prefix from the gateway alone", async () => {
  for (const [prefix, sent, expected = sent] of [
    ["/app", "a=b; Path=/; HttpOnly", "a=b; Path=/app; HttpOnly"],
    ["/app", "path=/c;path=/admin/", "path=/c;path=/app/admin/"],
    ["/app", "a=b; Path=/app/"],
    ["/app", "__Host-a=b; Path=/; Secure"],
    ["/named", "a=b; Domain=.app.internal; Path=/", "a=b; Path=/"],
    ["/named", "a=b; Domain=localhost"],
    ["/raw", "a=b; Path=/"],
  ]) {
    const { headers } = await owner.browser.copy().get(asking({ "set-cookie": sent }, prefix));
    assert.equal(headers.get("set-cookie"), expected);
  }
  for (const [path, prefix] of [["/app/a", "/app"], ["/a"]]) {
    await owner.browser.get(path, { "x-forwarded-prefix": "/theirs" });
    assert.equal(backend.seen.at(-1).headers["x-forwarded-prefix"], prefix);
  }
});

test("curl follows nginx's own redirect to a folder, under a prefix", async (t) => {
  const nginx = await startNginx(t, "");
  await mkdir(join(nginx.dir, "docs"));
  await writeFile(join(nginx.dir, "docs/index.html"), "the docs");
  const mount = (settings) => reloaded(gateway, () => gateway.configure({ upstreams: { mounted: settings } }));
  t.after(() => mount({ url: backend.url, host: undefined }));
  for (const host of [undefined, "files.internal"]) {
    await mount({ url: nginx.url, host });
    const { head, body } = await curl(gateway, "/app/docs", ["--location", "--cookie", owner.browser.cookieHeader]);
    assert.deepEqual([head.match(/^location: (\S+)/im)[1], body], [`${gateway.url}/app/docs/`, "the docs"]);
  }
});

test("Chromium reads an answer from an allowed origin though the backend sends CORS headers too", async () => {
  const path = asking(
    {
      "access-control-allow-origin": other,
      "access-control-allow-credentials": "true",
      "access-control-expose-headers": "x-total, X-Request-Id",
      "x-total": "7",
      vary: "Origin",
    },
    "/open",
  );
  const visitor = await Visitor.open(chromium, other, { alsoFrom: gateway.url });
  await visitor.page.goto("/open/");
  const total = await visitor.page.evaluate(
    async (address) => (await fetch(address, { credentials: "include" })).headers.get("x-total"),
    gateway.url + path,
  );
  assert.equal(total, "7");
  const { head } = await curl(gateway, path, ["-H", `origin: ${other}`]);
  assert.deepEqual([head.match(/^access-control-/gm).length, head.match(/^vary: .*/gm)], [3, ["vary: Origin"]]);
  await visitor.page.context().close();
});

test("a protected answer is private unless its backend says public", async () => {
  const modified = { "last-modified": "Mon, 01 Jan 2024 00:00:00 GMT" };
  const shared = { "cdn-cache-control": "max-age=600", "surrogate-control": "max-age=600", "x-accel-expires": "600" };
  for (const [sent, control, vary = "origin, cookie", prefix = ""] of [
    [{}, "private"],
    [modified, "private, no-cache"],
    [{ "cache-control": "max-age=600, S-MaxAge=60", ...shared }, "private, max-age=600"],
    [{ "cache-control": 'private="a, public, b", max-age=1' }, "private, max-age=1"],
    [{ "cache-control": "public, max-age=600", "set-cookie": "a=b" }, "private, max-age=600"],
    [{ "cache-control": "no-store", ...shared }, "no-store", "origin"],
    [{ "cache-control": "Public, max-age=600" }, "Public, max-age=600", "origin"],
    [{ "cache-control": "max-age=600" }, "max-age=600", "origin", "/open"],
    [{ status: 304 }, null],
  ]) {
    const { headers } = await owner.browser.copy().get(asking(sent, prefix));
    const found = ["cache-control", "vary", ...Object.keys(shared)].map((name) => headers.get(name));
    assert.deepEqual(found, [control, vary, null, null, null], JSON.stringify(sent));
  }
});

test("a caching nginx in front hands a stranger neither a protected answer nor a renewed cookie", async (t) => {
  const front = await startNginx(
    t,
    `location / { proxy_pass https://127.0.0.1:${gateway.port}; proxy_set_header Host localhost;
      proxy_cache shared; proxy_cache_valid 200 10m; proxy_ignore_headers Set-Cookie Vary; }`,
    { http: "proxy_cache_path cache keys_zone=shared:1m;" },
  );
  const strangerAfterOwner = async (headers) => {
    const address = front.url + asking(headers);
    const first = await curl(gateway, address, ["--cookie", owner.browser.cookieHeader]);
    return [first.status, /^set-cookie/im.test(first.head), (await curl(gateway, address)).status];
  };
  assert.deepEqual(await strangerAfterOwner({ "cache-control": "public, max-age=600" }), [200, false, 200]);
  for (const headers of [{}, { "cache-control": "max-age=600" }, { "x-accel-expires": "600" }]) {
    assert.deepEqual(await strangerAfterOwner(headers), [200, false, 401]);
  }

  const renew = (refresh_after) => reloaded(gateway, () => gateway.configure({ session: { refresh_after } }));
  await renew("1s");
  t.after(() => renew(undefined));
  const eager = { "cache-control": "public, max-age=600", "x-accel-expires": "600", "cdn-cache-control": "public" };
  assert.deepEqual(await strangerAfterOwner(eager), [200, true, 401]);
});

test("after signing out, Chromium shows no protected page from its cache", async (t) => {
  // Chromium caches nothing from a site whose certificate it has had to overlook.
  const { publicKey } = new X509Certificate(await readFile(gateway.path("certs/fullchain.pem")));
  const pinned = createHash("sha256")
    .update(publicKey.export({ type: "spki", format: "der" }))
    .digest("base64");
  const browser = await launch([`--ignore-certificate-errors-spki-list=${pinned}`]);
  t.after(() => browser.close());
  const user = { browser: await signIn(gateway, owner) };
  const visitor = await Visitor.open(browser, gateway.url, { user, ignoreHTTPSErrors: false });
  const paths = [{ "cache-control": "max-age=600" }, { "last-modified": "Mon, 01 Jan 2024 00:00:00 GMT" }].map((each) =>
    asking(each),
  );
  const headingInNewTab = async (path) => {
    const tab = await visitor.page.context().newPage();
    await tab.goto(path);
    return tab.getByRole("heading", { level: 1 }).textContent();
  };
  backend.seen.length = 0;
  for (const path of [...paths, paths[0]]) assert.equal(await headingInNewTab(path), "Balance");
  assert.equal(backend.seen.filter(({ url }) => url === paths[0]).length, 1, "the cache is in use");

  await visitor.page.goto(paths[0]);
  await visitor.page.goto("/auth/sign-out");
  await visitor.press("Sign out");
  await visitor.reaches("Sign in");
  for (const path of paths) assert.equal(await headingInNewTab(path), "Sign in");
});
