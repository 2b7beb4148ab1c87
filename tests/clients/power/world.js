// A gateway, and beside it a plain model of who holds which power. Every secret that was ever
// handed out is kept, and tried again, as by someone who had copied it.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { addUser, answerChallenge, newPassword, pin, signIn, until } from "../support/index.js";

const [MINT, TOKENS] = ["/api/v2/tokens/1/mints", "/api/v2/tokens/all"];
const WRITERS = ["owner", "admin", "minter"];

/** What a person is to the provider `corp` and its directory, at first. */
export const UNLINKED = { linked: false, held: false, active: true, provisioned: false, group: null };

export class World {
  /** The first owns the organization, is a platform admin, and loses nothing. */
  people = [];
  sessions = [];
  passkeys = [];
  keys = [];
  invitations = [];
  /** How often something signed, only read, or was refused. */
  tally = { signs: 0, reads: 0, nothing: 0 };
  #draws = 0;

  constructor(gateway, seed) {
    Object.assign(this, { gateway, seed });
  }

  get owner() {
    return this.people[0];
  }

  async populate() {
    for (const name of ["owner", "ann", "bob", "cy"]) {
      const person = { email: `${name}@bank.test` };
      this.people.push(person);
      await this.create(person);
    }
    this.organization = await this.gateway.json(["org", "create", "bank", "--owner", this.owner.email]);
    Object.assign(this.owner, { role: "owner", pin: "482916", hasPin: true });
    await (await this.browserOf(this.owner)).api("wallet/pincode/enable", { pincode: this.owner.pin });
  }

  async create(person) {
    const { email, password } = await addUser(this.gateway, { email: person.email, admin: person === this.owner });
    const { id } = await this.gateway.json(["user", "show", email]);
    Object.assign(person, { id, password, role: null, ban: null, hasPin: false, ...UNLINKED });
  }

  /** A whole number below `count`, the same for the same seed. */
  draw(count) {
    return (
      createHash("sha256")
        .update(`${this.seed} ${this.#draws++}`)
        .digest()
        .readUInt32BE() % count
    );
  }

  pick(items) {
    return items.length > 0 ? items[this.draw(items.length)] : undefined;
  }

  someone(fits = () => true) {
    return this.pick(this.people.slice(1).filter(fits));
  }

  alive(things, fits = () => true) {
    return things.filter((thing) => thing.alive && fits(thing));
  }

  end(things, fits) {
    for (const thing of things.filter(fits)) thing.alive = false;
  }

  /** Ends the person's things of these kinds. */
  strip(person, ...kinds) {
    for (const kind of kinds) {
      this.end(this[kind], (thing) => thing.person === person || thing.knownTo?.includes(person));
    }
  }

  keep(person, browser, passkey) {
    this.sessions.push({ person, browser: browser.copy(), passkey, alive: true });
    return browser;
  }

  /** A live session of theirs, in the organization if they belong to it. */
  async browserOf(person) {
    const [session] = this.alive(this.sessions, (each) => each.person === person && !each.passkey);
    const browser = session?.browser.copy() ?? this.keep(person, await signIn(this.gateway, person));
    if (person.role) await browser.api("organization/set-active", { organizationId: this.organization.id });
    return browser;
  }

  /** A call that must succeed, and leave its line. `about` is an id that the line must name. */
  async call(person, path, input, { verified = false, about = person.id } = {}) {
    const browser = await this.browserOf(person);
    return this.recorded(path, about, () => browser.api(path, input, verified ? pin(person.pin) : {}));
  }

  command(args, about, options) {
    return this.recorded(args.slice(0, 2).join(" "), about, () => this.gateway.json(args, options));
  }

  async recorded(event, about, change) {
    const before = (await this.gateway.audit()).length;
    const result = await change();
    const fits = (line) => line.event === event && line.result === "ok" && JSON.stringify(line).includes(about);
    await until(`a line for ${event}`, async () => (await this.gateway.audit()).slice(before).some(fits));
    return result;
  }

  /** Notes a new password, once the old one has been seen to fail. */
  async replacePassword(person, set) {
    const [{ email, password }, next] = [person, newPassword()];
    await set(next);
    assert.equal((await this.gateway.browser().call("sign-in/email", { email, password })).status, 401);
    person.password = next;
  }

  /** Holds the latest `count` secrets of each kind to the model. */
  async check(count) {
    const may = (person, write) => (person.ban || !person.role ? "nothing" : power(write, person));
    for (const { person, browser, alive } of this.sessions.slice(-count)) {
      const thief = browser.copy();
      if ((await thief.get(TOKENS)).status === 403) {
        await thief.call("organization/set-active", { organizationId: this.organization.id });
      }
      const expected = alive ? may(person, person.hasPin) : "nothing";
      await this.#probe(`a session of ${person.email}`, thief, pin(person.pin ?? "000000"), expected);
    }
    for (const key of this.keys.slice(-count)) {
      for (const secret of key.secrets) {
        const works = key.alive && key.enabled && key.working.includes(secret);
        const [client, expected] = [this.gateway.browser(), works ? may(key.person, key.writes) : "nothing"];
        client.headers = { "x-api-key": secret };
        await this.#probe(`a key of ${key.person.email}`, client, {}, expected);
      }
    }
    const isShut = ({ alive, person }) => !alive || person.ban || !person.active;
    for (const { person, device } of this.passkeys.slice(-count).filter(isShut)) {
      const browser = this.gateway.browser();
      const { body } = await browser.call("passkey/verify-authentication", await answerChallenge(browser, device));
      assert.match(
        body.code ?? "signed in",
        /PASSKEY_NOT_FOUND|BANNED_USER|SSO_DEACTIVATED/,
        `a passkey of ${person.email}`,
      );
    }
    for (const { to, link } of this.invitations.slice(-count).filter((each) => !each.alive)) {
      const input = { email: to.email, name: "Again", password: newPassword(), invitationId: link };
      const { body } = await this.gateway.browser().call("sign-up/email", input);
      assert.equal(body.code, "INVITATION_NOT_FOUND", `an invitation to ${to.email}`);
    }
  }

  async #probe(what, client, headers, expected) {
    const before = this.gateway.signer.seen.length;
    const [read] = [await client.get(TOKENS), await client.post(MINT, {}, headers)];
    const actual = this.gateway.signer.seen.length > before ? "signs" : read.status === 200 ? "reads" : "nothing";
    assert.equal(actual, expected, `${what}: ${actual}, but the model says ${expected}`);
    this.tally[actual]++;
  }
}

export const writes = (person) => WRITERS.includes(person.role);
const power = (write, person) => (write && writes(person) ? "signs" : "reads");
