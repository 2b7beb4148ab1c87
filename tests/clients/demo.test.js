// `make demo` as its visitor sees it, in Chromium.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { launch, Visitor } from "./support/chromium.js";
import { binary, freePort, Totp } from "./support/index.js";

test("in the demo a small transfer passes, a large one waits for a second person, and a stranger gets none", async (t) => {
  const demo = spawn(binary, ["demo", "--json", "--port", String(await freePort())], {
    stdio: ["ignore", "pipe", "pipe"],
  });
  const log = text(demo.stderr);
  const ended = once(demo, "close");
  t.after(() => demo.kill() && ended);
  const [line] = await Promise.race([once(createInterface(demo.stdout), "line"), ended]);
  const printed = JSON.parse(line);
  const browser = await launch();
  t.after(() => browser.close());
  const arrive = async (person) => {
    const visitor = await Visitor.open(browser, new URL(printed.url).origin);
    await visitor.page.goto("/");
    await visitor.signIn(person);
    await visitor.submit({ "Authenticator code": await new Totp(person.totpURI).next() }, "Verify");
    return visitor;
  };

  const operator = await arrive(printed);
  await operator.sees("1,000,000");
  await operator.submit({ Amount: "2500" }, "Send");
  const recipient = await operator.page.getByLabel("Recipient").inputValue();
  for (const fact of ["2,500", "EURD", recipient]) await operator.sees(fact, operator.dialog());
  await operator.audit();
  await operator.approve(printed.pin);
  await operator.sees("997,500");
  await operator.sees("approved with your PIN");
  await operator.audit();

  await operator.submit({ Amount: "50000" }, "Send");
  await operator.approve(printed.pin);
  await operator.sees("Waiting for approval");
  await operator.press("Close");
  await operator.sees("This needs a second person");

  const approver = await arrive(printed.approver);
  await approver.sees("997,500");
  await approver.follow("Approvals");
  await approver
    .row("50,000")
    .getByRole("button", { name: /^Review/ })
    .click();
  await approver.press("Approve");
  const decision = `403 /_gateway/api/approvals/${approver.page.url().split("/").pop()}/approve`;
  await approver.approve(printed.approver.pin);
  await approver.sees("It is approved");
  await approver.close([decision]);

  await operator.submit({ Amount: "50000" }, "Send");
  await operator.approve(printed.pin);
  await operator.sees("947,500");

  await operator.submit({ Amount: "1", Recipient: `0x${"de".repeat(20)}` }, "Send");
  await operator.sees("known-recipients", operator.dialog());
  await operator.close(["403 /api/v2/tokens/EURD/transfers"]);
  demo.kill();
  assert.doesNotMatch(await log, /warning/);
});
