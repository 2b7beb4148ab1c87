// WebAuthn, between the API's JSON and the browser's buffers.

import { get, Problem, post } from "./api.js";

/** @param {string} name */
export async function registerPasskey(name) {
  const response = await createCredential(await get("passkey/generate-register-options"));
  await post("passkey/verify-registration", { name, response });
}

/** A passkey's answer to a new challenge. */
export async function provePasskey() {
  return signChallenge(await get("passkey/generate-authenticate-options"));
}

/** @param {any} options */
export async function createCredential(options) {
  const publicKey = { ...decoded(options), user: { ...options.user, id: fromText(options.user.id) } };
  const credential = await ceremony(() => navigator.credentials.create({ publicKey }));
  const answer = /** @type {AuthenticatorAttestationResponse} */ (credential.response);
  const details = { attestationObject: toText(answer.attestationObject), transports: answer.getTransports?.() ?? [] };
  return encoded(credential, details);
}

/** @param {object} options */
export async function signChallenge(options) {
  const publicKey = decoded(options);
  const credential = await ceremony(() => navigator.credentials.get({ publicKey }));
  const answer = /** @type {AuthenticatorAssertionResponse} */ (credential.response);
  return encoded(credential, {
    authenticatorData: toText(answer.authenticatorData),
    signature: toText(answer.signature),
    userHandle: answer.userHandle && toText(answer.userHandle),
  });
}

/** @param {() => Promise<Credential | null>} start */
async function ceremony(start) {
  if (!window.PublicKeyCredential) throw new Problem("This browser cannot use passkeys.");
  const credential = await start().catch((error) => {
    if (error.name === "InvalidStateError") throw new Problem("This device already holds a passkey for your account.");
    return null;
  });
  if (credential instanceof PublicKeyCredential) return credential;
  throw new Problem("No passkey was used. The prompt was closed, or it timed out.");
}

/** @param {any} options */
function decoded(options) {
  /** @param {{ id: string }[]} [list] */
  const credentials = (list) => list?.map((entry) => ({ ...entry, id: fromText(entry.id) }));
  return {
    ...options,
    challenge: fromText(options.challenge),
    excludeCredentials: credentials(options.excludeCredentials),
    allowCredentials: credentials(options.allowCredentials),
  };
}

/**
 * @param {PublicKeyCredential} credential
 * @param {object} details
 */
function encoded({ id, rawId, type, response }, details) {
  return { id, rawId: toText(rawId), type, response: { clientDataJSON: toText(response.clientDataJSON), ...details } };
}

/** @param {string} base64url */
function fromText(base64url) {
  return Uint8Array.from(atob(base64url.replaceAll("-", "+").replaceAll("_", "/")), (byte) => byte.charCodeAt(0));
}

/** @param {ArrayBuffer} bytes */
function toText(bytes) {
  const base64 = btoa(String.fromCharCode(...new Uint8Array(bytes)));
  return base64.replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
}
