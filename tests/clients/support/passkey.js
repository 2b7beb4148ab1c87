import { createHash, generateKeyPairSync, randomBytes, sign } from "node:crypto";

const [PRESENT, VERIFIED, BACKUP_ELIGIBLE, BACKED_UP, ATTESTED] = [0x01, 0x04, 0x08, 0x10, 0x40];

const sha256 = (data) => createHash("sha256").update(data).digest();
const base64url = (bytes) => bytes.toString("base64url");

/** One ES256 passkey. It takes WebAuthn options and gives responses, both in their JSON form. */
export class SoftwarePasskey {
  id = base64url(randomBytes(32));
  counter = 0;
  #keys = generateKeyPairSync("ec", { namedCurve: "P-256" });

  /** A `synced` passkey is backed up and never counts. Without `verifies`, the user is only present. */
  constructor(origin, { synced = false, verifies = true } = {}) {
    Object.assign(this, { origin, synced, verifies });
  }

  /** The public key in COSE form. */
  get publicKey() {
    const { x, y } = this.#keys.publicKey.export({ format: "jwk" });
    const [type, algorithm, curve] = [
      [1, 2],
      [3, -7],
      [-1, 1],
    ];
    return cbor(
      new Map([type, algorithm, curve, [-2, Buffer.from(x, "base64url")], [-3, Buffer.from(y, "base64url")]]),
    );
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
      signature: base64url(sign("sha256", Buffer.concat([data, sha256(client)]), this.#keys.privateKey)),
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

/** The part of CBOR that an attestation needs: integers, text, bytes and maps, all below 256. */
function cbor(value) {
  const head = (major, size) => Buffer.from(size < 24 ? [(major << 5) | size] : [(major << 5) | 24, size]);
  if (typeof value === "number") return value < 0 ? head(1, -1 - value) : head(0, value);
  if (typeof value === "string") return Buffer.concat([head(3, value.length), Buffer.from(value)]);
  if (value instanceof Map) return Buffer.concat([head(5, value.size), ...[...value].flat().map(cbor)]);
  return Buffer.concat([head(2, value.length), value]);
}
