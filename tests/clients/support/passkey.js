import { createHash, generateKeyPairSync, randomBytes, sign } from "node:crypto";

const [PRESENT, VERIFIED, BACKUP_ELIGIBLE, BACKED_UP, ATTESTED] = [0x01, 0x04, 0x08, 0x10, 0x40];

const sha256 = (data) => createHash("sha256").update(data).digest();
const base64url = (bytes) => bytes.toString("base64url");

const bytes = (text) => Buffer.from(text, "base64url");

/** For each algorithm: how Node makes a key, its hash, and its COSE fields at the labels 1, 3, -1, -2 and -3. */
const ALGORITHMS = {
  ES256: [["ec", { namedCurve: "P-256" }], "sha256", ({ x, y }) => [2, -7, 1, bytes(x), bytes(y)]],
  ES512: [["ec", { namedCurve: "P-521" }], "sha512", ({ x, y }) => [2, -36, 3, bytes(x), bytes(y)]],
  Ed25519: [["ed25519"], null, ({ x }) => [1, -8, 6, bytes(x)]],
  RS256: [["rsa", { modulusLength: 3072 }], "sha256", ({ n, e }) => [3, -257, bytes(n), bytes(e)]],
};

/** One passkey. It takes WebAuthn options and gives responses, both in their JSON form. */
export class SoftwarePasskey {
  id = base64url(randomBytes(32));
  counter = 0;

  /** A `synced` passkey is backed up and never counts. Without `verifies`, the user is only present. */
  constructor(origin, { synced = false, verifies = true, algorithm = "ES256" } = {}) {
    const [kind, hash, fields] = ALGORITHMS[algorithm];
    Object.assign(this, { origin, synced, verifies, algorithm, hash, fields, keys: generateKeyPairSync(...kind) });
  }

  /** The public key in COSE form. */
  get publicKey() {
    const values = this.fields(this.keys.publicKey.export({ format: "jwk" }));
    return cbor(new Map(values.map((value, index) => [[1, 3, -1, -2, -3][index], value])));
  }

  create(options) {
    this.userHandle = options.user.id;
    const id = Buffer.from(this.id, "base64url");
    const attested = [Buffer.alloc(16), Buffer.from([0, id.length]), id, this.publicKey];
    const authData = Buffer.concat([this.#authenticatorData(options.rp.id, ATTESTED), ...attested]);
    return this.#credential({
      clientDataJSON: base64url(this.#clientData("webauthn.create", options)),
      attestationObject: base64url(cbor(new Map(Object.entries({ fmt: "none", attStmt: new Map(), authData })))),
      transports: ["internal"],
    });
  }

  get(options) {
    if (!this.synced) this.counter += 1;
    const [data, client] = [this.#authenticatorData(options.rpId), this.#clientData("webauthn.get", options)];
    return this.#credential({
      clientDataJSON: base64url(client),
      authenticatorData: base64url(data),
      signature: base64url(sign(this.hash, Buffer.concat([data, sha256(client)]), this.keys.privateKey)),
      userHandle: this.userHandle,
    });
  }

  #credential(response) {
    return { id: this.id, rawId: this.id, type: "public-key", response, clientExtensionResults: {} };
  }

  #clientData(type, { challenge }) {
    return Buffer.from(JSON.stringify({ type, challenge, origin: this.origin, crossOrigin: false }));
  }

  #authenticatorData(relyingParty, more = 0) {
    const tail = Buffer.alloc(5);
    tail[0] = PRESENT | (this.verifies ? VERIFIED : 0) | (this.synced ? BACKUP_ELIGIBLE | BACKED_UP : 0) | more;
    tail.writeUInt32BE(this.counter, 1);
    return Buffer.concat([sha256(relyingParty), tail]);
  }
}

/** The part of CBOR that an attestation needs: integers, text, bytes and maps, all below 65,536. */
function cbor(value) {
  const head = (major, size) => {
    const [first, ...rest] = size < 24 ? [size] : size < 256 ? [24, size] : [25, size >> 8, size & 255];
    return Buffer.from([(major << 5) | first, ...rest]);
  };
  if (typeof value === "number") return value < 0 ? head(1, -1 - value) : head(0, value);
  if (typeof value === "string") return Buffer.concat([head(3, value.length), Buffer.from(value)]);
  if (value instanceof Map) return Buffer.concat([head(5, value.size), ...[...value].flat().map(cbor)]);
  return Buffer.concat([head(2, value.length), value]);
}
