// The published Better Auth client, as DALP's console sets it up.

import assert from "node:assert/strict";
import { apiKeyClient } from "@better-auth/api-key/client";
import { passkeyClient } from "@better-auth/passkey/client";
import { createAuthClient } from "better-auth/client";
import {
  adminClient,
  deviceAuthorizationClient,
  organizationClient,
  twoFactorClient,
} from "better-auth/client/plugins";

export function authClient(browser, fetch = browser.fetch) {
  return createAuthClient({
    baseURL: browser.gateway.url,
    fetchOptions: { customFetchImpl: fetch },
    plugins: [
      twoFactorClient(),
      organizationClient(),
      adminClient(),
      apiKeyClient(),
      passkeyClient(),
      deviceAuthorizationClient(),
    ],
  });
}

/** The data of a client call that must succeed. */
export async function data(call) {
  const answer = await call;
  assert.equal(answer.error, null, JSON.stringify(answer.error));
  return answer.data;
}

/** Asserts that a client call fails with this status and code. */
export async function fails(call, status, code) {
  const { error } = await call;
  assert.deepEqual([error?.status, error?.code], [status, code]);
}

/** Puts a software passkey behind `navigator.credentials`, where the passkey client looks. */
export function plugIn(passkey) {
  const text = (bytes) => Buffer.from(bytes).toString("base64url");
  const bytes = (encoded) => Uint8Array.from(Buffer.from(encoded, "base64url")).buffer;
  const credential = ({ id, type, response: { transports, ...binary } }) => ({
    id,
    type,
    rawId: bytes(id),
    getClientExtensionResults: () => ({}),
    response: {
      ...Object.fromEntries(Object.entries(binary).map(([name, value]) => [name, bytes(value)])),
      getTransports: () => transports,
    },
  });
  const credentials = {
    create: async ({ publicKey: { rp, user, challenge } }) =>
      credential(passkey.create({ rp, user: { id: text(user.id) }, challenge: text(challenge) })),
    get: async ({ publicKey: { rpId, challenge } }) => credential(passkey.get({ rpId, challenge: text(challenge) })),
  };
  globalThis.PublicKeyCredential = class {};
  Object.defineProperty(globalThis, "navigator", { value: { credentials }, configurable: true });
}
