// The password or a passkey, then the second factor.

import { Problem, post } from "./api.js";
import { all, leave, showStep } from "./dom.js";
import { attempt, formNamed, onSubmit, showProblem } from "./forms.js";
import { provePasskey } from "./passkeys.js";

const credentials = formNamed("credentials");

onSubmit(credentials, async ({ email, password }) => {
  const answer = await post("sign-in/email", { email, password });
  return answer.twoFactorRedirect ? showStep("totp") : leave();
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
    try {
      await post(`two-factor/${path}`, { code, trustDevice: trust === "on" });
    } catch (error) {
      if (!(error instanceof Problem && error.code === "INVALID_TWO_FACTOR_COOKIE")) throw error;
      form.reset();
      showStep("credentials");
      return showProblem(credentials, error);
    }
    await leave();
  });
}

for (const button of all("[data-show]")) button.onclick = () => showStep(button.dataset.show ?? "");
