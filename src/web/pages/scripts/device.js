// Signing a device in: entering its code, then approving or denying it.

import "./dialogs.js";
import { bindToOrganization, post } from "./api.js";
import { find, leave, showStep } from "./dom.js";
import { attempt, onSubmit } from "./forms.js";

const form = find("main form", HTMLFormElement);
const userCode = form.dataset.code;

if (userCode) {
  if (document.body.dataset.organization) bindToOrganization();
  onSubmit(form, () => post("device/approve", { userCode }).then(() => showStep("approved")));
  find("#deny", HTMLElement).onclick = () =>
    attempt(form, () => post("device/deny", { userCode }).then(() => showStep("denied")));
} else {
  onSubmit(form, (typed) => leave(`?${new URLSearchParams(typed)}`));
}
