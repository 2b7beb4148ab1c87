// API keys that are bound to addresses or to a public key, signed for by an outside RFC 9421 library.

import assert from "node:assert/strict";
import { createHash, generateKeyPairSync, randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdir, readFile, rename, rm, rmdir, symlink, writeFile } from "node:fs/promises";
import { request } from "node:https";
import { after, before, test } from "node:test";
import { createSigner, httpbis } from "http-message-signatures";
import * as backend from "./support/backend-mode.js";
import { startCluster } from "./support/cluster.js";
import { newOwner, ok, pin, refused, startGateway, until } from "./support/index.js";
import { fails, inCheckout, newKey, run, started } from "./support/operating.js";
import { startPostgres } from "./support/postgres.js";
import { echoed, openSocket, startStreamer } from "./support/streams.js";

const [MINT, TOKENS, NOTES] = ["/api/v2/tokens/1/mints", "/api/v2/tokens/all", "/notes/new"];
const FIELDS = ["@method", "@authority", "@path", "@query"];
const WRITE = { permissions: { token: ["read", "write"] } };

let gateway, owner, streamer;

before(async () => {
  streamer = await startStreamer();
  const token = { upstream: "app", namespace: "token" };
  gateway = await startGateway({
    server: { trusted_proxies: ["127.0.0.1"] },
    session: { fresh_for: "1h" },
    limits: { signing_body_size: "64KiB" },
    upstreams: { streamer: { url: streamer.url } },
    routes: [
      { ...token, path: "/api/v2/tokens/*/mints", methods: ["POST"], upstream: "signer", signing: true },
      { ...token, path: "/api/v2/tokens/**" },
      { ...token, path: "/notes/**", basic_auth: true },
      { ...token, path: "/socket", upstream: "streamer" },
    ],
  });
  owner = await newOwner(gateway);
});
after(async () => {
  await gateway.close();
  streamer.close();
});

const pem = (key, type = "spki") => key.export({ type, format: "pem" });
const digestOf = (body, bits = 256) => `sha-${bits}=:${createHash(`sha${bits}`).update(body).digest("base64")}:`;
const create = (settings) => owner.browser.api("api-key/create", { ...WRITE, ...settings }, pin(owner.pin));
const from = (address) => ({ "x-forwarded-for": address });
const invalid = async (answer, message) =>
  assert.match((await refused(answer, 401, "INVALID_SIGNATURE")).message, message);

/** `sign` gives the headers of a request to `site`. Its options change what is signed. */
function newPair(algorithm = "ed25519") {
  const { publicKey, privateKey } =
    algorithm === "ed25519" ? generateKeyPairSync("ed25519") : generateKeyPairSync("ec", { namedCurve: "P-256" });
  const sign = async (site, method, path, json, { fields, values, headers, params } = {}) => {
    const digest = json === undefined ? {} : { "content-digest": digestOf(JSON.stringify(json)) };
    const config = {
      key: createSigner(privateKey, algorithm, "any id"),
      fields: fields ?? [...FIELDS, ...Object.keys(digest)],
      params: params ?? ["keyid", "alg", "created", "expires", "nonce"],
      paramValues: { nonce: randomUUID(), ...values },
    };
    const request = { method, url: site.url + path, headers: { ...digest, ...headers } };
    return (await httpbis.signMessage(config, request)).headers;
  };
  const send = async (client, method, path, json, options) =>
    client.request(method, path, json, await sign(client.gateway, method, path, json, options));
  return { publicKey: pem(publicKey), privateKey: pem(privateKey, "pkcs8"), sign, send };
}

async function newSignedKey(algorithm) {
  const pair = newPair(algorithm);
  const { id, key } = await create({ publicKey: pair.publicKey });
  return { ...pair, id, key, client: gateway.browser({ "x-api-key": key }) };
}

async function saved(site, { publicKey }) {
  await writeFile(site.path("client.pub"), publicKey);
  return ["--public-key", site.path("client.pub")];
}

test("a key works only from its addresses, wherever it is taken", async () => {
  const { id, key, allowedIps } = await create({
    allowedIps: [" 203.0.113.7", "::ffff:10.0.0.0/104", "2001:DB8::/32"],
  });
  assert.deepEqual(allowedIps, ["203.0.113.7", "10.0.0.0/8", "2001:db8::/32"]);
  await gateway.cli(["key", "set-limit", id, "8"]);
  const client = gateway.browser({ "x-api-key": key });
  const ways = [
    (headers) => client.post(MINT, {}, headers),
    (headers) => gateway.browser().get(TOKENS, { authorization: `Bearer ${key}`, ...headers }),
    (headers) => gateway.browser().get(NOTES, { authorization: `Basic ${btoa(`any:${key}`)}`, ...headers }),
    (headers) => client.get("/api/auth/get-session", headers),
    (headers) => client.get("/_gateway/api/freeze", headers),
  ];
  const seen = () => gateway.app.seen.length + gateway.signer.seen.length;
  const before = seen();
  for (const address of ["203.0.113.8", "11.0.0.1", "2001:db9::1", "10.0.0.1, 192.0.2.1"]) {
    for (const way of ways) await refused(way(from(address)), 403, "ADDRESS_NOT_ALLOWED");
  }
  assert.equal((await openSocket(client, "/socket")).status, 403);
  assert.equal(seen(), before);
  await until("a line that names the key", async () =>
    (await gateway.audit()).some((line) => line.result === "ADDRESS_NOT_ALLOWED" && line.details.key === id),
  );

  for (const way of ways) ok(await way(from("203.0.113.7")));
  for (const address of ["10.9.8.7", "::ffff:10.0.0.1", "2001:db8:1::1"]) ok(await ways[1](from(address)));
  await refused(ways[1](from("10.0.0.1")), 429, "RATE_LIMITED");
});

for (const algorithm of ["ed25519", "ecdsa-p256-sha256"]) {
  test(`a key with a public key for ${algorithm} needs a signature, wherever it is taken`, async () => {
    const { id, key, client, send, sign } = await newSignedKey(algorithm);
    const body = { to: "Дима" };
    const basic = gateway.browser({ authorization: `Basic ${btoa(`any:${key}`)}` });
    const requests = [
      [client, "GET", `${TOKENS}?b=%20&a`],
      [client, "GET", "/api/v2/tokens/%61ll"],
      [client, "POST", MINT, body],
      [client, "DELETE", NOTES],
      [basic, "PUT", NOTES, body],
      [client, "GET", "/api/auth/get-session"],
      [client, "GET", "/_gateway/api/freeze"],
    ];
    await gateway.cli(["key", "set-limit", id, `${requests.length + 1}`]);
    for (const [sender, ...request] of requests) {
      await invalid(sender.request(...request), /needs a signature/);
      await invalid(newPair(algorithm).send(sender, ...request), /does not verify/);
      ok(await send(sender, ...request), request.join());
    }
    assert.deepEqual(
      [gateway.signer.seen.at(-1).body, gateway.app.seen.at(-1).body],
      Array(2).fill(JSON.stringify(body)),
    );

    assert.equal((await openSocket(client, "/socket")).status, 401);
    const opener = gateway.browser({ ...client.headers, ...(await sign(gateway, "GET", "/socket")) });
    const socket = await openSocket(opener, "/socket");
    assert.equal(await echoed(socket, "hello"), "hello");
    socket.terminate();
    await refused(send(client, "POST", MINT, body), 429, "RATE_LIMITED");
  });
}

test("a request that differs from what was signed is refused, and nothing of it is forwarded", async () => {
  const { client, send, sign } = await newSignedKey();
  const [body, other] = [{ amount: "1" }, { amount: "9" }];
  const shifted = (seconds) => new Date(Date.now() + seconds * 1000);
  const before = gateway.app.seen.length + gateway.signer.seen.length;
  for (const path of [MINT, NOTES]) {
    const signed = () => sign(gateway, "POST", path, body);
    const sent = (options) => send(client, "POST", path, body, options);
    await invalid(client.post(path, other, await signed()), /does not match Content-Digest/);
    await invalid(client.request("POST", path, undefined, await signed()), /does not match Content-Digest/);
    const swapped = { ...(await signed()), "content-digest": digestOf(JSON.stringify(other)) };
    await invalid(client.post(path, other, swapped), /does not verify/);
    await invalid(client.post(`${path}?to=thief`, body, await signed()), /does not verify/);
    await invalid(client.post(path.replace(/1|new/, "2"), body, await signed()), /does not verify/);
    await invalid(client.request("PUT", path, body, await signed()), /does not verify/);
    await invalid(
      client.post(path, body, await sign({ url: "https://localhost:1" }, "POST", path, body)),
      /not verify/,
    );
    await invalid(sent({ fields: FIELDS }), /body is not signed/);
    for (const left of FIELDS) {
      await invalid(sent({ fields: [...FIELDS.filter((name) => name !== left), "content-digest"] }), /too little/);
    }
    await invalid(sent({ headers: { "content-digest": "md5=:AAAA:" } }), /no digest that is known/);
    await invalid(sent({ fields: [...FIELDS, "content-digest;sf"] }), /cannot be read/);
    await invalid(sent({ values: { created: shifted(-65) } }), /too old/);
    await invalid(sent({ values: { created: shifted(55) } }), /future/);
    await invalid(sent({ values: { expires: shifted(-2) } }), /too old/);
    await invalid(sent({ values: { alg: "hmac-sha256" } }), /another algorithm/);
    await invalid(sent({ params: ["created"] }), /needs a nonce/);
    await invalid(sent({ values: { nonce: "n".repeat(257) } }), /needs a nonce/);
    await invalid(sent({ params: ["nonce"] }), /needs `created`/);
    await invalid(client.post(path, body, { ...(await signed()), Signature: "sig=:" }), /malformed/);
    await refused(send(client, "POST", path, "x".repeat(70_000)), 413, "PAYLOAD_TOO_LARGE");
  }
  assert.equal(gateway.app.seen.length + gateway.signer.seen.length, before);

  const headers = { "content-digest": digestOf(JSON.stringify(body), 512), "x-note": "a" };
  const fields = ["x-note", "@method", "@target-uri", "@scheme", "@request-target", "content-digest"];
  const foreign = await newPair().sign(gateway, "POST", `${MINT}?a=b`, body, { headers });
  ok(await send(client, "POST", `${MINT}?a=b`, body, { fields, headers: foreign, values: { created: shifted(20) } }));
});

test("the snippet in docs/bound-keys.md signs, over HTTP/1.1, and curl repeats a read over HTTP/2", async () => {
  const { key, privateKey, sign } = await newSignedKey();
  const snippet = (await readFile(inCheckout("docs/bound-keys.md"), "utf8")).split("```js\n")[1].split("```")[0];
  const call = (...rest) =>
    `console.log((await signedFetch(...${JSON.stringify([key, privateKey, ...rest])})).status);\n`;
  await symlink(inCheckout("tests/clients/node_modules"), gateway.path("node_modules"));
  await writeFile(
    gateway.path("client.mjs"),
    snippet + call("GET", gateway.url + TOKENS) + call("POST", gateway.url + MINT, "{}"),
  );
  const env = { NODE_EXTRA_CA_CERTS: gateway.caFile };
  assert.equal((await run(process.execPath, [gateway.path("client.mjs")], { env })).stdout, "200\n200\n");

  const headers = Object.entries({ "x-api-key": key, ...(await sign(gateway, "GET", TOKENS)) });
  const flags = [
    "-s",
    "--noproxy",
    "*",
    "--http2",
    "--cacert",
    gateway.caFile,
    "-o",
    "/dev/null",
    "-w",
    "%{http_version} %{http_code}",
  ];
  const args = [...flags, ...headers.flatMap(([name, value]) => ["-H", `${name}: ${value}`]), gateway.url + TOKENS];
  assert.deepEqual([(await run("curl", args)).stdout, (await run("curl", args)).stdout], ["2 200", "2 200"]);
});

test("loosening a binding takes the wallet, tightening closes streams, and rotation keeps it", async () => {
  const [{ publicKey, send }, { id: keyId, key }] = [newPair(), await create({ permissions: { token: ["read"] } })];
  const update = (change, headers) => owner.browser.call("api-key/update", { keyId, ...change }, headers);
  const socket = await openSocket(gateway.browser({ "x-api-key": key }), "/socket");
  ok(await update({ allowedIps: ["127.0.0.0/8"] }));
  await until("the stream's end", () => socket.readyState === socket.CLOSED);
  ok(await update({ allowedIps: ["127.0.0.1"], publicKey: `\ufeff${publicKey.replaceAll("\n", "\r\n")}` }));
  ok(await update({ name: "renamed", allowedIps: ["127.0.0.1/32"], publicKey }));
  const looser = [
    { allowedIps: null },
    { allowedIps: [] },
    { allowedIps: ["127.0.0.0/31"] },
    { allowedIps: ["127.0.0.1", "::1"] },
    { publicKey: null },
    { publicKey: newPair().publicKey },
  ];
  for (const change of looser) await refused(update(change), 403, "WALLET_VERIFICATION_REQUIRED");

  const rotated = await owner.browser.api("api-key/rotate", { keyId, overlap: 600 });
  assert.deepEqual([rotated.allowedIps, rotated.publicKey], [["127.0.0.1"], publicKey]);
  const clients = [key, rotated.key].map((secret) => gateway.browser({ "x-api-key": secret }));
  for (const client of clients) {
    await invalid(client.get(TOKENS), /needs a signature/);
    ok(await send(client, "GET", TOKENS));
  }
  const opened = ok(await update({ allowedIps: null, publicKey: null }, pin(owner.pin)));
  assert.deepEqual([opened.allowedIps, opened.publicKey], [[], null]);
  ok(await clients[1].get(TOKENS, from("192.0.2.1")));
  const [change] = (await gateway.audit()).findLast(({ event }) => event === "api-key/update").details.changes;
  assert.deepEqual(change.from, { allowed_ips: ["127.0.0.1"], public_key: publicKey });
});

test("a signed request whose empty body ends after its key is deleted is not forwarded", async () => {
  const { id, key, sign } = await newSignedKey();
  const signed = await sign(gateway, "DELETE", NOTES);
  const headers = { ...signed, "x-api-key": key, "transfer-encoding": "chunked", expect: "100-continue" };
  const held = request(gateway.url + NOTES, { method: "DELETE", headers, agent: gateway.agent });
  await once(held, "continue");
  await owner.browser.api("api-key/delete", { keyId: id });
  const [answer] = await once(held.end(), "response");
  assert.equal(answer.resume().statusCode, 401);
});

test("an address or a public key that is none is refused by name", async () => {
  const { publicKey, privateKey } = newPair("ecdsa-p256-sha256");
  const offCurve = Buffer.from(publicKey.replace(/-----.*|\n/g, ""), "base64").fill(1, 60);
  const cases = [
    ...["", "example.com", "10.0.0.1/8", "010.0.0.1", "1.2.3.4/33", "1.2.3.4, 5.6.7.8"].map((one) => ({
      allowedIps: [one],
    })),
    { allowedIps: "127.0.0.1" },
    { allowedIps: Array.from({ length: 101 }, (_, at) => `10.0.0.${at}`) },
    ...["", "ssh-ed25519 AAAA", privateKey, publicKey + publicKey, publicKey.slice(0, 80)].map((one) => ({
      publicKey: one,
    })),
    { publicKey: offCurve.toString("base64") },
    { publicKey: pem(generateKeyPairSync("ec", { namedCurve: "P-384" }).publicKey) },
    { publicKey: pem(generateKeyPairSync("x25519").publicKey) },
  ];
  for (const settings of cases) {
    const { data, message } = await refused(owner.browser.call("api-key/create", settings), 400, "VALIDATION_ERROR");
    assert.deepEqual([data.field], Object.keys(settings));
    assert.ok(!message.includes(privateKey.split("\n")[1]));
  }
});

test("the commands bind a key, and only tighten it while the trail is down", async (t) => {
  const site = await started(t);
  const [pair, user] = [newPair(), await newOwner(site)];
  const { id, client } = await newKey(site, user, ["--allowed-ips", "127.0.0.0/8,::1", ...(await saved(site, pair))]);
  const bind = (...flags) => site.json(["key", "bind", id, ...flags]);
  assert.deepEqual(await bind(), { id, allowedIps: ["127.0.0.0/8", "::1"], publicKey: pair.publicKey });
  assert.match((await site.cli(["explain", "GET", TOKENS, "--key", id])).stdout, /from 127.0.0.0\/8, ::1, signed/);
  await invalid(client.get(TOKENS), /needs a signature/);
  await bind("--no-public-key");
  ok(await client.get(TOKENS));

  await rename(site.path("audit.jsonl"), site.path("audit.jsonl.1"));
  await mkdir(site.path("audit.jsonl"));
  await bind("--allowed-ips", "127.0.0.2");
  // No proxy is trusted here, so the header counts for nothing.
  await refused(client.get(TOKENS, from("127.0.0.2")), 403, "ADDRESS_NOT_ALLOWED");
  assert.match(await fails(site, ["key", "bind", id, "--any-address"]), /audit log/);
  await rmdir(site.path("audit.jsonl"));
});

test("a signed write works once, across nodes, a crash and a restore", async (t) => {
  const postgres = await startPostgres();
  const nodes = await startCluster((await postgres.database()).url, 2);
  t.after(() => Promise.all(nodes.map((node) => node.close())).then(() => postgres.stop()));
  const [pair, [first]] = [newPair(), nodes];
  const { key } = await newKey(first, await newOwner(first), await saved(first, pair));
  await first.cli(["backup", first.path("backup")]);
  const signed = {
    "x-api-key": key,
    ...(await pair.sign(first, "POST", MINT, {}, { values: { created: new Date(Date.now() + 25_000) } })),
  };
  const send = (node) => node.browser().post(MINT, {}, signed);
  const answers = await Promise.all(Array.from({ length: 20 }, (_, at) => send(nodes[at % 2])));
  assert.deepEqual(answers.map(({ status }) => status).sort(), [200, ...Array(19).fill(401)]);
  await first.restart("SIGKILL");
  await invalid(send(first), /nonce was used/);

  await first.stop();
  await first.configure({ store: { url: undefined } });
  await rm(first.path("data"), { recursive: true });
  await first.cli(["restore", first.path("backup")]);
  await first.start();
  await invalid(send(first), /just restored/);
  assert.equal(nodes.flatMap((node) => node.signer.seen).length, 1);
  const client = first.browser({ "x-api-key": key });
  const later = async () => pair.send(client, "POST", MINT, {}, { values: { created: new Date(Date.now() + 30_000) } });
  await until("a new write", async () => (await later()).status === 200);
});

test("the command binds a backend's key by its id, also on the backend's own account API", async (t) => {
  const { dalp, gateway: site, close } = await backend.startInFront("1.7");
  t.after(close);
  const [pair, person] = [newPair(), await backend.newOwner(site)];
  const [{ id, key, client }, unbound] = [await backend.newKey(dalp, person), await backend.newKey(dalp, person)];
  const paths = ["/api/v2/tokens", "/api/auth/get-session", "/_gateway/api/freeze"];
  for (const path of paths) ok(await client.get(path));

  assert.match(await fails(site, ["key", "bind", key, "--allowed-ips", "192.0.2.1"]), /give the key's id/);
  await site.cli(["key", "bind", id, "--allowed-ips", "192.0.2.1"]);
  for (const path of paths) await refused(client.get(path), 403, "ADDRESS_NOT_ALLOWED");
  await site.cli(["key", "bind", id, "--any-address", ...(await saved(site, pair))]);
  for (const path of paths) {
    await invalid(client.get(path), /needs a signature/);
    ok(await pair.send(client, "GET", path));
    ok(await unbound.client.get(path));
  }
  ok(await pair.send(client, "POST", backend.MINT, { amount: "5" }));
  const asking = ["POST", "/api/auth/organization/has-permission"];
  const question = { organizationId: person.organizationId, permissions: { member: ["create"] } };
  ok(await pair.send(client, ...asking, question));
  await invalid(client.request(...asking, {}, await pair.sign(site, ...asking, question)), /does not match/);
  await site.cli(["key", "bind", id, "--no-public-key"]);
  ok(await client.get(paths[0]));
});
