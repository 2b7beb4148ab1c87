// The two halves of a password reset. A page has the form for one of them.

import { post } from "./api.js";
import { find, leave, showStep } from "./dom.js";
import { onSubmit } from "./forms.js";
import { returningTo } from "./links.js";

const form = find("form", HTMLFormElement);
const { destination = "/" } = document.body.dataset;
const link = destination.includes("#") ? destination : destination + location.hash;

/** @param {string} page */
const onward = (page) => (link === "/" ? page : returningTo(page, link));

onSubmit(form, async ({ email, token, newPassword }) => {
  if (form.id === "reset") {
    await post("reset-password", { token, newPassword });
    return leave(onward("/auth/reset-password?step=done"));
  }
  await post("request-password-reset", { email, redirectTo: onward("/auth/reset-password") });
  history.replaceState("sent", "");
  showStep("done");
});

if (history.state === "sent") showStep("done");
