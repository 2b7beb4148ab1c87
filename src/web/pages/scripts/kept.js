// What is on show once, kept in the browser until it is confirmed, so that a reload, the Back button
// and a second tab show the same again. The gateway never gives a secret out twice, so a stolen
// cookie cannot fetch one. What is kept is encrypted under a key that only this session's pages get.

const PREFIX = "dalp.";

/**
 * A step that shows a secret.
 * @typedef {object} Step
 * @property {any} value
 * @property {() => void} finish It was confirmed.
 * @property {() => boolean} isFinished Here or in another tab.
 * @property {() => boolean} isReplaced Another tab has begun this step anew.
 * @property {() => void} drop It was given up.
 */

/**
 * The step that is open under this name, if any.
 * @param {string} name
 * @returns {Promise<Step | undefined>}
 */
export async function resume(name) {
  const record = load(name);
  if (!record?.sealed) return undefined;
  try {
    const plain = await crypto.subtle.decrypt(cipher(record.id), await sessionKey(), Uint8Array.from(record.sealed));
    return step(name, record.id, JSON.parse(new TextDecoder().decode(plain)));
  } catch {
    // Another session's.
    return undefined;
  }
}

/**
 * Opens a step, in place of any other of this name.
 * @param {string} name
 * @param {unknown} value
 */
export async function begin(name, value, minutes = 60) {
  const id = crypto.randomUUID();
  const sealed = await crypto.subtle.encrypt(cipher(id), await sessionKey(), utf8(JSON.stringify(value)));
  save(name, { id, sealed: [...new Uint8Array(sealed)] }, minutes);
  return step(name, id, value);
}

/** @param {string} name */
export function forget(name) {
  withStorage((storage) => storage.removeItem(PREFIX + name));
}

/**
 * @param {string} name
 * @returns {any}
 */
export function load(name) {
  const record = withStorage((storage) => JSON.parse(storage.getItem(PREFIX + name) ?? "null"));
  if (record?.expires > Date.now()) return record;
  forget(name);
  return undefined;
}

/**
 * @param {string} name
 * @param {object} record
 * @param {number} minutes
 */
export function save(name, record, minutes) {
  const expires = Date.now() + minutes * 60_000;
  withStorage((storage) => storage.setItem(PREFIX + name, JSON.stringify({ ...record, expires })));
}

/**
 * @param {string} name
 * @param {string} id
 * @param {any} value
 * @returns {Step}
 */
function step(name, id, value) {
  const isOurs = () => load(name)?.id === id;
  return {
    value,
    finish: () => isOurs() && save(name, { id }, 60),
    isFinished: () => isOurs() && !load(name).sealed,
    isReplaced: () => !isOurs() && load(name) !== undefined,
    drop: () => isOurs() && load(name).sealed && forget(name),
  };
}

async function sessionKey() {
  const bytes = await crypto.subtle.digest("SHA-256", utf8(document.body.dataset.key ?? crypto.randomUUID()));
  return crypto.subtle.importKey("raw", bytes, "AES-GCM", false, ["encrypt", "decrypt"]);
}

/** @param {string} id Random, and so fit to be the nonce. */
function cipher(id) {
  return { name: "AES-GCM", iv: utf8(id) };
}

/** @param {string} text */
function utf8(text) {
  return new TextEncoder().encode(text);
}

/**
 * Storage can be full or turned off. The step then works, but does not outlast its page.
 * @template Result
 * @param {(storage: Storage) => Result} use
 */
function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return undefined;
  }
}

// Loading a record removes it if it has expired.
for (const key of withStorage(Object.keys) ?? []) {
  if (key.startsWith(PREFIX)) load(key.slice(PREFIX.length));
}
