// Two OpenID Connect providers of other people's making. Each knows `ANNA`, who is in the treasury.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdir, writeFile } from "node:fs/promises";
import { userInfo } from "node:os";
import { join } from "node:path";
import Provider from "oidc-provider";
import { newPassword } from "./accounts.js";
import { freePort, until } from "./net.js";
import { run } from "./operating.js";
import { newKey, serveBeside } from "./provider.js";
import { tool } from "./tools.js";

export const ANNA = { login: "anna", name: "Anna Müller", password: newPassword() };

const callback = (gateway, name) => `${gateway.url}/api/auth/sso/callback/${name}`;

/** `oidc-provider` from npm, as `[sso.corp]`. As the standard has it, the address and groups are only in userinfo. */
export async function startOidcProvider(gateway) {
  const { server, origin, close } = await serveBeside(gateway);
  const client = { client_id: "gateway", client_secret: `${newPassword()} +/%` };
  const claims = { email: "anna@bank.test", email_verified: true, name: ANNA.name, groups: ["treasury"] };
  const provider = new Provider(origin, {
    clients: [
      {
        ...client,
        redirect_uris: [callback(gateway, "corp")],
        backchannel_logout_uri: `${gateway.url}/api/auth/sso/backchannel-logout/corp`,
        backchannel_logout_session_required: true,
      },
    ],
    jwks: { keys: [newKey("RS256").privateKey.export({ format: "jwk" })] },
    cookies: { keys: [newPassword()] },
    claims: { openid: ["sub", "amr"], email: ["email", "email_verified"], profile: ["name"], groups: ["groups"] },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, ...claims }) }),
    pkce: { required: () => true },
    ttl: { AccessToken: 600, Grant: 3600, IdToken: 600, Interaction: 3600, Session: 3600 },
    // Its logouts go to a gateway with a private CA.
    fetch: (url, { method, headers, body }) => gateway.browser().fetch(url, { method, headers, body }),
    // Its own pages would load a font from the internet.
    features: {
      devInteractions: { enabled: false },
      backchannelLogout: { enabled: true },
      rpInitiatedLogout: {
        logoutSource(context, form) {
          context.body = page(`${form}<button form="op.logoutForm" name="logout" value="yes">Sign out</button>`);
        },
        postLogoutSuccessSource(context) {
          context.body = page("<h1>Signed out</h1>");
        },
      },
    },
  });
  const serve = provider.callback();
  server.on("request", async (request, response) => {
    if (!request.url.startsWith("/interaction/")) return serve(request, response);
    if (request.method === "GET") {
      return response
        .setHeader("content-type", "text/html")
        .end(page('<form method="post"><button>I am Anna</button></form>'));
    }
    const grant = new provider.Grant({ accountId: ANNA.login, clientId: client.client_id });
    grant.addOIDCScope((await provider.interactionDetails(request, response)).params.scope);
    const login = { accountId: ANNA.login, amr: ["pwd", "mfa"] };
    await provider.interactionFinished(request, response, { login, consent: { grantId: await grant.save() } });
  });
  const settings = {
    ...client,
    issuer: origin,
    ca: gateway.caFile,
    domains: ["bank.test"],
    roles: { treasury: "admin" },
  };
  return { origin, settings, close };
}

/** Gitea, as `[sso.gitea]`. Its groups are organizations and their teams, and it sends neither `amr` nor `auth_time`. */
export async function startGitea(gateway) {
  const [home, port] = [gateway.path("gitea"), await freePort()];
  const origin = `http://127.0.0.1:${port}`;
  await mkdir(home);
  await writeFile(
    join(home, "app.ini"),
    `RUN_USER = ${userInfo().username}\nI_AM_BEING_UNSAFE_RUNNING_AS_ROOT = true
    [server]\nHTTP_ADDR = 127.0.0.1\nHTTP_PORT = ${port}\nROOT_URL = ${origin}/\nDISABLE_SSH = true
    [database]\nDB_TYPE = sqlite3\n[security]\nINSTALL_LOCK = true\n[cron.update_checker]\nENABLED = false
    [picture]\nDISABLE_GRAVATAR = true\n`,
  );
  const [where, env] = [["--work-path", home, "--config", join(home, "app.ini")], { ...process.env, HOME: home }];
  const child = spawn(tool("gitea"), ["web", ...where], { cwd: home, env, stdio: "ignore" });
  process.on("exit", () => child.kill());
  await until("Gitea", () =>
    fetch(`${origin}/api/healthz`).then(
      ({ ok }) => ok,
      () => false,
    ),
  );

  const user = ["--username", ANNA.login, "--password", ANNA.password, "--email", "anna@forge.test"];
  await run(tool("gitea"), ["admin", "user", "create", ...user, "--must-change-password=false", ...where], { env });
  const create = async (path, json) => {
    const headers = {
      authorization: `Basic ${btoa(`${ANNA.login}:${ANNA.password}`)}`,
      "content-type": "application/json",
    };
    const response = await fetch(`${origin}/api/v1/${path}`, { method: "POST", headers, body: JSON.stringify(json) });
    assert.equal(response.status, 201, path);
    return response.json();
  };
  await create("orgs", { username: "treasury" });
  const application = { name: "Gateway", confidential_client: true, redirect_uris: [callback(gateway, "gitea")] };
  const { client_id, client_secret } = await create("user/applications/oauth2", application);
  return {
    origin,
    settings: {
      issuer: origin,
      client_id,
      client_secret,
      domains: ["forge.test"],
      roles: { "treasury:owners": "admin" },
    },
    close: () => child.kill() && once(child, "exit"),
  };
}

function page(body) {
  return `<!doctype html><html lang="en"><title>Provider</title><link rel="icon" href="data:,">${body}</html>`;
}
