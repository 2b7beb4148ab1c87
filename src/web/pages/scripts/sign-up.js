import { post } from "./api.js";
import { leave } from "./dom.js";
import { formNamed, onSubmit } from "./forms.js";
import { skipIfSignedIn } from "./tabs.js";

onSubmit(formNamed("sign-up"), async ({ name, email, password, invitationId }) => {
  await skipIfSignedIn(email);
  await post("sign-up/email", { name, email, password, invitationId: invitationId || undefined });
  await leave();
});
