// A gateway with single sign-on providers that the tests control.

import { after, before } from "node:test";
import { newOwner } from "./accounts.js";
import { startGateway } from "./gateway.js";
import { startProvider } from "./provider.js";

/** Groups and roles, with which members of `treasury` may sign. */
export const SIGNERS = { roles: { treasury: "admin", staff: "member" }, may_grant_write: true };

/**
 * For the length of a test file: `gateway`, the `owner` of the organization `bank`, and a provider
 * under each name of `tables`. A table holds settings, and may hold the issuer's `path`.
 */
export function useProviders(tables, config = {}) {
  const world = {};
  before(async () => {
    world.gateway = await startGateway(async (gateway) => {
      const sso = {};
      for (const [name, { path, ...settings }] of Object.entries(tables)) {
        world[name] = await startProvider(gateway, { name, path });
        sso[name] = world[name].settings(settings);
      }
      return { sso, accounts: { address_attempts: 1000 }, ...config };
    });
    world.owner = await newOwner(world.gateway, { slug: "bank" });
  });
  after(async () => {
    for (const name of Object.keys(tables)) world[name]?.close();
    await world.gateway?.close();
  });
  return world;
}

/** Begins a trip at `path`, and returns the address that the provider sends `person` back to. */
export async function trip(provider, browser, person, { path = "sign-in/sso", twists, ...fields } = {}) {
  const { url } = await browser.api(path, { providerId: provider.name, callbackURL: "/done", ...fields });
  return provider.authorize(url, person, twists);
}

export const userOf = async (browser) => (await browser.api("get-session"))?.user;
export const roleOf = async (browser) => (await browser.api("organization/get-active-member")).role;
