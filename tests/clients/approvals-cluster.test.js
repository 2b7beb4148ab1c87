// One approval, and three processes on PostgreSQL that could each use it.

import assert from "node:assert/strict";
import { test } from "node:test";
import { claimsOf, decide, HOLDING, heldAs, large, newKey, newSigner, read, transfer } from "./support/approvals.js";
import { startCluster, via } from "./support/cluster.js";
import { newOwner, ok } from "./support/index.js";
import { startPostgres } from "./support/postgres.js";

const [BATCH, COPIES, KILLS] = [8, 6, 3];

test("an approval is used once by parallel requests on three nodes, with kills", async (t) => {
  const postgres = await startPostgres();
  const approvals = { eligible_after: "0s", max_pending: 200 };
  const nodes = await startCluster((await postgres.database()).url, 3, { ...HOLDING, approvals });
  t.after(async () => {
    await Promise.all(nodes.map((node) => node.close()));
    await postgres.stop();
  });
  const owner = await newOwner(nodes[0]);
  const [admin, key] = [await newSigner(nodes[0], owner), await newKey(nodes[0], owner)];
  const at = (turn, person) => ({ ...person, browser: via(nodes[turn % 3], person.browser) });
  const everywhere = (send) => Promise.all(Array.from({ length: COPIES }, (_, turn) => send(turn)));
  const arrived = (body) =>
    nodes.flatMap(({ signer }) => signer.seen).filter((seen) => seen.body === JSON.stringify(body));

  async function approved() {
    const body = large();
    const [id, ...others] = new Set((await everywhere((turn) => transfer(at(turn, key), body))).map(heldAs));
    assert.deepEqual(others, []);
    const votes = await Promise.all(nodes.map((_, turn) => decide(at(turn, admin), id, "approve")));
    assert.deepEqual(votes.map(({ status }) => status).sort(), [200, 403, 403]);
    return { id, body };
  }

  for (let round = 0; round <= KILLS; round++) {
    const batch = [];
    while (batch.length < BATCH) batch.push(await approved());
    // The first round is calm. In the others, the node that forwards first dies as its request arrives.
    let restart;
    const kills = nodes.map((node) => () => {
      restart ??= node.restart("SIGKILL");
    });
    if (round > 0) for (const [turn, { signer }] of nodes.entries()) signer.server.once("request", kills[turn]);
    await Promise.all(batch.map(({ body }) => everywhere((turn) => transfer(at(turn, key), body).catch(() => {}))));
    assert.equal(restart !== undefined, round > 0);
    await restart;
    for (const [turn, { signer }] of nodes.entries()) signer.server.off("request", kills[turn]);

    for (const { id, body } of batch) {
      await everywhere((turn) => transfer(at(turn, key), body));
      assert.equal((await read(key, id)).status, "used");
      // What a dead node had used stays used, whether or not it was sent.
      const claims = arrived(body).map((seen) => claimsOf(seen).approval.id);
      assert.deepEqual(claims, round > 0 && claims.length === 0 ? [] : [id]);
    }
  }

  // A rejection and a repeat never both succeed.
  for (let turn = 0; turn < BATCH; turn++) {
    const { id, body } = await approved();
    const race = [decide(at(turn, admin), id, "reject"), transfer(at(turn + 1, key), body)];
    const [rejection, repeat] = await Promise.all(race);
    ok(rejection.status === 200 ? rejection : repeat);
    assert.equal(arrived(body).length, rejection.status === 200 ? 0 : 1);
  }
});
