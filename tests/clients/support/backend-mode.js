// A gateway in front of the backend in dalp.js, and people who have accounts there.

import { Browser, ok } from "./browser.js";
import { PUBLIC_URL, startCluster } from "./cluster.js";
import { startDalp, WALLET } from "./dalp.js";
import { merge } from "./toml.js";
import { Totp } from "./totp.js";

export const PASSWORD = "a password of the backend's";
export const MINT = "/api/v2/tokens/bond/mints";

const token = { upstream: "dalp", namespace: "token" };
const ROUTES = [
  { ...token, path: "/api/v2/tokens/{token}/mints", methods: ["POST"], signing: true },
  { ...token, path: "/api/v2/tokens", methods: ["GET"] },
  { ...token, path: "/api/v2/token-events", methods: ["GET"] },
  { ...token, path: "/api/rpc/token/mint", protocol: "orpc", signing: true },
  { ...token, path: "/api/rpc/token/*", protocol: "orpc", action: "read" },
  { path: "/api/v2/users/me", methods: ["GET"], upstream: "dalp", access: "signed-in" },
  { path: "/api/v2/users/**", upstream: "dalp", namespace: "user" },
  { path: "/api/**", upstream: "dalp", signing: true },
  { path: "/assets/**", upstream: "dalp", access: "public" },
  { path: "/other/**", upstream: "app", namespace: "token" },
  { path: "/**", upstream: "dalp" },
];

/** `config` is merged over the gateway's, and `backend` goes to `startDalp`. With `database`, there are two nodes. */
export async function startInFront(version, { config = {}, backend = {}, database } = {}) {
  const dalp = await startDalp(version, { publicUrl: PUBLIC_URL, ...backend });
  const settings = {
    // Long, so that no test passes because an entry has just expired.
    identity: { source: "backend", upstream: "dalp", cache_for: "10m", timeout: "60s" },
    upstreams: { dalp: { url: dalp.url } },
    server: { trusted_proxies: ["127.0.0.1"] },
    pages: { onboarding: "/onboarding" },
    routes: ROUTES,
  };
  const nodes = await startCluster(database?.url, database ? 2 : 1, merge(settings, config));
  const close = () => Promise.all([dalp.close(), ...nodes.map((node) => node.close())]);
  return { dalp, gateway: nodes[0], nodes, close };
}

let people = 0;

/** A browser at an address of its own. */
export function newBrowser(gateway) {
  people++;
  return new Browser(gateway, { origin: gateway.url, "x-forwarded-for": `198.18.${people >> 8}.${people & 255}` });
}

export async function signUp(gateway) {
  const browser = newBrowser(gateway);
  const email = `person${people}@bank.test`;
  const { user } = await browser.api("sign-up/email", { name: "Zoë", email, password: PASSWORD });
  return { id: user.id, email, browser };
}

export async function enrol(person) {
  const { totpURI } = await person.browser.api("two-factor/enable", { password: PASSWORD });
  person.totp = new Totp(totpURI);
  await person.browser.api("two-factor/verify-totp", { code: await person.totp.next() });
  return person;
}

export async function newOwner(gateway) {
  const person = await enrol(await signUp(gateway));
  const { id } = await person.browser.api("organization/create", { name: "Bank", slug: person.email.split("@")[0] });
  return Object.assign(person, { organizationId: id });
}

export async function newMember(owner, role = "member") {
  const person = await enrol(await signUp(owner.browser.gateway));
  const { id } = await owner.browser.api("organization/invite-member", { email: person.email, role });
  const { member } = await person.browser.api("organization/accept-invitation", { invitationId: id });
  await person.browser.api("organization/set-active", { organizationId: owner.organizationId });
  return Object.assign(person, { organizationId: owner.organizationId, memberId: member.id });
}

/** A key made at the backend, where alone its `permissions` can be set, and a client that sends it. */
export async function newKey(dalp, person, settings = {}) {
  const body = { userId: person.id, metadata: { organizationId: person.organizationId }, ...settings };
  const { id, key } = await dalp.auth.api.createApiKey({ body });
  const client = newBrowser(person.browser.gateway);
  client.headers["x-api-key"] = key;
  return { id, key, client };
}

export function mint({ browser }, code = WALLET.PINCODE, verificationType = "PINCODE", amount = "5") {
  return browser.post(MINT, { amount, walletVerification: { verificationType, secretVerificationCode: code } });
}

/** The tokens, which must be served. */
export async function reads(browser) {
  return ok(await browser.get("/api/v2/tokens"), "the list of tokens");
}

/** The status that the backend by itself gives to these cookies. */
export async function statusAlone(dalp, browser) {
  const response = await fetch(`${dalp.url}/api/v2/tokens`, { headers: { cookie: browser.cookieHeader } });
  await response.arrayBuffer();
  return response.status;
}
