// The password, a passkey or a provider, then the second factor.

import { Problem, post } from "./api.js";
import { all, find, leave, showStep } from "./dom.js";
import { attempt, formNamed, invalid, onSubmit, showProblem } from "./forms.js";
import { provePasskey } from "./passkeys.js";
import { signInAtProvider } from "./sso.js";
import { skipIfDone, skipIfSignedIn } from "./tabs.js";

const credentials = formNamed("credentials");

onSubmit(credentials, async ({ email, password }) => {
  await skipIfSignedIn(email);
  try {
    if (!password) await signInAtProvider({ email });
    const answer = await post("sign-in/email", { email, password });
    return answer.twoFactorRedirect ? show("totp") : leave();
  } catch (error) {
    const code = error instanceof Problem && error.code;
    if (code === "SSO_REQUIRED") return signInAtProvider({ email });
    throw code === "SSO_PROVIDER_NOT_FOUND" ? invalid("password", "Fill this in.") : error;
  }
});

for (const button of all("[data-provider]", credentials)) {
  // An address alone may lead to its provider.
  find("[name=password]", HTMLInputElement, credentials).required = false;
  button.onclick = () =>
    attempt(credentials, async () => {
      await skipIfDone();
      await signInAtProvider({ providerId: button.dataset.provider ?? "" });
    });
}

for (const button of all("#use-passkey")) {
  button.onclick = () =>
    attempt(credentials, async () => {
      await post("passkey/verify-authentication", { response: await provePasskey() });
      await leave();
    });
}

for (const [id, path] of Object.entries({ totp: "verify-totp", backup: "verify-backup-code" })) {
  const form = formNamed(id);
  onSubmit(form, async ({ code, trust }) => {
    await skipIfDone();
    try {
      await post(`two-factor/${path}`, { code, trustDevice: trust === "on" });
    } catch (error) {
      if (!(error instanceof Problem && error.code === "INVALID_TWO_FACTOR_COOKIE")) throw error;
      form.reset();
      show("credentials");
      return showProblem(credentials, error);
    }
    await leave();
  });
}

for (const button of all("[data-show]")) button.onclick = () => show(button.dataset.show ?? "");

// A provider that asked for no second factor sends the browser here for one.
const step = history.state ?? (new URLSearchParams(location.search).get("step") === "code" && "totp");
if (credentials.dataset.awaitsCode === "true" && step) showStep(step);

/**
 * Shows a step, and comes back to it after a reload.
 * @param {string} id
 */
function show(id) {
  history.replaceState(id, "");
  showStep(id);
}
