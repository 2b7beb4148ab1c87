// Approvals where a backend, with the published Better Auth, keeps the accounts and the wallets.

import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";
import {
  API,
  addApprovalKey,
  approveWithKey,
  barred,
  claimsOf,
  decide,
  fourEyes,
  heldAs,
  linesAbout,
  read,
} from "./support/approvals.js";
import { MINT, mint, newKey, newMember, newOwner, startInFront } from "./support/backend-mode.js";
import { via } from "./support/cluster.js";
import { VERSIONS, WALLET } from "./support/dalp.js";
import { ok, refused } from "./support/index.js";
import { startMailServer } from "./support/mail.js";
import { reloaded } from "./support/operating.js";
import { startPostgres } from "./support/postgres.js";

const facts = { asset: "{token}", amount: "/amount" };
const CONFIG = {
  approvals: { eligible_after: "0s" },
  routes: [
    {
      name: "transfer",
      path: MINT.replace("bond", "{token}"),
      upstream: "dalp",
      namespace: "token",
      signing: true,
      facts,
    },
    { path: "/**", methods: ["GET"], upstream: "dalp" },
  ],
  rules: [fourEyes()],
};

let amounts = 5000;

for (const version of VERSIONS) {
  const isShared = version === VERSIONS.at(-1);
  describe(`Better Auth ${version}, on ${isShared ? "two nodes" : "the embedded store"}`, () => {
    let postgres, site, dalp, gateway, mail, owner;
    const configure = (changes) => Promise.all(site.nodes.map((node) => reloaded(node, () => node.configure(changes))));
    const signed = (amount) => dalp.signed.filter((input) => input.amount === amount).length;

    /** They use the last node, and requesters the first. */
    async function newApprover() {
      const person = await newMember(owner, "admin");
      person.browser = via(site.nodes.at(-1), person.browser);
      person.key = await addApprovalKey(person, gateway.url);
      person.approve = async (id) => ok(await approveWithKey(person, id, person.key), "approving");
      return person;
    }

    async function hold(person) {
      const amount = `${++amounts}`;
      const again = (code, type) =>
        person.client ? person.client.post(MINT, { amount }) : mint(person, code, type, amount);
      return { id: heldAs(await again()), amount, again };
    }

    before(async () => {
      postgres = isShared ? await startPostgres() : undefined;
      site = await startInFront(version, { config: CONFIG, database: await postgres?.database() });
      ({ dalp, gateway } = site);
      mail = await startMailServer(gateway);
      await configure({ mail: { ...mail.config, ca: gateway.caFile } });
      owner = await newOwner(gateway);
    });
    after(async () => {
      await site?.close();
      await Promise.all([mail?.close(), postgres?.stop()]);
    });

    test("a backend's members approve with a security key, and the backend signs once", async () => {
      const [admin, member] = [await newApprover(), await newMember(owner)];
      for (const caller of [owner, await newKey(dalp, owner)]) {
        const judged = dalp.judged.length;
        const { id, amount, again } = await hold(caller);
        assert.equal(
          (await mail.next(admin.email, /needs your approval/)).link,
          `${gateway.url}/_gateway/approvals/${id}`,
        );
        // More than would lock a wallet, if they counted as guesses.
        for (let turn = 0; turn < 7; turn++) assert.equal(heldAs(await again()), id);
        assert.equal(dalp.judged.length, judged);
        assert.equal((await read(admin, id)).request.body, JSON.stringify({ amount }));
        assert.equal((await read({ browser: caller.client ?? caller.browser }, id)).status, "pending");

        await barred(decide(owner, id, "approve"), "own-request");
        await barred(decide(member, id, "approve"), "role");
        await refused(decide({ ...admin, pin: WALLET.PINCODE }, id, "approve"), 403, "APPROVAL_KEY_REQUIRED");
        await admin.approve(id);
        await mail.next(owner.email, /is approved/);
        ok(await again());
        const sent = dalp.requests.findLast(({ url }) => url === MINT);
        assert.deepEqual(claimsOf(sent).approval, { id, approvers: [admin.id] });
        const next = heldAs(await again());
        await mail.next(admin.email, /needs your approval/);
        assert.equal(signed(amount), 1);
        ok(await decide(admin, next, "reject"));
      }
      assert.ok(mail.received.every(({ to }) => to !== member.email));
      const stranger = await newOwner(gateway);
      assert.equal(ok(await stranger.browser.get(API)).total, 0);
    });

    test("a wallet value that the backend refuses in so many words gives the approval back", async (t) => {
      t.after(() => (dalp.intercept = null));
      const admin = await newApprover();
      const { id, amount, again } = await hold(owner);
      await admin.approve(id);
      const answerWith = (status, message) => {
        dalp.intercept = ({ url }, response) =>
          url === MINT &&
          response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify({ message }));
      };
      answerWith(403, "Invalid authentication challenge");
      assert.equal((await again("000111")).status, 403);
      assert.equal((await read(owner, id)).status, "approved");
      assert.equal((await linesAbout(gateway, id)).at(-1).event, "approval.returned");

      // After a 5xx, it may have signed.
      answerWith(500, "Transaction reverted");
      assert.equal((await again()).status, 500);
      assert.notEqual(heldAs(await again()), id);
      assert.equal(signed(amount), 0);
    });

    test("an approver whom the backend has demoted, removed or banned no longer counts", async () => {
      const operator = await newOwner(gateway);
      dalp.db.user.find(({ id }) => id === operator.id).role = "admin";
      for (const name of operator.browser.cookies.keys())
        if (name.includes("session_data")) operator.browser.cookies.delete(name);
      const changes = [
        // Behind the gateway's back.
        ({ memberId }) =>
          Object.assign(
            dalp.db.member.find(({ id }) => id === memberId),
            { role: "member" },
          ),
        ({ memberId }) => owner.browser.api("organization/remove-member", { memberIdOrEmail: memberId }),
        async ({ memberId }) => {
          for (const role of ["member", "admin"])
            await owner.browser.api("organization/update-member-role", { memberId, role });
        },
        ({ id }) => operator.browser.api("admin/ban-user", { userId: id }),
        ({ email }) => gateway.cli(["approval", "reset", email]),
      ];
      for (const change of changes) {
        const admin = await newApprover();
        const { id, again } = await hold(owner);
        await admin.approve(id);
        await change(admin);
        assert.equal(heldAs(await again()), id, `${change}`);
        assert.deepEqual((await read(owner, id)).approvers, []);
      }
    });

    test("a request ends when the backend has removed its requester", async () => {
      const [admin, leaver] = [await newApprover(), await newMember(owner, "admin")];
      const { id } = await hold(leaver);
      await owner.browser.api("organization/remove-member", { memberIdOrEmail: leaver.memberId });
      assert.equal((await read(admin, id)).status, "cancelled");
    });

    test("no approval is used while the backend cannot say who is a member", async (t) => {
      t.after(() => (dalp.intercept = null));
      const admin = await newApprover();
      const { id, again } = await hold(owner);
      await admin.approve(id);
      dalp.intercept = ({ url }, response) => url.includes("list-members") && response.writeHead(500).end();
      await refused(again(), 503, "SERVICE_UNAVAILABLE");
      dalp.intercept = null;
      ok(await again());
    });

    test("a backend's new approver waits, for the role and for the first key", async () => {
      await configure({ approvals: { eligible_after: "1h" } });
      const [person, { id }] = [await newMember(owner, "admin"), await hold(owner)];
      await refused(decide(person, id, "approve"), 403, "APPROVAL_KEY_REQUIRED");
      const changes = [
        () => addApprovalKey(person, gateway.url),
        () => owner.browser.api("organization/update-member-role", { memberId: person.memberId, role: "owner" }),
      ];
      for (const change of changes) {
        const began = Date.now();
        await change();
        const { eligibleAt } = await barred(decide(person, id, "approve"), "too-new");
        assert.ok(Date.parse(eligibleAt) >= began + 3_600_000);
      }
    });
  });
}
