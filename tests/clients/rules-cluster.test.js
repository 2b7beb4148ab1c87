// One total, shared by three processes on PostgreSQL.

import assert from "node:assert/strict";
import { test } from "node:test";
import { startCluster } from "./support/cluster.js";
import { newOwner, until } from "./support/index.js";
import { startPostgres } from "./support/postgres.js";
import { deny, payment, transferRoute, transfers } from "./support/rules.js";

const [CAP, CLIENTS, KILLS] = [3000, 12, 3];

test("a total is never exceeded by parallel requests on three nodes, with kills", async (t) => {
  const postgres = await startPostgres();
  const nodes = await startCluster((await postgres.database()).url, 3, {
    routes: [transferRoute(), { path: "/**", upstream: "app" }],
    rules: [deny("cap", { total_over: { amount: `${CAP}`, per: "24h" } })],
  });
  t.after(async () => {
    await Promise.all(nodes.map((node) => node.close()));
    await postgres.stop();
  });
  const owner = await newOwner(nodes[0]);
  const { key } = await nodes[0].json(["key", "create", "--user", owner.email]);
  const pay = (node, token, amount) => node.browser({ "x-api-key": key }).post(transfers(token), payment(`${amount}`));
  const arrived = (token) =>
    nodes
      .flatMap((node) => node.signer.seen.filter(({ url }) => url === transfers(token)))
      .reduce((sum, { body }) => sum + Number(JSON.parse(body).transfers[0].amount), 0);

  /** Each client pays until an amount of 1 is denied. Returns the sum of the requests that got no answer. */
  async function exhaust(token) {
    let unanswered = 0;
    const client = async (_, number) => {
      for (let turn = number, amount = 11 + number; amount > 0; turn++) {
        assert.ok(turn < 3000, "the total does not fill");
        const { status, body } = await pay(nodes[turn % 3], token, amount).catch((error) => ({ body: error }));
        if (body.code === "RULE_DENIED") amount >>= 1;
        else if (status !== 200 && body.code !== "ECONNREFUSED") unanswered += amount;
      }
    };
    await Promise.all(Array.from({ length: CLIENTS }, client));
    return unanswered;
  }

  assert.deepEqual([await exhaust("CALM"), arrived("CALM")], [0, CAP]);

  for (let round = 0; round < KILLS; round++) {
    const token = `KILL${round}`;
    const kill = async () => {
      await until("some of the total", () => arrived(token) > (CAP * (round + 1)) / (KILLS + 2));
      await nodes[round % 3].restart("SIGKILL");
    };
    const [unanswered] = await Promise.all([exhaust(token), kill()]);
    const sum = arrived(token);
    // What a dead node had reserved stands, whether or not it was sent.
    assert.ok(sum <= CAP && sum >= CAP - unanswered, `${sum} arrived, and ${unanswered} got no answer`);
    for (const node of nodes) assert.equal((await pay(node, token, 1)).body.code, "RULE_DENIED");
  }
});
