// The life of a held request, with the gateway's own accounts, on both stores.

import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";
import { createORPCClient } from "@orpc/client";
import { RPCLink } from "@orpc/client/fetch";
import {
  API,
  barred,
  claimsOf,
  decide,
  fourEyes,
  HOLDING,
  heldAs,
  hold,
  large,
  linesAbout,
  newKey,
  newSigner,
  RECIPIENT,
  read,
  TRANSFER,
  transfer,
  transferOf,
} from "./support/approvals.js";
import { freePort, newOwner, ok, pin, refused, signIn, startGateway, until } from "./support/index.js";
import { metric, reloaded } from "./support/operating.js";
import { startPostgres } from "./support/postgres.js";

const only = (asset, changes) => fourEyes({ name: asset, assets: [asset], ...changes });
const group = (count, ...roles) => ({ roles, count });
const RPC = {
  name: "rpc",
  path: "/api/rpc/transfer",
  protocol: "orpc",
  upstream: "signer",
  namespace: "token",
  signing: true,
  facts: { amount: "/amount" },
};
const RULES = [
  fourEyes({ routes: ["rpc"] }),
  only("bond"),
  only("two", { approvers: [group(2, "owner", "admin")] }),
  only("groups", { approvers: [group(1, "owner", "admin"), group(1, "owner")] }),
  only("both", { approvers: [group(1, "admin")] }),
  only("both", { name: "both-owner", approvers: [group(1, "owner")] }),
  only("slow", { delay: "1h" }),
  only("pause", { delay: "2s" }),
  only("late", { delay: "3599s", expires: "1h" }),
  only("brief", { expires: "1s" }),
  only("daily", { amount_over: undefined, total_over: { amount: "100", per: "24h" } }),
  only("capped"),
  {
    name: "cap",
    routes: ["transfer"],
    assets: ["capped"],
    total_over: { amount: "300000", per: "24h" },
    effect: "deny",
  },
];

for (const store of ["the embedded store", "PostgreSQL"]) {
  describe(`on ${store}`, () => {
    let postgres, gateway, owner, admin, second, asker;
    const arrivals = ({ memo }) => gateway.signer.seen.filter(({ body }) => body.includes(`"${memo}"`)).length;
    const approve = async (person, id) => ok(await decide(person, id, "approve"), "approving");

    before(async () => {
      postgres = store === "PostgreSQL" ? await startPostgres() : undefined;
      const url = (await postgres?.database())?.url;
      const approvals = { eligible_after: "0s", max_pending: 30 };
      const roles = { member: { "*": ["read", "write"] } };
      gateway = await startGateway({
        ...HOLDING,
        approvals,
        roles,
        routes: [RPC, ...HOLDING.routes],
        rules: RULES,
        store: { url },
      });
      owner = await newOwner(gateway);
      [admin, second] = [await newSigner(gateway, owner), await newSigner(gateway, owner)];
      asker = await newSigner(gateway, owner, "member");
    });
    after(async () => {
      await gateway?.close();
      await postgres?.stop();
    });

    test("a held request passes once after its approval, and its proof names the approvers", async () => {
      assert.equal(claimsOf(ok(await transfer(asker, large("1000")))).approval, undefined);
      for (const caller of [asker, await newKey(gateway, asker)]) {
        const body = large();
        const answer = await transfer(caller, body);
        const id = heldAs(answer);
        assert.equal(answer.body.data.location, `${gateway.url}/_gateway/approvals/${id}`);
        assert.equal(heldAs(await transfer(caller, body)), id);

        const shown = await read(admin, id);
        assert.deepEqual(
          [shown.status, shown.requester.email, shown.key?.id, shown.request.body, shown.request.target],
          ["pending", asker.email, caller === asker ? undefined : caller.id, JSON.stringify(body), TRANSFER],
        );
        assert.deepEqual(shown.facts, { asset: "bond", amount: "250000", destinations: [RECIPIENT] });
        assert.equal((await approve(admin, id)).status, "approved");
        assert.equal(arrivals(body), 0);

        assert.deepEqual(claimsOf(ok(await transfer(caller, body))).approval, { id, approvers: [admin.id] });
        assert.notEqual(heldAs(await transfer(caller, body)), id);
        assert.equal(arrivals(body), 1);
        const ended = await read(caller, id);
        assert.deepEqual([ended.status, ended.request], ["used", null]);
        assert.deepEqual(
          (await linesAbout(gateway, id)).map(({ event, user }) => [event, user]),
          [
            ["approval.requested", asker.id],
            ["approval.approved", admin.id],
            ["approval.used", asker.id],
          ],
        );
      }
      assert.equal(await metric(gateway, 'rule_verdicts_total{rule="bond",verdict="approve"}'), 8);
    });

    test("an approval is good only for the same caller, target and body", async () => {
      const { id, body } = await hold(asker);
      await approve(admin, id);
      const others = [
        await transfer(asker, { ...body, amount: "250001" }),
        await transfer(asker, { ...body, more: true }),
        await transfer(asker, body, `${TRANSFER}?dry=1`),
        await transfer(asker, body, transferOf("two")),
        await asker.browser.post(TRANSFER, body, { ...pin(asker.pin), "content-type": "application/ld+json" }),
        await transfer(await newKey(gateway, asker), body),
        await transfer(second, body),
      ];
      assert.equal(new Set([id, ...others.map(heldAs)]).size, others.length + 1);

      // Neither the session nor the place of the wallet value is part of it.
      const walletVerification = { secretVerificationCode: asker.pin };
      ok(await (await signIn(gateway, asker)).post(TRANSFER, { ...body, walletVerification }));
      assert.equal(arrivals(body), 1);
    });

    test("asking, approving and repeating each take wallet verification, and no value is kept", async () => {
      const body = large();
      const unverified = async (person, path, json) => {
        await refused(person.browser.post(path, json), 403, "WALLET_VERIFICATION_REQUIRED");
        await refused(person.browser.post(path, json, pin("000111")), 403, "WALLET_VERIFICATION_FAILED");
      };
      const count = async () => ok(await admin.browser.get(API)).total;
      const before = await count();
      await unverified(asker, TRANSFER, body);
      assert.equal(await count(), before);

      const walletVerification = { secretVerificationCode: asker.pin };
      const id = heldAs(await asker.browser.post(TRANSFER, { ...body, walletVerification }));
      assert.equal((await read(admin, id)).request.body, JSON.stringify(body));
      await unverified(admin, `${API}/${id}/approve`, {});
      assert.equal((await read(admin, id)).status, "pending");
      await approve(admin, id);
      await unverified(asker, TRANSFER, body);
      ok(await transfer(asker, body));
    });

    test("nobody approves their own request or their key's, and no key approves", async () => {
      const [own, ownersKey] = [await newKey(gateway, admin), await newKey(gateway, owner)];
      for (const caller of [admin, own]) {
        const { id, again } = await hold(caller);
        await barred(decide(admin, id, "approve"), "own-request");
        await barred(decide(asker, id, "approve"), "role");
        await barred(decide(asker, id, "reject"), "role");
        for (const key of [own, ownersKey]) {
          for (const action of ["approve", "reject"]) await refused(decide(key, id, action), 403, "FORBIDDEN");
        }
        assert.equal(heldAs(await again()), id);
        assert.deepEqual(await linesAbout(gateway, id).then((lines) => lines.length), 1);
      }
    });

    test("a quorum takes different people, for each group and each rule", async () => {
      for (const [asset, people] of [
        ["two", [admin, second]],
        // The owner fits both groups, and must give way in the first.
        ["groups", [owner, admin]],
        ["groups", [admin, second, owner]],
        ["both", [admin, second, owner]],
      ]) {
        const { id, again } = await hold(asker, asset);
        for (const person of people) {
          assert.equal(heldAs(await again()), id);
          assert.equal((await approve(person, id)).status, person === people.at(-1) ? "approved" : "pending");
          await barred(decide(person, id, "approve"), "already-approved");
        }
        assert.deepEqual(
          claimsOf(ok(await again())).approval.approvers,
          people.map((person) => person.id),
        );
      }
    });

    test("a delay runs from the last approval, and a rejection within it ends the request", async () => {
      const slow = await hold(asker, "slow");
      const { readyAt, approvers } = await approve(admin, slow.id);
      assert.equal(Date.parse(readyAt) - Date.parse(approvers[0].at), 3_600_000);
      const early = await slow.again();
      assert.deepEqual([heldAs(early), early.body.data.readyAt], [slow.id, readyAt]);
      assert.equal(ok(await decide(owner, slow.id, "reject")).status, "rejected");

      const key = await newKey(gateway, asker);
      const short = await hold(key, "pause");
      const ready = Date.parse((await approve(admin, short.id)).readyAt);
      await until("the delay's end", async () => (await short.again()).status === 200);
      assert.ok(Date.parse((await read(key, short.id)).endedAt) >= ready);

      const late = await hold(asker, "late");
      await until("the last moment to pass", async () => !(await read(admin, late.id)).you.mayApprove);
      await barred(decide(admin, late.id, "approve"), "too-late");
    });

    test("a rejection, a cancellation and expiry each end a request for good", async () => {
      const key = await newKey(gateway, asker);
      const endings = [
        ["rejected", asker, (id) => owner.browser.post(`${API}/${id}/reject`, { reason: "Not ours" })],
        ["cancelled", asker, (id) => decide(asker, id, "cancel")],
        ["cancelled", key, (id) => decide(key, id, "cancel")],
        ["cancelled", key, (id) => decide(asker, id, "cancel")],
        ["expired", key],
      ];
      for (const [status, caller, end] of endings) {
        const { id, body, again } = await hold(caller, end ? "bond" : "brief");
        if (end) {
          await approve(admin, id);
          await refused(decide(owner, id, "cancel"), 403, "FORBIDDEN");
          assert.equal(ok(await end(id)).reason, status === "rejected" ? "Not ours" : null);
        }
        await until(status, async () => (await read(caller, id)).status === status);
        assert.equal((await refused(decide(second, id, "approve"), 409, "APPROVAL_CLOSED")).data.status, status);
        const next = heldAs(await again());
        assert.notEqual(next, id);
        assert.deepEqual([(await read(caller, next)).approvers, arrivals(body)], [[], 0]);
        assert.equal((await linesAbout(gateway, id)).at(-1).event, `approval.${status}`);
      }
    });

    test("the repeat is checked again, and a refused one keeps its approval", async () => {
      const { id, again } = await hold(asker);
      await approve(admin, id);
      await gateway.cli(["freeze"]);
      await refused(again(), 403, "SIGNING_FROZEN");
      await gateway.cli(["unfreeze"]);
      ok(await again());

      // A held request takes no part of a total.
      const [first, over] = [await hold(asker, "capped"), await hold(asker, "capped")];
      for (const held of [first, over]) await approve(admin, held.id);
      ok(await first.again());
      await refused(over.again(), 403, "RULE_DENIED");
      assert.equal((await read(asker, over.id)).status, "approved");
    });

    test("an approval comes back if its request could not be sent, however large that is", async () => {
      const { id, body, again } = await hold(asker, "bond", { ...large(), padding: "x".repeat(900_000) });
      await approve(admin, id);
      const moveSigner = (url) => reloaded(gateway, () => gateway.configure({ upstreams: { signer: { url } } }));
      await moveSigner(`http://127.0.0.1:${await freePort()}`);
      const answer = await again();
      await moveSigner(gateway.signer.url);
      await refused(answer, 502, "BAD_GATEWAY");
      assert.equal((await read(admin, id)).request.body, JSON.stringify(body));
      assert.equal(claimsOf(ok(await again())).approval.id, id);
    });

    test("an unchanged oRPC client is held, and passes with another kind of wallet value", async () => {
      const { secretCodes } = await asker.browser.api("wallet/secret-codes/generate", {}, pin(asker.pin));
      await asker.browser.api("wallet/secret-codes/confirm", { stored: true }, pin(asker.pin));
      const client = createORPCClient(new RPCLink({ url: `${gateway.url}/api/rpc`, fetch: asker.browser.fetch }));
      const input = large(2n ** 70n);
      const call = (verificationType, secretVerificationCode) =>
        client.transfer({ walletVerification: { verificationType, secretVerificationCode }, ...input });
      const { code, data } = await call("PINCODE", asker.pin).catch((error) => error);
      assert.deepEqual([code, data.facts.amount], ["APPROVAL_REQUIRED", `${2n ** 70n}`]);
      await approve(admin, data.approval);
      await call("SECRET_CODES", secretCodes[0]);
      assert.equal(arrivals(input), 1);
    });

    test("a total can ask for approval, and counts what was approved", async () => {
      ok(await transfer(asker, large("60"), transferOf("daily")));
      const { id, again } = await hold(asker, "daily", large("60"));
      await approve(admin, id);
      ok(await again());
      await hold(asker, "daily", large("1"));
    });

    test("a key sees only its own held requests, and another organization none", async () => {
      const [key, sibling, stranger] = [
        await newKey(gateway, asker),
        await newKey(gateway, asker),
        await newOwner(gateway),
      ];
      const { id } = await hold(key);
      const listed = async ({ browser }, query = "") =>
        ok(await browser.get(API + query)).approvals.map(({ id }) => id);
      assert.deepEqual([await listed(key), await listed(sibling), await listed(stranger)], [[id], [], []]);
      assert.deepEqual(await listed(admin, "?status=pending&limit=1"), [id]);
      assert.ok(!(await listed(admin, "?status=used")).includes(id));
      for (const other of [sibling, stranger]) {
        await refused(other.browser.get(`${API}/${id}`), 404, "APPROVAL_NOT_FOUND");
        await refused(decide(other, id, "cancel"), 404, "APPROVAL_NOT_FOUND");
      }
      for (const action of ["approve", "reject"])
        await refused(decide(stranger, id, action), 404, "APPROVAL_NOT_FOUND");
      await refused(gateway.browser().get(`${API}/${id}`), 401, "UNAUTHORIZED");
      const foreign = { ...pin(admin.pin), origin: "https://elsewhere.test" };
      await refused(admin.browser.post(`${API}/${id}/approve`, {}, foreign), 403, "INVALID_ORIGIN");

      for (const query of ["status=waiting", "limit=501", "offset=-1", "state=open"]) {
        const { status, body } = await admin.browser.get(`${API}?${query}`);
        assert.equal(status, 400);
        assert.match(body.message, new RegExp(query.split("=")[0]));
      }
      for (const odd of ["%00", "x".repeat(3000), "%F0%9F%92%B8"]) {
        assert.ok([400, 404].includes((await admin.browser.get(`${API}/${odd}`)).status));
      }
      for (const reason of [5, "a\u0000b", "x".repeat(5000)]) {
        assert.equal((await decide(admin, id, "reject", { reason })).status, 400);
      }
    });

    test("a caller's pending requests stop exactly at their limit", async () => {
      const key = await newKey(gateway, second);
      const answers = await Promise.all(Array.from({ length: 36 }, () => transfer(key, large())));
      const ids = answers.filter(({ status }) => status === 403).map(heldAs);
      assert.equal(ids.length, 30);
      const { data } = await refused(transfer(key, large()), 429, "TOO_MANY_APPROVALS");
      assert.deepEqual([data.limit, data.setting], [30, "approvals.max_pending"]);
      await hold(second);
      ok(await decide(key, ids[0], "cancel"));
      await hold(key);
    });
  });
}
