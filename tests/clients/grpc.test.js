// grpcurl through an `http2` upstream, to a server built on grpc-js.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFile } from "node:fs/promises";
import { after, before, test } from "node:test";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import loader from "@grpc/proto-loader";
import { freePort, Gateway, newOwner, pin, until } from "./support/index.js";
import { metric, newKey } from "./support/operating.js";
import { tool } from "./support/tools.js";

const PROTO = `syntax = "proto3";
package bank;
message Note { string text = 1; }
service Ledger {
  rpc Echo(Note) returns (Note);
  rpc Fail(Note) returns (Note);
  rpc Mint(Note) returns (Note);
  rpc Away(Note) returns (Note);
  rpc Unrouted(Note) returns (Note);
  rpc Spell(Note) returns (stream Note);
  rpc Join(stream Note) returns (Note);
  rpc Chat(stream Note) returns (stream Note);
}`;
const server = new grpc.Server();
const calls = [];
let gateway, owner, key;

const LEDGER = {
  Echo(call, answer) {
    calls.push(call);
    const trailers = new grpc.Metadata();
    trailers.set("x-total", "7");
    answer(null, call.request, trailers);
  },
  Fail: (_, answer) => answer({ code: grpc.status.ALREADY_EXISTS, details: "twice" }),
  Mint: (call, answer) => LEDGER.Echo(call, answer),
  Spell(call) {
    for (const text of call.request.text) call.write({ text });
    call.end();
  },
  async Join(call, answer) {
    answer(null, { text: (await call.toArray()).map(({ text }) => text).join("") });
  },
  Chat(call) {
    calls.push(call);
    call.on("data", (note) => call.write(note)).on("end", () => call.end());
  },
};

before(async () => {
  const port = await promisify(server.bindAsync).call(server, "127.0.0.1:0", grpc.ServerCredentials.createInsecure());
  const route = (method, more) => ({ path: `/bank.Ledger/${method}`, upstream: "app", namespace: "token", ...more });
  gateway = await Gateway.create({
    upstreams: {
      app: { url: `http://127.0.0.1:${port}`, http2: true },
      away: { url: `http://127.0.0.1:${await freePort()}`, http2: true },
    },
    routes: [
      route("Mint", { signing: true }),
      route("Away", { upstream: "away" }),
      route("Spell", { action: "read" }),
      ...["Echo", "Fail", "Join", "Chat"].map((method) => route(method)),
    ],
  });
  await writeFile(gateway.path("bank.proto"), PROTO);
  server.addService(loader.loadSync(gateway.path("bank.proto"))["bank.Ledger"], LEDGER);
  await gateway.start();
  owner = await newOwner(gateway);
  key = await newKey(gateway, owner);
});
after(async () => {
  server.forceShutdown();
  await gateway.close();
});

/** A running grpcurl. `output` is all that it has printed. */
function begin(method, headers = { "x-api-key": key.key }) {
  const options = [
    ...["-v", "-max-time", "60", "-cacert", gateway.caFile, "-authority", "localhost", "-d", "@"],
    ...["-import-path", gateway.dir, "-proto", "bank.proto"],
    ...Object.entries(headers).flatMap(([name, value]) => ["-H", `${name}: ${value}`]),
  ];
  const child = spawn(tool("grpcurl"), [...options, `127.0.0.1:${gateway.port}`, `bank.Ledger/${method}`]);
  const call = {
    output: "",
    ended: once(child, "close"),
    send: (text) => child.stdin.write(`${JSON.stringify({ text })}\n`),
    texts: () => call.output.match(/(?<="text": ")[^"]*/g) ?? [],
    async finish() {
      child.stdin.end();
      await call.ended;
      return { status: call.output.match(/Code: (\w+)/)?.[1] ?? (child.exitCode === 0 ? "OK" : call.output), ...call };
    },
  };
  child.stdin.on("error", () => {});
  for (const stream of [child.stdout, child.stderr]) {
    stream.on("data", (chunk) => {
      call.output += chunk;
    });
  }
  return call;
}

function invoke(method, texts = ["a"], headers = undefined) {
  const call = begin(method, headers);
  texts.forEach(call.send);
  return call.finish();
}

test("a unary call carries its caller in, and its trailers and errors out", async () => {
  const large = "x".repeat(2_000_000);
  const { status, texts, output } = await invoke("Echo", [large]);
  assert.ok(status === "OK" && texts()[0] === large);
  assert.match(output.slice(-300), /trailers received:\nx-total: 7/);
  const { metadata } = calls.pop();
  assert.deepEqual([metadata.get("x-gateway-user-id"), metadata.get("x-api-key")], [[owner.id], []]);
  assert.match((await invoke("Fail")).output, /Code: AlreadyExists\s+Message: twice/);
});

test("calls stream from the server, from the client, and both ways at once", async () => {
  assert.deepEqual((await invoke("Spell", ["abc"])).texts(), ["a", "b", "c"]);
  assert.deepEqual((await invoke("Join", ["a", "b", "c"])).texts(), ["abc"]);
  const chat = begin("Chat");
  for (const text of ["a", "b", "c"]) {
    chat.send(text);
    await until("each answer before the next message", () => chat.texts().includes(text));
  }
  assert.equal((await chat.finish()).status, "OK");
});

test("a burst of small messages is not taken for an attack", async () => {
  const letters = "a".repeat(30_000);
  const joined = await invoke("Join", [...letters]);
  assert.ok(joined.texts()[0] === letters, joined.output.slice(-300));
});

test("a refusal is a gRPC status, and the server sees nothing", async () => {
  const reader = { "x-api-key": (await newKey(gateway, owner, ["--permission", "token:read"])).key };
  const limited = await newKey(gateway, owner);
  await gateway.cli(["key", "set-limit", limited.id, "1"]);
  await invoke("Echo", ["a"], { "x-api-key": limited.key });
  calls.length = 0;
  for (const [method, headers, expected] of [
    ["Echo", {}, /Code: Unauthenticated\s+Message: UNAUTHORIZED: \w/],
    ["Chat", {}, /Code: Unauthenticated/],
    ["Echo", reader, /Code: PermissionDenied/],
    ["Echo", { "x-api-key": limited.key }, /retry-after: \d+.*Code: ResourceExhausted/s],
    ["Mint", { cookie: owner.browser.cookieHeader }, /Message: \w*(WALLET|VERIFICATION)\w*: /],
    ["Unrouted", undefined, /Code: Unimplemented/],
    ["Away", undefined, /Code: Unavailable\s+Message: BAD_GATEWAY/],
  ]) {
    assert.match((await invoke(method, ["a"], headers)).output, expected);
  }
  assert.deepEqual(calls, []);
  assert.equal(await metric(gateway, 'responses_total{class="5xx",route="/bank.Ledger/Away"}'), 1);
  assert.equal((await invoke("Spell", ["a"], reader)).status, "OK");
});

test("a signing call takes the wallet value as metadata, and gets its own proof", async () => {
  const { status } = await invoke("Mint", ["a"], { cookie: owner.browser.cookieHeader, ...pin(owner.pin) });
  assert.equal(status, "OK");
  const [token] = calls.pop().metadata.get("x-gateway-token");
  const { wallet, htu } = JSON.parse(Buffer.from(token.split(".")[1], "base64url").toString());
  assert.deepEqual([wallet, htu], ["PINCODE", "/bank.Ledger/Mint"]);
});

test("a revocation ends an open call with a status, and cancels it at the server", async () => {
  const doomed = await newKey(gateway, owner);
  const chat = begin("Chat", { "x-api-key": doomed.key });
  chat.send("a");
  await until("an answer", () => chat.texts().length > 0);
  await gateway.cli(["key", "revoke", doomed.id]);
  await until("the server's end to be cancelled", () => calls.at(-1).cancelled);
  assert.equal((await chat.finish()).status, "Unauthenticated");
});
