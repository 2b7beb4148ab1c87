// Interim answers, early answers and both directions at once, with curl and Node on either side.

import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:http2";
import { request as send } from "node:https";
import { buffer, text } from "node:stream/consumers";
import { after, before, test } from "node:test";
import { startGateway, until } from "./support/index.js";
import { curl, startNginx, startNode } from "./support/neighbours.js";
import { reloaded } from "./support/operating.js";

/** More than the sockets on the way can hold. */
const LARGE = Buffer.alloc(24 << 20, "x");
const UPLOAD = ["--data-binary", "@-"];
let gateway;

before(async () => {
  gateway = await startGateway({
    routes: [
      { path: "/private/**", upstream: "app" },
      { path: "/**", upstream: "app", access: "public" },
    ],
  });
});
after(() => gateway.close());

const use = ({ url }, http2) => reloaded(gateway, () => gateway.configure({ upstreams: { app: { url, http2 } } }));

/** Runs `check` for each version of HTTP from the client, with each to a Node upstream. */
async function eachPair(t, handle, check) {
  for (const inner of [false, true]) {
    await use(await startNode(t, inner, handle), inner);
    for (const outer of ["--http1.1", "--http2"]) await check(outer, `${outer}, upstream http2 = ${inner}`);
  }
}

/** A POST that is still to be written, and a promise of its answer's body as a stream. */
function post(t, version, headers = {}) {
  if (version === "--http1.1") {
    const request = send(gateway.url, { method: "POST", headers, agent: gateway.agent });
    return { request, answer: once(request, "response").then(([response]) => response) };
  }
  const session = connect(gateway.url, { ca: gateway.ca, family: 4, maxSessionMemory: 200 });
  t.after(() => session.destroy());
  const request = session.request({ ":method": "POST", ...headers });
  return { request, answer: once(request, "response").then(() => request) };
}

test("early hints arrive before the answer, without the gateway's cookies", async (t) => {
  const hint = (_, response) => {
    response.writeEarlyHints({ link: "</a.css>; rel=preload", "set-cookie": "__Host-dalp.session_token=theirs" });
    response.end("page");
  };
  await eachPair(t, hint, async (version, pair) => {
    const { head, body } = await curl(gateway, "/", [version]);
    assert.match(head, /^HTTP\/\S+ 103[^\n]*\nlink: <\/a.css>; rel=preload\r\n\r\nHTTP\/\S+ 200/i, pair);
    assert.equal(body, "page");
    assert.match((await curl(gateway, "/", ["--http1.0", "--no-alpn"])).head, /^HTTP\/\S+ 200/);
  });
});

test("`Expect: 100-continue` gets a 100 if the body is wanted, and the refusal if not", async (t) => {
  const expect = ["-H", "expect: 100-continue", "--expect100-timeout", "100", ...UPLOAD];
  const echo = async (request, response) => response.end(await text(request));
  await eachPair(t, echo, async (version, pair) => {
    const { head, body } = await curl(gateway, "/", [version, ...expect], "hello");
    assert.deepEqual([head.match(/(?<=^HTTP\/\S+ )\d+/gm), body], [["100", "200"], "hello"], pair);
    const refused = await curl(gateway, "/private/a", [version, ...expect], "hello");
    assert.deepEqual([refused.code, refused.head.match(/(?<=^HTTP\/\S+ )\d+/gm)], [0, ["401"]], pair);
  });
  const own = await curl(gateway, "/api/auth/sign-out", ["--json", "{}", ...expect.slice(0, -2)]);
  assert.match(own.head, /^HTTP\/2 100/);
});

test("curl reads a refusal that comes before the end of its upload, the gateway's or nginx's", async (t) => {
  await use(await startNginx(t, "client_max_body_size 0; location / { return 403; }"), false);
  for (const version of ["--http2", "--http1.1"]) {
    for (const size of [20, 20, 20, 20, 20, 20, 900_000, 900_000, 5_000_000, 20_000_000]) {
      for (const [path, status] of Object.entries({ "/private/a": 401, "/a": 403 })) {
        const answer = await curl(gateway, path, [version, ...UPLOAD], LARGE.subarray(0, size));
        assert.deepEqual([answer.code, answer.status], [0, status], `${version} ${path} ${size}`);
      }
    }
  }
});

test("curl reads all of an error that Node sends in pieces during the upload", async (t) => {
  const refuse = (request, response) => {
    response.writeHead(403).write("no");
    if (request.url === "/after") request.resume().on("end", () => response.end("pe"));
    else setTimeout(() => response.end("pe"), 50);
  };
  await use(await startNode(t, false, refuse), false);
  for (const framing of [[], ["-H", "transfer-encoding: chunked"]]) {
    for (const size of [20, 900_000, 3_000_000, 20_000_000]) {
      const { code, status, body } = await curl(gateway, "/", [...framing, ...UPLOAD], LARGE.subarray(0, size));
      assert.deepEqual([code, status, body], [0, 403, "nope"], `${framing} ${size}`);
    }
  }
  const { request, answer } = post(t, "--http2", { ":path": "/after" });
  request.write("a");
  const body = text(await answer);
  request.end("b");
  assert.equal(await body, "nope");
});

test("an upstream may write much before it reads the body", async (t) => {
  const writeFirst = (request, response) =>
    response.write(LARGE, async () => response.end(`${(await buffer(request)).length}`));
  await eachPair(t, writeFirst, async (version, pair) => {
    const { request, answer } = post(t, version, { "content-length": LARGE.length });
    request.end(LARGE);
    assert.equal((await buffer(await answer)).subarray(LARGE.length).toString(), `${LARGE.length}`, pair);
  });
});

test("a client may write much before it reads the answer", async (t) => {
  const both = async (request, response) => {
    response.write(LARGE);
    response.end(`${(await buffer(request)).length}`);
  };
  await eachPair(t, both, async (version, pair) => {
    const { request, answer } = post(t, version);
    await new Promise((resolve) => request.write(LARGE, resolve));
    request.end();
    assert.equal((await buffer(await answer)).subarray(LARGE.length).toString(), `${LARGE.length}`, pair);
  });
});

test("an upstream that accepts a request early still gets all of its body", async (t) => {
  let received = 0;
  const accept = (request, response) => {
    request.on("data", (chunk) => {
      received += chunk.length;
    });
    response.end("accepted");
  };
  await eachPair(t, accept, async (version, pair) => {
    received = 0;
    const { request, answer } = post(t, version, { "content-length": 6 });
    request.write("abc");
    (await answer).pause();
    request.end("def");
    await until(`the whole body, with ${pair}`, () => received === 6, 30_000);
  });
});

test("an empty POST over HTTP/2 reaches an HTTP/1 server with a length", async (t) => {
  await use(await startNode(t, false, (request, response) => response.end(request.headers["content-length"])), false);
  assert.equal((await curl(gateway, "/", ["--http2", "-X", "POST"])).body, "0");
});
