// Certificates as openssl makes them, and what a TLS client is shown.

import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { connect } from "node:tls";
import { run } from "./operating.js";

/**
 * Writes `NAME.pem` and `NAME.key` in `folder`, signed by the `issuer` made before or else by itself.
 * Without `hosts` it is an authority. Returns the two paths, and the certificate as `pem`.
 */
export async function certify(folder, name, { issuer, hosts, curve = "P-256", digest = "sha256", days = 90 } = {}) {
  const [cert, key] = [join(folder, `${name}.pem`), join(folder, `${name}.key`)];
  const args = ["req", "-x509", "-nodes", "-subj", `/CN=${name}`, `-${digest}`, "-days", `${days}`];
  args.push("-newkey", "ec", "-pkeyopt", `ec_paramgen_curve:${curve}`, "-keyout", key, "-out", cert);
  if (issuer) args.push("-CA", issuer.cert, "-CAkey", issuer.key);
  if (issuer && hosts) args.push("-addext", "basicConstraints=CA:FALSE");
  if (hosts?.length) args.push("-addext", `subjectAltName=${hosts.map((host) => `DNS:${host}`).join(",")}`);
  await run("openssl", args);
  return { cert, key, pem: await readFile(cert, "utf8") };
}

/** The certificate that a gateway shows for `servername`. It is verified if `ca` is given. */
export async function shown({ port }, servername, { ca, ...options } = {}) {
  const socket = connect({ host: "127.0.0.1", port, servername, ca, rejectUnauthorized: Boolean(ca), ...options });
  try {
    await once(socket, "secureConnect");
    return new X509Certificate(socket.getPeerCertificate().raw);
  } finally {
    socket.destroy();
  }
}
