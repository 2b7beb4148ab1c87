// Seeded odd requests go through the gateway. From each that passes, real backends must read the facts in its audit line.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, before, test } from "node:test";
import { OpenAPIHandler } from "@orpc/openapi/node";
import { os } from "@orpc/server";
import { RPCHandler } from "@orpc/server/node";
import { parseUnits } from "viem";
import { z } from "zod";
import { newOwner, startGateway } from "./support/index.js";
import { inCheckout, run } from "./support/operating.js";
import { tool } from "./support/tools.js";

const CASES = process.env.SOAK === "long" ? 10_000 : 700;
let state = Number(process.env.SOAK_SEED ?? 1);
const random = () => {
  state = (state * 48271) % 2147483647;
  return state / 2147483647;
};
const pick = (values) => values[Math.floor(random() * values.length)];
const mostly = (usual, odd) => pick(random() < 0.8 ? usual : odd);

const amount = () =>
  mostly(
    ['"5"', '"12.50"', "7", "0.1", `"${2n ** 200n}"`, '["100",2]', '"\\u0035"', "9007199254740992"],
    ['"1e3"', "1e3", '"0x10"', "true", '"-1"', '" 5"', '"1_0"', "9007199254740993", "0.10000000000000000001", "[[5]]"],
  );
const payee = () => mostly(['"0xAb"', '"Bob"', '["0xCd"]', '"\\u0042ob"'], ['"Bob "', '"\\ud800"', "null", "{}", "12"]);
const TWINS = ["Amount", "\\u0061mount", "TO", "token", "Token", "to\u212Aen", "tran\u017Ffers", "__proto__", "json"];
const WAYS = ['"amount"', '"amount",0', '"to"', '"memo"', '"token"', '"transfers",0,"amount"', '"transfers","0"'];
const QUERIES = ["?amount=9", "?to=Eve", "?token=X", "?transfers[0][amount]=9", '?data={"json":{}}', "?page=2"];

function payment(more = []) {
  const twin = `"${pick(TWINS)}":${pick([amount(), payee(), '{"amount":"9"}', '[{"amount":"9","to":"Eve"}]'])}`;
  const members = [`"amount":${amount()}`, `"to":${payee()}`, ...more];
  members.splice(Math.floor(random() * 3), 0, mostly(['"memo":"1"'], [twin]));
  return `{${members.join(",")}}`;
}

function input(more = []) {
  const many = `"transfers":[${payment()},${payment()}]`;
  return pick([payment(more), payment(more), `{${[many, ...more]}}`, payment([many, ...more])]);
}

let gateway;
let server;
let client;

before(async () => {
  // As lenient as real schemas are: `true` is 1, and "0x10" is 16.
  const decimal = z.union([z.string().regex(/^\d+(\.\d+)?$/), z.bigint(), z.coerce.number()]).transform(String);
  const oneOrMany = (one) => z.union([z.array(one), one.transform((it) => [it])]).nullish();
  const paid = z.object({ amount: oneOrMany(decimal), to: oneOrMany(z.coerce.string()) });
  const pay = os
    .route({ method: "POST", path: "/tokens/{token}/pay" })
    .input(paid.extend({ token: z.coerce.string(), transfers: z.array(paid).nullish() }))
    .handler(({ input }) => {
      const all = (name) => [input, ...(input.transfers ?? [])].flatMap((it) => it[name] ?? []);
      return { amounts: all("amount"), to: all("to"), token: input.token };
    });
  const [rest, rpc] = [new OpenAPIHandler({ pay }), new RPCHandler({ pay })];
  server = createServer((request, response) =>
    request.url.startsWith("/rpc")
      ? rpc.handle(request, response, { prefix: "/rpc" })
      : rest.handle(request, response, { prefix: "/api" }),
  );
  server.keepAliveTimeout = 0;
  await once(server.listen(0, "127.0.0.1"), "listening");

  const facts = {
    asset: "{token}",
    amount: ["/amount", "/transfers/*/amount"],
    destination: ["/to", "/transfers/*/to"],
  };
  const route = { upstream: "orpc", namespace: "token", signing: true, facts };
  gateway = await startGateway({
    upstreams: { orpc: { url: `http://127.0.0.1:${server.address().port}` } },
    api_keys: { rate_limit: 1_000_000 },
    routes: [
      { ...route, path: "/api/tokens/{token}/pay" },
      { ...route, path: "/rpc/pay", protocol: "orpc" },
    ],
    lists: { barred: ["Mallory"] },
    rules: [
      { name: "needs-amounts", total_over: { amount: `${2n ** 256n}`, per: "1h" }, effect: "deny" },
      { name: "needs-payees", destination_in: "barred", effect: "deny" },
    ],
  });
  const owner = await newOwner(gateway);
  client = gateway.browser({ "x-api-key": (await gateway.json(["key", "create", "--user", owner.email])).key });
});
after(async () => {
  await gateway?.close();
  server.close();
});

/** Those of `requests` that passed, each with the gateway's `facts` and what the oRPC server `read`. */
async function passing(requests) {
  const answers = [];
  const send = async () => {
    for (let request = requests.pop(); request; request = requests.pop()) {
      const headers = { "content-type": "application/json" };
      const response = await client.fetch(request.target, { method: "POST", headers, body: request.body });
      const json = await response.json();
      assert.ok([200, 400].includes(response.status), `${request.body} got ${JSON.stringify(json)}`);
      answers.push({ ...request, id: response.headers.get("x-request-id"), read: response.ok && (json.json ?? json) });
    }
  };
  await Promise.all(Array.from({ length: 8 }, send));
  const lines = (await gateway.audit()).filter(({ event }) => event === "signing_request");
  const facts = new Map(lines.map((line) => [line.request_id, line.details.facts]));
  return answers.filter(({ id }) => facts.has(id)).map((answer) => ({ ...answer, facts: facts.get(answer.id) }));
}

/** A backend may refuse a request, but must take enough of them for this to mean something. */
function assertAgreement(reader, requests) {
  const taken = requests.filter(({ read }) => read);
  assert.ok(taken.length > CASES / 10, `${reader} took only ${taken.length}`);
  const meaning = (amounts, names, asset) => [
    amounts.reduce((sum, it) => sum + parseUnits(it, 40), 0n),
    new Set(names),
    asset,
  ];
  for (const { target, body, facts, read } of taken) {
    assert.deepEqual(
      meaning(read.amounts, read.to, read.token ?? "EURD"),
      meaning([facts.amount], facts.destinations, facts.asset),
      `${reader} differs on ${target} ${body}`,
    );
  }
}

test("oRPC with zod, Python and Go read the gateway's facts from every REST request that passes", async () => {
  const request = () => ({
    target: `/api/tokens/${pick(["EURD", "%45URD"])}/pay${mostly([""], QUERIES)}`,
    body: input(),
  });
  const passed = await passing(Array.from({ length: CASES }, request));
  assertAgreement("oRPC", passed);
  const readers = [
    ["python3", inCheckout("tests/clients/readers/reader.py")],
    [tool("go"), "run", inCheckout("tests/clients/readers/reader.go")],
  ];
  for (const [program, ...args] of readers) {
    const lines = passed.map(({ body }) => `${body}\n`).join("");
    const { stdout } = await run(program, args, { input: lines, env: { CGO_ENABLED: "0", GOTOOLCHAIN: "local" } });
    const read = stdout.trim().split("\n");
    assert.equal(read.length, passed.length);
    assertAgreement(
      program,
      passed.map((it, at) => ({ ...it, read: JSON.parse(read[at]) })),
    );
  }
});

test("oRPC reads the gateway's facts from every RPC call that passes, whatever its meta", async () => {
  const entry = () => `[${pick([0, 0, 0, 1, 2, 3, 4, 5, 6, 7])},${pick(WAYS)}]`;
  const request = () => {
    const meta = pick(["", ',"meta":[]', `,"meta":[${entry()}]`, `,"meta":[${mostly([entry()], ["[6]", '["0"]'])}]`]);
    return { target: `/rpc/pay${mostly([""], QUERIES)}`, body: `{"json":${input(['"token":"EURD"'])}${meta}}` };
  };
  const big = { target: "/rpc/pay", body: '{"json":{"token":"EURD","amount":"5","to":"Bob"},"meta":[[0,"amount"]]}' };
  const passed = await passing([big, ...Array.from({ length: 2 * CASES }, request)]);
  assert.ok(passed.some(({ body, read }) => body === big.body && read));
  assertAgreement("oRPC", passed);
});
