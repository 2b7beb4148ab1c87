// The password or a passkey, then the second factor.

import { Problem, post } from "./api.js";
import { all, leave, showStep } from "./dom.js";
import { attempt, formNamed, onSubmit, showProblem } from "./forms.js";
import { provePasskey } from "./passkeys.js";
import { skipIfDone, skipIfSignedIn } from "./tabs.js";

const credentials = formNamed("credentials");

onSubmit(credentials, async ({ email, password }) => {
  await skipIfSignedIn(email);
  const answer = await post("sign-in/email", { email, password });
  return answer.twoFactorRedirect ? show("totp") : leave();
});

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

if (credentials.dataset.awaitsCode === "true" && history.state) showStep(history.state);

/**
 * Shows a step, and comes back to it after a reload.
 * @param {string} id
 */
function show(id) {
  history.replaceState(id, "");
  showStep(id);
}
