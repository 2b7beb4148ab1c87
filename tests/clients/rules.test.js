// Check 7, with the gateway's accounts on the embedded store and with a backend's on PostgreSQL.

import assert from "node:assert/strict";
import { once } from "node:events";
import { after, before, describe, test } from "node:test";
import { ok, pin, refused, until } from "./support/index.js";
import { startPostgres } from "./support/postgres.js";
import { deny, payment, STRANGER, startRuled, TREASURY, transferRoute, transfers } from "./support/rules.js";

const BARRED = "0x3333333333333333333333333333333333333333";
const LARGEST = 2n ** 256n;
const CONFIG = {
  lists: { treasury: [TREASURY], barred: [BARRED] },
  rules: [
    {
      ...deny("four-eyes", { assets: ["BOND"], amount_over: "100", effect: "approve" }),
      approvers: [{ roles: ["owner"] }],
    },
    deny("keys-pay-treasury", { callers: ["api-key"], destination_not_in: "treasury" }),
    deny("sanctions", { destination_in: "barred" }),
    deny("daily-cap", { assets: ["EURD", "USDD", "BOND"], total_over: { amount: "1000", per: "24h" } }),
    deny("wide", { assets: ["WEI"], amount_over: `${LARGEST - 1n}` }),
    deny("pace", { assets: ["GOLD"], count_over: { count: 3, per: "1h", by: "caller" } }),
    deny("members", { roles: ["member"] }),
  ],
};

async function denied(answer, rule) {
  assert.equal((await refused(answer, 403, "RULE_DENIED")).data.rule, rule);
}

for (const source of ["gateway", "backend"]) {
  describe(`with the ${source}'s accounts`, () => {
    let postgres;
    let world;
    before(async () => {
      postgres = source === "backend" ? await startPostgres() : undefined;
      world = await startRuled(source, CONFIG, await postgres?.database());
    });
    after(async () => {
      await world?.close();
      await postgres?.stop();
    });
    const arrived = () => world.seen.splice(0).length;

    test("every destination must pass the lists, in any letter case", async () => {
      const { key, session } = await world.newOwner();
      const both = (other) => ({ transfers: [TREASURY, other].map((recipient) => ({ amount: "1", recipient })) });
      await denied(key.pay(both(STRANGER)), "keys-pay-treasury");
      await denied(session.pay(both(BARRED)), "sanctions");
      await denied(session.pay(both(BARRED.slice(2))), "sanctions");
      assert.equal(arrived(), 0);
      ok(await key.pay(both(TREASURY.toLowerCase())));
      ok(await session.pay(both(STRANGER)));
      assert.equal(arrived(), 2);
    });

    test("a total is exact, for each asset and organization apart, and outlasts a kill", async () => {
      const [{ key, session }, other] = [await world.newOwner(), await world.newOwner()];
      ok(await session.pay({ transfers: ["0.1", 0.2].map((amount) => ({ amount, recipient: TREASURY })) }));
      ok(await key.pay(payment("999.7"), "%45urd"));
      await world.gateway.restart("SIGKILL");
      for (const payer of [key, session]) await denied(payer.pay(payment(`0.${"0".repeat(40)}1`)), "daily-cap");
      ok(await key.pay(payment("1000"), "USDD"));
      ok(await other.key.pay(payment("1000")));
      ok(await key.pay(payment(`${LARGEST - 1n}`), "WEI"));
      await denied(key.pay(payment(`${LARGEST}`), "WEI"), "wide");
      assert.equal(arrived(), 5);
    });

    test("of parallel requests exactly those that fit are forwarded", async () => {
      const { key, session } = await world.newOwner();
      const passed = async (count, send) =>
        (await Promise.all(Array.from({ length: count }, send))).filter(({ status }) => status === 200).length;
      assert.equal(await passed(60, () => key.pay(payment("30"))), 33);
      // A person and their keys share one count.
      assert.equal(await passed(8, (_, n) => (n % 2 ? key : session).pay(payment("1"), "GOLD")), 3);
      assert.equal(arrived(), 36);
    });

    test("only a clear refusal by the upstream gives an amount back", async () => {
      const { key } = await world.newOwner();
      const status = async (amount, answer) => (await key.pay(payment(amount), "EURD", { "x-answer": answer })).status;
      assert.deepEqual([await status("1000", "422"), await status("1000", "409")], [422, 409]);
      assert.deepEqual([await status("400", "500"), await status("400", "drop")], [500, 502]);
      assert.deepEqual([await status("201", "200"), await status("200", "200")], [403, 200]);
      assert.equal(arrived(), 5);
    });

    test("the strictest effect wins, and a held request reserves nothing", async () => {
      const { key } = await world.newOwner();
      await denied(key.pay(payment("1001"), "BOND"), "daily-cap");
      await denied(key.pay(payment("101", STRANGER), "BOND"), "keys-pay-treasury");
      await refused(key.pay(payment("1000"), "BOND"), 403, "APPROVAL_REQUIRED");
      ok(await key.pay(payment("100"), "BOND"));
      assert.equal(arrived(), 1);
    });

    test("a fact that a rule cannot read refuses the request", async () => {
      const { key } = await world.newOwner();
      const good = payment("1").transfers[0];
      const amounts = ["", "-1", "+1", "1e3", "0x10", "1,000", "1_000", " 1", "010", ".5", "١", `${LARGEST + 1n}`];
      const cases = [
        ...[...amounts, true, null, {}, [], -1, 2 ** 70].map((amount) => ["amount", payment(amount)]),
        ["amount", { transfers: [good, { recipient: TREASURY }] }],
        ["amount", { transfers: [{ ...good, Amount: "5000" }] }],
        ["destination", { transfers: [{ ...good, RECIPIENT: STRANGER }] }],
        ["destination", payment("1", `${TREASURY} `)],
        ["asset", { ...payment("1"), token: "USDD" }],
        ["asset", payment("1"), "EURD/transfers?token=USDD&"],
      ];
      for (const [fact, body, token] of cases) {
        const { data } = await refused(key.pay(body, token), 400, "FACT_UNREADABLE");
        assert.equal(data.fact, fact, JSON.stringify(body));
      }
      const form = { "content-type": "application/x-www-form-urlencoded" };
      await refused(key.pay(payment("1"), "EURD", form), 400, "FACT_UNREADABLE");
      assert.equal(arrived(), 0);
    });

    test("the wallet's prompt and the trail have the facts, and a denial asks for no wallet value", async () => {
      const { id, browser, session } = await world.newOwner();
      const facts = { asset: "EURD", amount: "12.5", destinations: [TREASURY] };
      const { data } = await refused(browser.post(transfers(), payment("12.50")), 403, "WALLET_VERIFICATION_REQUIRED");
      assert.deepEqual(data.facts, facts);
      for (let guess = 0; guess < 6; guess++) {
        await denied(browser.post(transfers(), payment("1001"), pin("000000")), "daily-cap");
      }
      ok(await session.pay(payment("12.5")));
      assert.equal(arrived(), 1);

      const line = (chosen) =>
        until("the line", async () => (await world.gateway.audit()).find((it) => it.user === id && chosen(it)));
      assert.deepEqual((await line(({ event }) => event === "signing_request")).details.facts, facts);
      const { details } = await line(({ result }) => result === "RULE_DENIED");
      assert.deepEqual([details.rule, details.facts.amount], ["daily-cap", "1001"]);
      assert.match(await world.gateway.metrics(), /rule_verdicts_total\{rule="daily-cap",verdict="deny"\} [1-9]/);
    });
  });
}

test("a denied request spends no wallet code, and one that never left gives its amount back", async (t) => {
  const { newOwner, signer, close } = await startRuled("gateway", CONFIG);
  t.after(close);
  const owner = await newOwner();
  const { secretCodes } = await owner.browser.api("wallet/secret-codes/generate", {}, pin(owner.pin));
  await owner.browser.api("wallet/secret-codes/confirm", { stored: true });
  const code = pin(secretCodes[0], "SECRET_CODES");

  const { port } = signer.server.address();
  signer.close();
  await refused(owner.key.pay(payment("1000")), 502, "BAD_GATEWAY");
  await once(signer.server.listen(port, "127.0.0.1"), "listening");

  await denied(owner.session.pay(payment("1001"), "EURD", code), "daily-cap");
  await denied(owner.session.pay(payment("1", BARRED), "EURD", code), "sanctions");
  ok(await owner.session.pay(payment("1000"), "EURD", code));
});

test("one amount is never read for several destinations", async (t) => {
  const facts = { amount: ["/amount", "/amounts"], destination: "/recipients" };
  const routes = [
    { ...transferRoute(), facts },
    { path: "/**", upstream: "app" },
  ];
  const { newOwner, seen, close } = await startRuled("gateway", {
    routes,
    rules: [deny("cap", { amount_over: "100" })],
  });
  t.after(close);
  const [{ key }, recipients] = [await newOwner(), [TREASURY, STRANGER, BARRED]];
  for (const [more, token] of [
    [{}],
    [{ amount: ["0", "0"] }],
    [{ Recipients: 0 }],
    [{}, "EURD/transfers?recipients=x&"],
  ]) {
    const { data } = await refused(key.pay({ amounts: "100", recipients, ...more }, token), 400, "FACT_UNREADABLE");
    assert.equal(data.fact, "amount");
  }
  ok(await key.pay({ amounts: ["40", "30", "30"], recipients }));
  assert.equal(seen.length, 1);
});

test("a second role lifts no rule of the first", async (t) => {
  const { newOwner, close } = await startRuled("backend", CONFIG);
  t.after(close);
  const { browser, session } = await newOwner();
  ok(await session.pay(payment("1")));
  const { id: memberId } = ok(await browser.get("/api/auth/organization/get-active-member"));
  ok(await browser.post("/api/auth/organization/update-member-role", { memberId, role: ["owner", "member"] }));
  await denied(session.pay(payment("1")), "members");
});

test("rules hold while the other checks only observe", async (t) => {
  const { gateway, newOwner, seen, close } = await startRuled("backend", { ...CONFIG, identity: { observe: true } });
  t.after(close);
  const { browser, key } = await newOwner();
  await denied(key.pay(payment("1", STRANGER)), "keys-pay-treasury");
  // Without a wallet value, which is only observed.
  ok(await browser.post(transfers(), payment("600")));
  await denied(browser.post(transfers(), payment("600")), "daily-cap");
  await refused(browser.post(transfers("BOND"), payment("600")), 403, "WALLET_VERIFICATION_REQUIRED");
  await refused(gateway.browser().post(transfers(), payment("1")), 401, "UNAUTHORIZED");
  assert.equal(seen.length, 1);
});
