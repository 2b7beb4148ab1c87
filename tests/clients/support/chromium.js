import assert from "node:assert/strict";
import { execFileSync, spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { after, before } from "node:test";
import axe from "axe-core";
import { chromium } from "playwright-core";
import { startGateway } from "./gateway.js";
import { startMailServer } from "./mail.js";
import { startUpstream } from "./upstream.js";

/** Markup that would show, and fetch from elsewhere, if a page ever parsed it. */
export const MARKUP = `<img src="//markup.invalid/x"><b>"Дима" & 'Müller'</b>`;

const QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"];

/** Starts the Chromium named by $CHROMIUM, or else the first on the PATH that runs, as tests/setup.sh finds it. */
export function launch(flags = []) {
  const names = process.env.CHROMIUM ? [process.env.CHROMIUM] : ["chromium", "chromium-browser", "google-chrome"];
  const executablePath = names
    .flatMap((name) => process.env.PATH.split(delimiter).map((folder) => resolve(folder, name)))
    .find((path) => existsSync(path) && spawnSync(path, ["--version"]).status === 0);
  assert.ok(executablePath, "chromium is not installed; run tests/setup.sh");
  // A snap has a /tmp of its own, where a test would not find what it downloaded.
  const snapFolder = join(homedir(), "snap/chromium/common");
  const downloadsPath = existsSync(snapFolder) ? snapFolder : undefined;
  return chromium.launch({ executablePath, downloadsPath, args: [...QUIET, ...flags] });
}

/** The text of the QR code in an image. */
export function decodeQr(image) {
  const options = ["--quiet", "--raw", "--oneshot", "--nodbus", "-Sdisable", "-Sqrcode.enable", "-Sbinary", "-"];
  return execFileSync("zbarimg", options, { input: image, encoding: "utf8" });
}

/** A backend whose every page loads wallet.js and does nothing else. */
export function startBackend() {
  return startUpstream(({ method }, response) => {
    const page = `<!doctype html><html lang="en"><title>Backend</title><link rel="icon" href="data:,">
      <script src="/auth/wallet.js"></script><main><h1>Backend</h1></main></html>`;
    response.setHeader("content-type", method === "GET" ? "text/html" : "application/json");
    response.end(method === "GET" ? page : '{"done":true}');
  });
}

/** One person's browser, which notes every console error and every request to another origin. */
export class Visitor {
  #faults = [];
  #refusals = [];
  #origins;

  /** With `user`, from `enrol` or `newOwner`, it starts in that user's session. `alsoFrom` names more origins. */
  static async open(browser, url, { user, alsoFrom, ...options } = {}) {
    const context = await browser.newContext({ baseURL: url, ignoreHTTPSErrors: true, locale: "en-GB", ...options });
    context.setDefaultTimeout(90_000);
    const cookies = [...(user?.browser.cookies ?? [])];
    await context.addCookies(cookies.map(([name, value]) => ({ name, value, url, secure: true, httpOnly: true })));
    return new Visitor(await context.newPage(), [url, alsoFrom].flat());
  }

  constructor(page, origins) {
    this.page = page;
    this.#origins = origins;
    page.on("pageerror", (error) => this.#faults.push(error.stack));
    page.on("request", (request) => {
      if (!origins.includes(new URL(request.url()).origin)) this.#faults.push(`a request to ${request.url()}`);
    });
    page.on("console", (message) => {
      if (message.type() !== "error") return;
      // Chromium itself logs each answer of 400 or more, even one that the protocol calls for.
      const status = message.text().match(/^Failed to load resource: the server responded with a status of (\d+)/)?.[1];
      if (status) this.#refusals.push(`${status} ${new URL(message.location().url).pathname}`);
      else this.#faults.push(message.text());
    });
  }

  /** Another tab of the same browser, opened at `path`. What it meets counts for this visit. */
  async newTab(path) {
    const tab = new Visitor(await this.page.context().newPage(), this.#origins);
    [tab.#faults, tab.#refusals] = [this.#faults, this.#refusals];
    await tab.page.goto(path);
    return tab;
  }

  /** The one-time codes on show. */
  async codes() {
    const items = this.page.locator("[data-codes] li").filter({ visible: true });
    await items.first().waitFor();
    return items.allTextContents();
  }

  /** The dialog with this title, whose controls the other methods take as `within`. */
  dialog(name) {
    return this.page.getByRole("dialog", { name, exact: true });
  }

  /** The row of a settings list or table that holds this text. */
  row(text) {
    return this.page.getByRole("listitem").or(this.page.getByRole("row")).filter({ hasText: text });
  }

  /** Chooses an action from the menu of the row with this title. */
  async manage(title, action) {
    await this.page.getByLabel(`Manage: ${title}`, { exact: true }).click();
    await this.press(`${action}: ${title}`);
  }

  /** Fills the fields with these labels, and presses a button. */
  async submit(fields, button, within = this.page) {
    for (const [label, value] of Object.entries(fields)) {
      await within.getByLabel(label, { exact: true }).filter({ visible: true }).fill(value);
    }
    await this.press(button, within);
  }

  press(name, within = this.page) {
    return within.getByRole("button", { name, exact: true }).click();
  }

  follow(name) {
    return this.page.getByRole("link", { name, exact: true }).click();
  }

  sees(text, within = this.page) {
    return within.getByText(text).filter({ visible: true }).first().waitFor();
  }

  reaches(heading) {
    return this.page.getByRole("heading", { name: heading, level: 1, exact: true }).waitFor();
  }

  /** Waits for an error that is tied to the field with this label. */
  async seesBeside(label, text) {
    const field = this.page.getByLabel(label, { exact: true }).and(this.page.locator("[aria-invalid=true]"));
    const [id] = (await field.getAttribute("aria-describedby")).split(" ");
    await this.sees(text, this.page.locator(`#${id}`));
  }

  signIn({ email, password }) {
    return this.submit({ "E-mail address": email, Password: password }, "Sign in");
  }

  approve(value, label = "Wallet PIN") {
    return this.submit({ [label]: value }, "Approve", this.dialog("Approve with your wallet"));
  }

  async scanQr() {
    return decodeQr(await this.page.getByRole("img", { name: "QR code" }).screenshot());
  }

  /** Reads the one-time codes on show, and confirms that they are stored. */
  async storeCodes(button) {
    await this.page.getByLabel("I have stored these codes safely").check();
    const codes = await this.codes();
    await this.press(button);
    return codes;
  }

  /** Reads and dismisses the dialog that shows a secret once. */
  async takeSecret(title) {
    const secret = await this.dialog(title).locator("code").textContent();
    await this.press("Done", this.dialog(title));
    return secret;
  }

  /** Returns a function that sends it a command of the DevTools protocol's WebAuthn domain. */
  async addAuthenticator() {
    const devTools = await this.page.context().newCDPSession(this.page);
    await devTools.send("WebAuthn.enable");
    const verifying = { hasResidentKey: true, hasUserVerification: true, isUserVerified: true };
    const added = await devTools.send("WebAuthn.addVirtualAuthenticator", {
      options: { protocol: "ctap2", transport: "internal", ...verifying },
    });
    return (command, parameters) => devTools.send(`WebAuthn.${command}`, { ...added, ...parameters });
  }

  /** Checks the page as it stands: accessible, no wider than the window, and with no markup from a name. */
  async audit() {
    await this.page.getByText("Loading…").first().waitFor({ state: "detached" });
    if (!(await this.page.evaluate(() => "axe" in window))) await this.page.evaluate(axe.source);
    const found = await this.page.evaluate(async () => {
      const { violations } = await window.axe.run({ resultTypes: ["violations"], preload: false });
      return [
        ...violations
          .filter(({ impact }) => impact === "serious" || impact === "critical")
          .map(({ id, nodes }) => `${id}: ${nodes.map((node) => node.html).join(" ")}`),
        ...(document.documentElement.scrollWidth > innerWidth ? ["scrolls sideways"] : []),
        ...Array.from(document.querySelectorAll("b, img[src*=markup]"), (element) => element.outerHTML),
      ];
    });
    assert.deepEqual(found, [], this.page.url());
  }

  /** Ends the visit. `refusals` are the only answers of 400 or more that it may have met. */
  async close(refusals = []) {
    await this.page.context().close();
    assert.deepEqual(this.#faults, []);
    assert.deepEqual(new Set(this.#refusals), new Set(refusals));
  }
}

/**
 * A gateway in front of `startBackend`, with a mail server, and Chromium, for the length of a test file.
 * `visit` opens a browser of its own at `path`.
 */
export function useSite(config = {}, { backend = startBackend, flags = [] } = {}) {
  const site = {
    async visit(path, options) {
      const visitor = await Visitor.open(site.browser, site.gateway.url, options);
      await visitor.page.goto(path);
      return visitor;
    },
  };
  before(async () => {
    site.backend = await backend();
    site.gateway = await startGateway(async (gateway) => {
      site.mail = await startMailServer(gateway);
      return { upstreams: { app: { url: site.backend.url } }, mail: site.mail.config, ...config };
    });
    site.browser = await launch(flags);
  });
  after(async () => {
    await site.browser?.close();
    await site.gateway?.close();
    await site.mail?.close();
    site.backend?.close();
  });
  return site;
}
