// The commands user, org, key and session.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Gateway, newPassword, ok, refused, signIn, until } from "./support/index.js";

const TOKENS = "/api/v2/tokens";

for (const state of ["running", "stopped"]) {
  test(`the account commands work while the gateway is ${state}`, async (t) => {
    const gateway = await Gateway.create({ two_factor: { required: false } });
    t.after(() => gateway.close());
    await gateway.start();
    /** Commands run in the state under test, and `served` shows their effect on requests. */
    const rest = () => (state === "stopped" ? gateway.stop() : undefined);
    const served = async (check) => {
      if (state === "stopped") await gateway.start();
      await check();
      await rest();
    };
    await rest();

    const json = (line, input) => gateway.json(line.split(" "), { input });
    const text = async (line, input) => (await gateway.cli(line.split(" "), { input })).stdout;
    const table = async (line) =>
      (await text(line))
        .trimEnd()
        .split("\n")
        .map((row) => row.split(/ {2,}/));
    const fails = async (line, message, input) => {
      const { code, stdout, stderr } = await gateway.cli(line.split(" "), { input, check: false });
      assert.deepEqual([code !== 0, stdout], [true, ""]);
      assert.match(stderr, message);
    };
    const [ada, bob] = ["ada", "bob"].map((name) => ({ email: `${name}@example.test`, password: newPassword() }));
    const withKey = ({ key }) => gateway.browser({ "x-api-key": key });

    await t.test("user", async () => {
      ada.id = (await json("user add Ada@Example.test --admin --name Дима", `${ada.password}\r\n`)).id;
      assert.match(await text(`user add ${bob.email}`, newPassword()), /^Added bob@example.test/);
      await fails(`user add ${ada.email}`, /exists/, newPassword());
      await fails("user add eve@example.test", /common/, "password123\n");
      await fails(`user add eve@example.test --password ${newPassword()}`, /unexpected argument/);
      await fails("user show nobody@example.test", /nobody@example.test/);
      assert.deepEqual((await table("user list")).slice(0, 2), [
        ["ID", "EMAIL", "NAME", "ROLE", "TWO FACTOR ENABLED", "BANNED"],
        [ada.id, ada.email, "Дима", "admin", "no", "no"],
      ]);
      await json(`user set-password ${bob.email}`, bob.password);
      assert.equal((await json(`user set-role ${ada.id} user`)).role, "user");
      assert.equal((await json(`user verify-email ${bob.email}`)).emailVerified, true);
      assert.equal((await json(`user reset-2fa ${bob.email}`)).twoFactorEnabled, false);
      assert.equal((await json(`user ban ${bob.email} --for 7d`)).banned, true);
      assert.deepEqual(
        (await json("user list")).map(({ banned }) => banned),
        [false, true],
      );
      const link = (await text(`user reset-link ${ada.email}`)).trim();
      await served(async () => {
        await refused(gateway.browser().call("sign-in/email", bob), 403, "BANNED_USER");
        assert.match((await gateway.browser().get(link)).headers.get("location"), /\/auth\/reset-password\?token=/);
      });
      assert.equal((await json(`user unban ${bob.email}`)).banned, false);
    });

    await t.test("org", async () => {
      const { id } = await json(`org create Acme --slug acme --owner ${ada.email}`);
      await fails(`org create Acme --slug acme --owner ${bob.email}`, /slug exists/);
      await fails(`org add-member acme ${bob.email} --role emperor`, /admin, member, owner/);
      await fails(`org remove-member acme ${ada.email}`, /needs an owner/);
      await json(`org add-member ${id} ${bob.email}`);
      assert.equal((await json(`org set-role acme ${bob.email} admin`)).role, "admin");
      assert.deepEqual((await table("org list"))[1].slice(0, 4), [id, "acme", "Acme", "2"]);
      assert.deepEqual(
        (await table("org members acme")).map((row) => row[3]),
        ["ROLE", "owner", "admin"],
      );
      assert.deepEqual(
        (await json("org members acme")).map(({ email }) => email),
        [ada.email, bob.email],
      );
      assert.deepEqual((await json(`user show ${bob.email}`)).organizations, { acme: "admin" });
      assert.match(await text(`user show ${bob.email}`), /^ORGANIZATIONS +acme:admin$/m);
      const { id: invitationId, email } = await json("org invite acme eve@example.test");
      await served(async () => {
        await gateway.browser().api("sign-up/email", { name: "Eve", email, password: newPassword(), invitationId });
        for (const user of [ada, bob, bob]) user.browser = await signIn(gateway, user);
        assert.equal(ok(await bob.browser.get(TOKENS)).headers["x-gateway-role"], "admin");
      });
    });

    await t.test("key", async () => {
      const create = (name, more = "") => json(`key create --user ${bob.email} --name ${name}${more}`);
      const used = await create("used", " --permission token:read --expires-in 90d");
      const [idle, revoked] = [await create("idle"), await create("revoked")];
      assert.deepEqual(
        [used.permissions, Date.parse(used.expiresAt) - Date.parse(used.createdAt)],
        [{ token: ["read"] }, 90 * 86_400_000],
      );
      const rotated = await json(`key rotate ${used.id} --overlap 1h`);
      assert.equal((await json(`key set-limit ${used.id} 2`)).rateLimitMax, 2);
      await json(`key disable ${idle.id}`);
      await json(`key revoke ${revoked.key}`);
      await fails(`key revoke ${revoked.id}`, /key/i);
      await served(async () => {
        for (const key of [used, rotated])
          assert.equal((await withKey(key).get(TOKENS)).headers.get("ratelimit-limit"), "2");
        await refused(withKey(idle).get(TOKENS), 401, "KEY_DISABLED");
        await refused(withKey(revoked).get(TOKENS), 401, "INVALID_API_KEY");
      });
      assert.equal((await json(`key enable ${idle.id}`)).enabled, true);
      const listed = await json("key list --org acme");
      assert.deepEqual(
        listed.map(({ name, requestCount }) => [name, requestCount]),
        [
          ["used", 2],
          ["idle", 0],
        ],
      );
      assert.deepEqual((await table("key list"))[1].slice(2, 7), ["used", bob.email, "acme", "token:read", "yes"]);
      assert.ok(!JSON.stringify(listed).includes(idle.key));
      assert.deepEqual(await json("key list --unused 90d"), []);
      await until("a key to count as unused", async () =>
        (await json("key list --unused 1s")).some(({ id }) => id === idle.id),
      );
    });

    await t.test("session", async () => {
      const sessions = await json(`session list --user ${bob.email}`);
      assert.equal(sessions.length, 2);
      assert.deepEqual(
        (await table("session list")).map((row) => row[1]),
        ["USER", "eve@example.test", ada.email, bob.email, bob.email],
      );
      assert.deepEqual(await json(`session revoke ${sessions[1].id}`), { revoked: 1 });
      await served(async () => {
        await refused(bob.browser.get(TOKENS), 401, "UNAUTHORIZED");
        ok(await ada.browser.get(TOKENS));
      });
      assert.deepEqual(await json(`session revoke --user ${bob.email}`), { revoked: 1 });
      assert.deepEqual(await json("session revoke --all"), { revoked: 2 });
      await served(() => refused(ada.browser.get(TOKENS), 401, "UNAUTHORIZED"));
    });

    await t.test("removal", async () => {
      await json(`org remove-member acme ${bob.email}`);
      assert.equal(await text("key list"), "None.\n");
      await fails(`user remove ${ada.email}`, /needs an owner/);
      await json("org delete acme");
      await json(`user remove ${ada.email}`);
      assert.deepEqual([await json("org list"), (await json("user list")).length], [[], 2]);
    });
  });
}
