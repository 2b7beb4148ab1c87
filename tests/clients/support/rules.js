// A transfer route with facts, in front of either kind of accounts.

import { text } from "node:stream/consumers";
import * as backend from "./backend-mode.js";
import { WALLET } from "./dalp.js";
import { newOwner, pin, startGateway, startUpstream } from "./index.js";

export const TREASURY = "0x71C7656EC7ab88b098defB751B7401B5f6d8976F";
export const STRANGER = "0x2222222222222222222222222222222222222222";

export const transfers = (token = "EURD") => `/api/v2/tokens/${token}/transfers`;
export const payment = (amount, recipient = TREASURY) => ({ transfers: [{ amount, recipient }] });
export const deny = (name, conditions) => ({ name, routes: ["transfer"], effect: "deny", ...conditions });

export function transferRoute(upstream = "signer") {
  const facts = { asset: "{token}", amount: "/transfers/*/amount", destination: "/transfers/*/recipient" };
  return { name: "transfer", path: transfers("{token}"), upstream, namespace: "token", signing: true, facts };
}

/**
 * `source` is who keeps the accounts. Each transfer that arrives is added to `seen`, and answered as its `x-answer`
 * says: with a status, or `drop`. `newOwner()` gives a `session` and a `key` that can each `pay(body, token, headers)`.
 */
export async function startRuled(source, config, database) {
  const seen = [];
  const answer = ({ headers, body }, response) => {
    seen.push({ headers, body });
    if (headers["x-answer"] === "drop") return response.destroy();
    return response.writeHead(Number(headers["x-answer"] ?? 200), { "content-type": "application/json" }).end("{}");
  };
  const payer = (client, own) => ({
    client,
    pay: (body, token, headers) => client.post(transfers(token), body, { ...own, ...headers }),
  });

  if (source === "backend") {
    const routes = [transferRoute("dalp"), { path: "/**", upstream: "dalp" }];
    const { dalp, gateway, close } = await backend.startInFront("1.7", { config: { routes, ...config }, database });
    dalp.intercept = async (request, response) =>
      request.url.includes("/transfers") && answer({ headers: request.headers, body: await text(request) }, response);
    const addOwner = async () => {
      const owner = await backend.newOwner(gateway);
      const { client } = await backend.newKey(dalp, owner);
      return { ...owner, session: payer(owner.browser, pin(WALLET.PINCODE)), key: payer(client) };
    };
    return { gateway, seen, close, newOwner: addOwner };
  }

  const signer = await startUpstream(answer);
  const routes = [transferRoute(), { path: "/**", upstream: "app" }];
  const gateway = await startGateway({ upstreams: { signer: { url: signer.url } }, routes, ...config });
  const addOwner = async (options) => {
    const owner = await newOwner(gateway, options);
    const { id: keyId, key } = await gateway.json(["key", "create", "--user", owner.email]);
    const client = gateway.browser({ "x-api-key": key });
    return { ...owner, keyId, session: payer(owner.browser, pin(owner.pin)), key: payer(client) };
  };
  return { gateway, seen, signer, close: () => Promise.all([gateway.close(), signer.close()]), newOwner: addOwner };
}
