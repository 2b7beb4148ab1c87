// Rules in front of a signing service that asks no questions, with a real Ethereum node behind it.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { test } from "node:test";
import { createWalletClient, getAddress, http, parseEther } from "viem";
import { generatePrivateKey, privateKeyToAddress } from "viem/accounts";
import { startAnvil } from "./support/anvil.js";
import { decide, fourEyes, HOLDING, heldAs, newSigner, transfer } from "./support/approvals.js";
import { newOwner, ok, pin, refused, startGateway } from "./support/index.js";

const [TREASURY, STRANGER] = [0, 1].map(() => privateKeyToAddress(generatePrivateKey()));
const pay = (ether, to = TREASURY) => ({ to, amount: `${parseEther(`${ether}`)}` });

/** Like many backends it reads `0x10` and `true` as numbers. */
async function startSigner({ url, account, node }) {
  const wallet = createWalletClient({ account, transport: http(url, { timeout: 60_000 }) });
  const server = createServer(async (request, response) => {
    if (request.method !== "POST") return response.end("{}");
    const { to, amount } = await json(request);
    const hash = await wallet.sendTransaction({ to, value: BigInt(amount), chain: null });
    await node.waitForTransactionReceipt({ hash });
    response.setHeader("content-type", "application/json").end(JSON.stringify({ hash }));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server;
}

async function onChain(node) {
  const transfers = [];
  for (let blockNumber = 1n; blockNumber <= (await node.getBlockNumber({ cacheTime: 0 })); blockNumber++) {
    const { transactions } = await node.getBlock({ blockNumber, includeTransactions: true });
    transfers.push(...transactions.map(({ to, value }) => ({ to: getAddress(to), amount: `${value}` })));
  }
  return transfers;
}

test("only what the rules allowed is on chain", async (t) => {
  const anvil = await startAnvil();
  t.after(anvil.stop);
  const signer = await startSigner(anvil);
  t.after(() => signer.close().closeAllConnections());
  const routes = ["transfer"];
  const gateway = await startGateway({
    ...HOLDING,
    upstreams: { signer: { url: `http://127.0.0.1:${signer.address().port}`, signing: true } },
    lists: { treasury: [TREASURY] },
    rules: [
      { name: "treasury-only", routes, destination_not_in: "treasury", effect: "deny" },
      { name: "cap", routes, total_over: { amount: pay(30).amount, per: "24h", by: "organization" }, effect: "deny" },
      fourEyes({ amount_over: pay(5).amount }),
    ],
  });
  t.after(() => gateway.close());
  const owner = await newOwner(gateway);
  const colleague = await newSigner(gateway, owner);
  const { key } = await owner.browser.api("api-key/create", { permissions: { token: ["write"] } }, pin(owner.pin));
  const thief = { browser: gateway.browser({ "x-api-key": key }) };

  ok(await transfer(owner, pay(1)));
  refused(await transfer(thief, pay(1, STRANGER)), 403, "RULE_DENIED");
  refused(
    await transfer(thief, { to: TREASURY, amount: `0x${parseEther("99").toString(16)}` }),
    400,
    "FACT_UNREADABLE",
  );
  await decide(colleague, heldAs(await transfer(thief, pay(9))), "reject").then(ok);

  const id = heldAs(await transfer(owner, pay(20)));
  assert.deepEqual(await onChain(anvil.node), [pay(1)]);
  ok(await decide(colleague, id, "approve"));
  ok(await transfer(owner, pay(20)));
  refused(await transfer(owner, pay(20)), 403, "RULE_DENIED");

  // Nine of the thirty are left.
  const rush = await Promise.all(Array.from({ length: 6 }, () => transfer(thief, pay(4))));
  assert.deepEqual(rush.map(({ status }) => status).sort(), [200, 200, 403, 403, 403, 403]);
  await gateway.cli(["freeze"]);
  refused(await transfer(owner, pay(1)), 403, "SIGNING_FROZEN");

  assert.deepEqual(await onChain(anvil.node), [pay(1), pay(20), pay(4), pay(4)]);
  assert.equal(await anvil.node.getBalance({ address: STRANGER }), 0n);
});
