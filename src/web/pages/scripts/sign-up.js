import { post } from "./api.js";
import { leave } from "./dom.js";
import { formNamed, onSubmit } from "./forms.js";

onSubmit(formNamed("sign-up"), async ({ name, email, password, invitationId }) => {
  await post("sign-up/email", { name, email, password, invitationId: invitationId || undefined });
  await leave();
});
