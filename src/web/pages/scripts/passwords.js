// The two halves of a password reset. A page has the form for one of them.

import { post } from "./api.js";
import { find, showStep } from "./dom.js";
import { onSubmit } from "./forms.js";

const form = find("form", HTMLFormElement);

onSubmit(form, async ({ email, redirectTo, token, newPassword }) => {
  if (form.id === "forgot") await post("request-password-reset", { email, redirectTo });
  else await post("reset-password", { token, newPassword });
  showStep("done");
});
