// An address at an internationalised domain is one address, under both its spellings.

import assert from "node:assert/strict";
import { test } from "node:test";
import { domainToASCII, domainToUnicode } from "node:url";
import { useSite } from "./support/chromium.js";
import { addUser, newOwner, newPassword, ok, refused, signIn } from "./support/index.js";

const site = useSite({ accounts: { sign_up: "open" } });
const TAKEN = "USER_ALREADY_EXISTS_USE_ANOTHER_EMAIL";

const both = (name, domain = "bücher.test") => [`${name}@${domain}`, `${name}@${domainToASCII(domain)}`];
const signUp = (email) => site.gateway.browser().call("sign-up/email", { name: "N", email, password: newPassword() });

test("either spelling, typed in Chromium, signs in to the account as it is stored", async () => {
  const visitor = await site.visit("/auth/sign-in");
  const pairs = [
    both("anna"),
    both("berta").reverse(),
    both("jörg", "straße.test"),
    both("devi", "हिन्दी.test").reverse(),
  ];
  for (const [stored, other] of pairs) {
    const user = await addUser(site.gateway, { email: stored });
    for (const email of [stored, other]) {
      // The last page would find its session gone.
      await visitor.page.goto("about:blank");
      await visitor.page.context().clearCookies();
      await visitor.page.goto("/auth/sign-in");
      await visitor.signIn({ ...user, email });
      await visitor.sees(`Signed in as ${stored}`);
    }
  }
  await visitor.close();
});

test("no other spelling makes a second account", async () => {
  const [unicode, ascii] = both("carl");
  await addUser(site.gateway, { email: unicode });
  const visitor = await site.visit("/auth/sign-up");
  await visitor.submit({ "Full name": "C", "E-mail address": ascii, Password: newPassword() }, "Create account");
  await visitor.seesBeside("E-mail address", "An account with this address exists");
  await visitor.close(["422 /api/auth/sign-up/email"]);
  for (const email of ["carl@ｂücher。test", "carl@bu\u0308cher.test", ascii.toUpperCase()])
    await refused(signUp(email), 422, TAKEN);

  assert.equal(ok(await signUp("dora@ｅxample.test")).user.email, "dora@example.test");
  await refused(signUp("dora@example.test"), 422, TAKEN);
  await refused(signUp("carl@bü\u00adcher.test"), 400, "VALIDATION_ERROR");
  ok(await signUp("carl@bucher.test"));
});

test("invitations, members, searches, mail and commands take the other spelling", async () => {
  const { gateway, mail } = site;
  for (const [stored, other] of [both("emil"), both("frida").reverse()]) {
    const [owner, user] = [await newOwner(gateway, { admin: true }), await newOwner(gateway, { email: stored })];
    const invite = (email) => owner.browser.call("organization/invite-member", { email, role: "member" });
    const { link } = ok(await invite(other));
    await refused(invite(stored), 400, "USER_IS_ALREADY_INVITED_TO_THIS_ORGANIZATION");
    assert.equal((await user.browser.api("organization/list-user-invitations")).length, 1);
    const visitor = await site.visit(link, { user });
    await visitor.press("Accept invitation");
    await visitor.reaches("Backend");
    await visitor.close();
    await refused(invite(other), 400, "USER_IS_ALREADY_A_MEMBER_OF_THIS_ORGANIZATION");

    for (const query of [{ searchValue: other }, { filterField: "email", filterValue: other }]) {
      const { users } = await owner.browser.api(`admin/list-users?${new URLSearchParams(query)}`);
      assert.deepEqual(
        users.map(({ email }) => email),
        [stored],
      );
    }
    await owner.browser.api("organization/remove-member", { memberIdOrEmail: other });

    await gateway.browser().api("request-password-reset", { email: other });
    // The test's mail server decodes the domain.
    await mail.next(stored.replace(/[^@]+$/, domainToUnicode), /Reset/);
    await gateway.cli(["user", "ban", other]);
    await assert.rejects(signIn(gateway, user), /BANNED_USER/);
  }
});

test("the trail finds a removed user under the other spelling", async () => {
  const [unicode, ascii] = both("gerd");
  await addUser(site.gateway, { email: unicode });
  await site.gateway.cli(["user", "remove", ascii]);
  assert.match((await site.gateway.cli(["audit", "search", "--user", ascii])).stdout, /user remove/);
});

test("wrong passwords under both spellings add up, whether or not the account exists", async () => {
  await addUser(site.gateway, { email: "hans@bücher.test" });
  for (const spellings of [both("hans"), both("nobody")]) {
    const guess = (n) =>
      site.gateway.browser().call("sign-in/email", { email: spellings[n % 2], password: "not this one" });
    for (let n = 0; n < 5; n++) await refused(guess(n), 401, "INVALID_EMAIL_OR_PASSWORD");
    await refused(guess(5), 429, "ACCOUNT_TEMPORARILY_LOCKED");
  }
});
